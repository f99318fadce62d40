"""A query in eager mode: a backend computes plain tensors, and one autograd node is then attached to them."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from itertools import islice
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .._backends import CannotCompileError, choose, fall_back
from .._inputs import Batch

Gradients = Sequence[Tensor | None]


class Call(NamedTuple):
    """What a query's ``pull_back`` is given: the inputs and results of the call that it differentiates."""

    batch: Batch
    arguments: Sequence[Any]
    results: Sequence[Any]
    wanted: Sequence[bool]
    """Whether the potentials and the weights need a gradient."""


def needs_gradient(batch: Batch) -> bool:
    """Whether autograd would record a function of the batch."""
    weight = batch.weight
    return torch.is_grad_enabled() and (batch.potentials.requires_grad or (weight is not None and weight.requires_grad))


def with_backend(compute: Callable[..., Any], batch: Batch, *arguments: Any) -> Any:
    """``compute(backend, batch, *arguments)`` with the batch's backend, or with the one that takes over from it.

    Kernels compile on first use, so any call may find that one does not.
    """
    try:
        return compute(choose(batch), batch, *arguments)
    except CannotCompileError as error:
        backend = fall_back(batch, error)
    return compute(backend, batch, *arguments)


class EagerQuery:
    """One computation of a backend, with its derivative.

    Args:
        compute: Maps ``(backend, batch, *arguments)`` to the results.
        pull_back: Maps ``(call, *upstream)`` to the gradients of the potentials, the weights and any leading arguments.
            ``upstream`` holds the gradient of each differentiable result.
        outputs: How many leading results are differentiable. The others are there for ``pull_back``.
        keeps_outputs: Whether ``pull_back`` reads those leading results. If not, it is given ``None`` for them, and the
            caller may change them in place, as in ``loss /= 2``.
    """

    def __init__(
        self,
        compute: Callable[..., Sequence[Any]],
        pull_back: Callable[..., Gradients] | None = None,
        outputs: int = 0,
        keeps_outputs: bool = True,
    ) -> None:
        self.compute, self.pull_back, self.outputs = compute, pull_back, outputs
        self.keeps_outputs = keeps_outputs

    def run(self, batch: Batch, arguments: Sequence[Any], recorded: bool) -> Sequence[Any]:
        """The results for a batch whose values can be read. ``recorded`` says whether autograd must see the call."""
        if not recorded:
            return with_backend(self.compute, batch, *arguments)
        with torch.set_grad_enabled(False):
            results = with_backend(self.compute, batch, *arguments)
        return self.attach(batch, arguments, results)

    def attach(self, batch: Batch, arguments: Sequence[Any], results: Sequence[Any]) -> Sequence[Any]:
        """Results that were computed without a graph, now as the outputs of an autograd node."""
        if self.pull_back is None:
            return results
        outputs = _Node.apply((self, batch, results), batch.potentials, batch.weight, *arguments)
        return *outputs, *results[self.outputs :]


class _Node(torch.autograd.Function):
    """The autograd node of any query. Its first input is no tensor, so autograd does not look inside it."""

    @staticmethod
    def forward(ctx: Any, done: Any, potentials: Tensor, weight: Tensor | None, *arguments: Any) -> Any:
        query, batch, results = done
        ctx.query, count = query, query.outputs
        keep(ctx, batch, arguments, results if query.keeps_outputs else (*[None] * count, *results[count:]))
        return tuple(results[:count])

    @staticmethod
    def backward(ctx: Any, *upstream: Tensor) -> Any:
        return None, *gradients(ctx.query, ctx, upstream)


def keep(ctx: Any, batch: Batch, arguments: Sequence[Any], results: Sequence[Any]) -> None:
    """Put on an autograd node what its derivative needs.

    Every tensor goes through ``save_for_backward``, also those inside a backend's ``Counts``. So autograd frees it
    after the backward pass, however long the loss is kept, and can offload or recompute it as any other.
    """
    model, potentials, weight, mask, backend, home = batch
    saved, others = [potentials, weight, mask], []
    for item in (*arguments, *results):
        if isinstance(item, Tensor):
            saved.append(item)
            item = _SAVED
        elif hasattr(item, "take_apart"):
            put_together, parts = item.take_apart()
            saved += parts
            item = _Apart(put_together, len(parts))
        others.append(item)
    ctx.save_for_backward(*[x.clone() if x is not None and x.is_inference() else x for x in saved])
    ctx.kept = model, backend, home, others, len(arguments)


_SAVED = object()
"""Stands on a node for the next saved tensor."""


class _Apart(NamedTuple):
    """Stands on a node for what a function makes of the next so many saved tensors."""

    put_together: Callable[..., Any]
    num_parts: int


def gradients(query: EagerQuery, ctx: Any, upstream: Sequence[Tensor]) -> Gradients:
    """The gradients of the potentials, the weights and each argument, from what :func:`keep` put on the node."""
    assert query.pull_back is not None
    model, backend, home, others, num_arguments = ctx.kept
    saved = iter(ctx.saved_tensors)
    batch, items = Batch(model, next(saved), next(saved), next(saved), backend, home), []
    for item in others:
        if item is _SAVED:
            item = next(saved)
        elif type(item) is _Apart:
            item = item.put_together(*islice(saved, item.num_parts))
        items.append(item)
    call = Call(batch, items[:num_arguments], items[num_arguments:], ctx.needs_input_grad[1:3])
    found = query.pull_back(call, *upstream[: query.outputs])
    return *found, *[None] * (2 + num_arguments - len(found))
