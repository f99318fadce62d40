"""What a skilled user writes for a linear chain in ten lines: a scan of scaled matrix products, in JAX and in torch.

Neither takes a mask, checks its input, or guards against underflow. Our layer does all three while it is timed.
"""

from __future__ import annotations

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import torch
from torch import Tensor, nn

from torch_patterncrf import PatternCRF

from .peers import chain_weights, check_best, check_same_loss
from .timing import Call
from .workloads import training_step


def _parameters(chain: PatternCRF) -> list[Tensor]:
    singles, pairs, starts, ends = chain_weights(chain)
    return [pairs + singles, starts + singles, ends.clone()]


class TorchScan(nn.Module):
    def __init__(self, chain: PatternCRF) -> None:
        super().__init__()
        self.weights = nn.ParameterList(_parameters(chain))

    def forward(self, emissions: Tensor, tags: Tensor) -> Tensor:
        pairs, starts, ends = self.weights
        peaks, matrix = emissions.detach().amax(2, keepdim=True), pairs.exp()
        message, scales = starts.exp(), []
        for step, factors in enumerate((emissions - peaks).exp().unbind(1)):
            message = (message @ matrix if step else message) * factors
            scales.append(message.sum(1, keepdim=True))
            message = message / scales[-1]
        log_z = torch.cat(scales, 1).log().sum() + peaks.sum() + (message @ ends.exp()).log().sum()
        gold = emissions.gather(2, tags[..., None]).sum() + pairs[tags[:, :-1], tags[:, 1:]].sum()
        loss: Tensor = log_z - gold - (starts[tags[:, 0]] + ends[tags[:, -1]]).sum()
        return loss

    @torch.no_grad()
    def decode(self, emissions: Tensor) -> Tensor:
        pairs, starts, ends = self.weights
        scores = [starts + emissions[:, 0]]
        for step in emissions.unbind(1)[1:]:
            scores.append((scores[-1][:, :, None] + pairs).amax(1) + step)
        tags, into = [(scores.pop() + ends).argmax(1)], pairs.T.contiguous()
        while scores:
            tags.append((scores.pop() + into[tags[-1]]).argmax(1))
        return torch.stack(tags[::-1], 1)


@jax.jit
@jax.value_and_grad
def _jax_loss(scores: Any, tags: Any) -> Any:
    emissions, pairs, starts, ends = scores
    peaks, matrix = jax.lax.stop_gradient(emissions.max(2, keepdims=True)), jnp.exp(pairs)
    factors = jnp.exp(emissions - peaks).swapaxes(0, 1)

    def step(message: Any, factor: Any) -> Any:
        message = (message @ matrix) * factor
        scale = message.sum(1, keepdims=True)
        return message / scale, scale

    message, scales = jax.lax.scan(step, jnp.exp(starts) * factors[0], factors[1:])
    log_z = jnp.log(scales).sum() + peaks.sum() + jnp.log(message @ jnp.exp(ends)).sum()
    gold = jnp.take_along_axis(emissions, tags[..., None], 2).sum() + pairs[tags[:, :-1], tags[:, 1:]].sum()
    return log_z - gold - (starts[tags[:, 0]] + ends[tags[:, -1]]).sum()


@jax.jit
def _jax_decode(emissions: Any, pairs: Any, starts: Any, ends: Any) -> Any:
    def forward(score: Any, step: Any) -> Any:
        return (score[:, :, None] + pairs).max(1) + step, score

    def back(tag: Any, score: Any) -> Any:
        return (score + pairs.T[tag]).argmax(1), tag

    last, scores = jax.lax.scan(forward, starts + emissions[:, 0], emissions.swapaxes(0, 1)[1:])
    first, tags = jax.lax.scan(back, (last + ends).argmax(1), scores, reverse=True)
    return jnp.concatenate([first[None], tags]).T


def scans(chain: PatternCRF, emissions: Tensor, tags: Tensor) -> tuple[list[Call], list[Call]]:
    """JAX's and torch's training step, and their ``decode``, once they have given our answers."""
    eager, labels = TorchScan(chain), jnp.asarray(tags.numpy())
    scores = [jnp.asarray(part.detach().numpy()) for part in (emissions, *_parameters(chain))]
    check_same_loss(chain, emissions, tags, eager(emissions, tags))
    loss, gradients = _jax_loss(scores, labels)
    ours = chain(emissions, tags, reduction="sum")
    np.testing.assert_allclose(loss, ours.item(), rtol=1e-4)
    np.testing.assert_allclose(gradients[0], torch.autograd.grad(ours, emissions)[0], atol=2e-3)
    check_best(chain, emissions, _jax_decode(*scores).tolist())
    check_best(chain, emissions[:1], eager.decode(emissions[:1]).tolist())
    training = [lambda: jax.block_until_ready(_jax_loss(scores, labels)), training_step(eager, emissions, tags)]
    return training, [lambda: _jax_decode(*scores).block_until_ready(), lambda: eager.decode(emissions)]
