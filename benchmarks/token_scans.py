"""What a skilled user writes in place of ``TokenCRF`` for all k-mers: a loop over the frames, in torch and in JAX.

They score only the longest patterns and contexts, as ``[batch, frames, contexts, labels + 1]``: for each context, each
next token and then waiting. A row starts in the first context. Log Z is summed in scaled probabilities, which is faster
than in logarithms, and the alignments in logarithms, which they need. Neither takes a mask or checks its input.
"""

from __future__ import annotations

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from torch_patterncrf.ctc import TokenCRF

from .timing import Call

LABELS = 4
_IMPOSSIBLE = -1e30


def _moves(tokens: Tensor, length: int) -> Tensor:
    """``[batch, 2 * tokens + 1]``: the flat index of waiting at each place, and then of emitting each token."""
    contexts = (pad(tokens, (length, 0)).unfold(1, length, 1) * LABELS ** torch.arange(length).flip(0)).sum(2)
    return torch.cat([contexts * (LABELS + 1) + LABELS, contexts[:, :-1] * (LABELS + 1) + tokens], 1)


def _torch_loss(scores: Tensor, moves: Tensor) -> Tensor:
    rows, frames, contexts, _ = scores.shape
    factors, message, scales = scores.exp(), pad(torch.ones(rows, 1), (0, contexts - 1)), []
    for emits, waits in zip(factors[..., :LABELS].unbind(1), factors[..., LABELS].unbind(1), strict=True):
        message = (message[..., None] * emits).view(rows, LABELS, contexts).sum(1) + message * waits
        scales.append(message.sum(1, keepdim=True))
        message = message / scales[-1]
    own, places = scores.flatten(2).gather(2, moves[:, None].expand(-1, frames, -1)), moves.shape[1] // 2 + 1
    sums = pad(torch.zeros(rows, 1), (0, places - 1), value=_IMPOSSIBLE)
    for waits, emits in zip(own[..., :places].unbind(1), own[..., places:].unbind(1), strict=True):
        sums = torch.logaddexp(sums + waits, pad(sums[:, :-1] + emits, (1, 0), value=_IMPOSSIBLE))
    return torch.cat(scales, 1).log().sum() - sums[:, -1].sum()


@jax.jit
@jax.value_and_grad
def _jax_loss(scores: Any, moves: Any) -> Any:
    frames, rows, contexts, _ = scores.shape  # The frames come first, as a scan wants them.
    places = moves.shape[1] // 2 + 1

    def step(message: Any, own: Any) -> Any:
        terms = message[..., None] * jnp.exp(own)
        message = terms[..., :LABELS].reshape(rows, LABELS, contexts).sum(1) + terms[..., LABELS]
        scale = message.sum(1, keepdims=True)
        return message / scale, scale

    def align(sums: Any, own: Any) -> Any:
        moved = jnp.pad(sums[:, :-1] + own[:, places:], ((0, 0), (1, 0)), constant_values=_IMPOSSIBLE)
        return jnp.logaddexp(sums + own[:, :places], moved), None

    _, scales = jax.lax.scan(step, jnp.zeros((rows, contexts)).at[:, 0].set(1), scores)
    own = jnp.take_along_axis(scores.reshape(frames, rows, -1), moves[None], 2)
    sums, _ = jax.lax.scan(align, jnp.full((rows, places), _IMPOSSIBLE).at[:, 0].set(0), own)
    return jnp.log(scales).sum() - sums[:, -1].sum()


def _as_potentials(crf: TokenCRF, scores: Tensor) -> Tensor:
    """The potentials under which the layer gives each move the loops' score: each word's, less its longest suffix's."""

    def number(word: tuple[Any, ...]) -> int:
        return sum(LABELS**place * crf.patterns.labels.index(label) for place, label in enumerate(word[::-1]))

    def emit(word: tuple[Any, ...]) -> int:
        return number(word[:-1]) * (LABELS + 1) + number(word[-1:]) if word else -1

    columns = [(emit(word), emit(word[1:])) for word in crf.patterns]
    for word in crf.contexts:
        columns.append((number(word) * (LABELS + 1) + LABELS, number(word[1:]) * (LABELS + 1) + LABELS if word else -1))
    own, suffix = torch.tensor(columns).unbind(1)
    scores = pad(scores.flatten(2), (0, 1))  # The index -1 finds this 0.
    return scores[..., own] - scores[..., suffix]


def token_scans(crf: TokenCRF, frames: int, tokens: Tensor) -> tuple[Call, Call]:
    """The training steps of the torch loop and of JAX on random scores, once they have given our loss and gradient."""
    length = len(crf.contexts[-1])
    scores, moves = (
        torch.randn(len(tokens), frames, LABELS**length, LABELS + 1, requires_grad=True),
        _moves(tokens, length),
    )
    given = jnp.asarray(scores.detach().transpose(0, 1).numpy()), jnp.asarray(moves.numpy())
    ours = TokenCRF(crf.patterns, learn_weights=False)(_as_potentials(crf, scores), tokens, reduction="sum")
    (gradient,), (jax_loss, jax_gradient), loss = (
        torch.autograd.grad(ours, scores),
        _jax_loss(*given),
        _torch_loss(scores, moves),
    )
    np.testing.assert_allclose([jax_loss, loss.item()], ours.item(), rtol=1e-4)
    for theirs in np.asarray(jax_gradient).swapaxes(0, 1), torch.autograd.grad(loss, scores)[0]:
        np.testing.assert_allclose(theirs, gradient, atol=2e-3)
    return (
        lambda: torch.autograd.grad(_torch_loss(scores, moves), scores),
        lambda: jax.block_until_ready(_jax_loss(*given)),
    )
