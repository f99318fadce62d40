"""Attaching autograd to what a backend has computed.

A backend returns a value together with its gradient, so a first derivative is one product. Further derivatives
are products with the Hessian of log Z, which tensor operations give to any order.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from .backends.protocol import Evaluation, Gradient
from .backends.tensor.curvature import hessian_product
from .batch import Batch

_LARGE = 2**18


def needs_gradient(batch: Batch) -> bool:
    """Whether autograd would record a function of the batch."""
    weight = batch.weight
    return torch.is_grad_enabled() and (batch.potentials.requires_grad or (weight is not None and weight.requires_grad))


def save_batch(ctx: Any, batch: Batch, *tensors: Tensor | None) -> None:
    """Save a batch and more tensors for :func:`saved_batch`."""
    ctx.structure = batch.structure
    ctx.save_for_backward(*(x.clone() if x is not None and x.is_inference() else x for x in (*batch[1:], *tensors)))


def saved_batch(ctx: Any) -> tuple[Batch, list[Any]]:
    """The inverse of :func:`save_batch`."""
    potentials, weight, mask, *tensors = ctx.saved_tensors
    return Batch(ctx.structure, potentials, weight, mask), tensors


def pull_back_value(
    batch: Batch,
    tags: Tensor | None,
    evaluation: Evaluation,
    upstream: Tensor,
    wanted: tuple[bool, ...],
    spare: bool = False,
) -> tuple[Tensor | None, Tensor | None]:
    """The gradients of the potentials and the weights, as far as they are wanted, from that of each row's value.

    With ``spare``, nothing else will read the evaluation's gradient, so it is scaled in place.
    """
    gradient = evaluation.gradient
    assert gradient is not None
    if torch.is_grad_enabled():
        # The gold score is linear, so the loss has the Hessian of log Z.
        gradient = attach_marginals(batch if tags is None else batch.labelled(tags), gradient)
    if not evaluation.finite:
        # A gradient scaler looks for NaN in the gradients. A row that the caller left out must not put any there.
        upstream = upstream.masked_fill(evaluation.value.isnan() & (upstream != 0), math.nan)
    if upstream.dtype != batch.potentials.dtype:
        upstream = upstream.to(batch.potentials.dtype)
    scale, upstream = Tensor.mul_ if spare else Tensor.mul, upstream.unsqueeze(1)
    return (
        scale(gradient.potentials, upstream.unsqueeze(2)) if wanted[0] else None,
        scale(gradient.weight, upstream).sum(0) if wanted[1] else None,
    )


def pull_back_marginals(
    batch: Batch, upstream: Gradient, product: Callable[[Batch, Gradient], Gradient] = hessian_product
) -> tuple[Tensor, Tensor | None]:
    """The gradients of the potentials and the weights from those of the marginals and the counts."""
    result = product(batch, upstream)
    return result.potentials, None if batch.weight is None else result.weight.sum(0)


def _is_last_backward(upstream: Tensor) -> bool:
    """Whether this pass frees the graph, records none, and brings one gradient rather than a batch of them."""
    batched = torch._C._functorch.is_legacy_batchedtensor(upstream)
    return not (torch._C._autograd._get_current_graph_task_keep_graph() or torch.is_grad_enabled() or batched)


class _Value(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, potentials: Tensor, weight: Tensor | None, known: Any) -> Tensor:
        batch, tags, (value, gradient, ctx.finite), dtype, ctx.shared = known
        save_batch(ctx, batch, tags, value, *gradient)
        result: Tensor = value.to(dtype, copy=True)
        return result

    @staticmethod
    def backward(ctx: Any, upstream: Tensor) -> tuple[Tensor | None, ...]:
        batch, (tags, value, *gradient) = saved_batch(ctx)
        evaluation = Evaluation(value, Gradient(*gradient), ctx.finite)
        # For [batch, time, patterns] potentials a second tensor would cost as much as the whole kernel.
        spare = gradient[0].numel() > _LARGE and not ctx.shared and _is_last_backward(upstream)
        return *pull_back_value(batch, tags, evaluation, upstream, ctx.needs_input_grad, spare), None


class _Marginals(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, potentials: Tensor, weight: Tensor | None, known: Any) -> tuple[Tensor, Tensor]:
        batch, gradient = known
        save_batch(ctx, batch)
        return gradient.potentials.detach(), gradient.weight.detach()

    @staticmethod
    def backward(ctx: Any, *upstream: Tensor) -> tuple[Tensor | None, ...]:
        return *pull_back_marginals(saved_batch(ctx)[0], Gradient(*upstream)), None


def attach_value(
    batch: Batch, tags: Tensor | None, evaluation: Evaluation, dtype: torch.dtype, *, shared: bool
) -> Tensor:
    """The evaluation's value as a function of the batch, if it has a gradient. ``shared`` if others keep that."""
    if evaluation.gradient is None:
        return evaluation.value.to(dtype, copy=True)
    value: Tensor = _Value.apply(batch.potentials, batch.weight, (batch, tags, evaluation, dtype, shared))
    return value


def attach_marginals(batch: Batch, gradient: Gradient) -> Gradient:
    """The marginals as a function of the batch. They share their memory with ``gradient``."""
    if not needs_gradient(batch):
        return gradient
    return Gradient(*_Marginals.apply(batch.potentials, batch.weight, (batch, gradient)))
