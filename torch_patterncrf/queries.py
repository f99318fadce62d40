"""The differentiable queries on a batch: straight to a backend in eager mode, through the operators when traced."""

from __future__ import annotations

import math

import torch
from torch import Tensor

from . import backends, matching, operators
from .autodiff import attach_marginals, attach_value, needs_gradient
from .backends.protocol import Evaluation, Gradient, Sweep
from .batch import Batch, check_rows, has_values


def _traced(backend: str, batch: Batch) -> bool:
    """Whether a tracer is watching. The operators cost tens of microseconds, so eager calls go around them."""
    if torch.compiler.is_compiling() or torch._C._get_tracing_state():
        return True
    if torch._C._are_functorch_transforms_active():
        raise NotImplementedError("the layer does not run under torch.func transforms; use torch.autograd.grad")
    return backend != "torch" and not has_values(batch.potentials)


def _constants(batch: Batch) -> tuple[str, Tensor, Tensor | None, Tensor | None]:
    """The arguments of an operator that has no derivative."""
    weight = None if batch.weight is None else batch.weight.detach()
    return batch.structure.spec, batch.potentials.detach(), weight, batch.mask


def evaluate(backend: str, batch: Batch, tags: Tensor | None = None, *, precise: bool = False) -> Tensor:
    """``[batch]`` log Z or, given tags, the loss. ``precise`` keeps a wider dtype if the backend has one."""
    gradient = needs_gradient(batch)
    if _traced(backend, batch):
        # Only torch.compile traces again when grad mode changes. Other graphs get a gradient if it is asked for.
        gradient = gradient and torch.compiler.is_compiling() and not torch.compiler.is_exporting()
        value: Tensor = operators.evaluate(*operators.arguments(batch), backend, tags, gradient)[0]
        return value
    evaluation = backends.choose(backend, batch.potentials).evaluate(batch, tags, gradient)
    return attach_value(
        batch, tags, evaluation, (evaluation.value if precise else batch.potentials).dtype, shared=False
    )


def _nan_where(broken: Tensor, marginals: Tensor, batch: Batch) -> Tensor:
    """A copy in the potentials' dtype, with NaN at the kept positions of the broken rows."""
    return marginals.to(batch.potentials.dtype).masked_fill((broken[:, None] & batch.full_mask())[..., None], math.nan)


def marginals(backend: str, batch: Batch) -> Tensor:
    """The gradient of log Z by the potentials, without keeping any messages."""
    if _traced(backend, batch):
        return Posterior(backend, batch).marginals(batch.is_wide()).potentials
    value, gradient, finite = backends.choose(backend, batch.potentials).evaluate(batch, None, True)
    assert gradient is not None
    result = attach_marginals(batch, gradient).potentials
    return result if finite else _nan_where(value.isnan(), result, batch)


def decode(backend: str, batch: Batch) -> Tensor:
    """``[batch, time]`` best labels."""
    if _traced(backend, batch):
        tags: Tensor = operators.decode(*_constants(batch), backend)
        return tags
    return backends.choose(backend, batch.potentials).decode(batch)


def rank(backend: str, batch: Batch, k: int) -> tuple[Tensor, Tensor]:
    """See :meth:`Backend.rank`."""
    if _traced(backend, batch):
        ranked: tuple[Tensor, Tensor] = operators.rank(*_constants(batch), backend, k)
        return ranked
    return backends.choose(backend, batch.potentials).rank(batch, k)


def score(backend: str, batch: Batch, tags: Tensor, kept: Tensor, dtype: torch.dtype) -> Tensor:
    """``[rows]`` scores of ``[rows, time]`` labels at the positions ``kept``. The rows wrap around the batch."""
    if _traced(backend, batch):
        matches = matching.Matches(*operators.match(*_constants(batch), tags, kept))
    else:
        matches = matching.match(batch.structure, tags, kept)
    return matching.score_matches(batch, matches, dtype)


class Posterior:
    """The queries that share one forward pass. It keeps values only: each answer gets its own autograd node."""

    def __init__(self, backend: str, batch: Batch) -> None:
        self.backend, self.batch = backend, batch
        self._sweep: Sweep | None = None
        self._marginals: dict[bool, Gradient] = {}

    def __reduce__(self) -> tuple[type, tuple[str, Batch]]:
        return Posterior, (self.backend, self.batch)

    def _forward(self) -> Sweep:
        if self._sweep is None:
            # What is kept may serve a later query that records a graph, which inference tensors cannot.
            with torch.inference_mode(False), torch.no_grad():
                self._sweep = backends.choose(self.backend, self.batch.potentials).sweep(self.batch)
        return self._sweep

    def _backward(self, per_pattern: bool) -> Gradient:
        if per_pattern not in self._marginals:
            with torch.inference_mode(False), torch.no_grad():
                self._marginals[per_pattern] = self._forward().marginals(per_pattern)
        return self._marginals[per_pattern]

    def log_z(self) -> Tensor:
        """``[batch]``, in the widest dtype that the backend has."""
        if _traced(self.backend, self.batch):
            return evaluate(self.backend, self.batch)
        value = self._forward().log_z
        gradient = self._backward(self.batch.is_wide()) if needs_gradient(self.batch) else None
        return attach_value(self.batch, None, Evaluation(value, gradient), value.dtype, shared=True)

    def marginals(self, per_pattern: bool) -> Gradient:
        """Fresh tensors in the potentials' dtype. A row that reads NaN or ``+inf`` is NaN at its kept positions."""
        batch = self.batch
        if _traced(self.backend, batch):
            by_position, by_row, broken = operators.marginals(*operators.arguments(batch), self.backend, per_pattern)
        else:
            by_position, by_row = attach_marginals(batch, self._backward(per_pattern))
            broken = self._forward().log_z.isnan()
        return Gradient(_nan_where(broken, by_position, batch), by_row.clone())

    def sample(self, num_samples: int, generator: torch.Generator | None) -> Tensor:
        """``[samples, batch, time]``."""
        if _traced(self.backend, self.batch):
            seed = torch.randint(2**62, (), generator=generator, device=self.batch.potentials.device)
            tags: Tensor = operators.sample(*_constants(self.batch), self.backend, num_samples, seed)
            return tags
        sweep = self._forward()
        check_rows(sweep.log_z, "sample")
        with torch.no_grad():
            return sweep.sample(num_samples, generator)
