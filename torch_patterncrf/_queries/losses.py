"""The training loss of each row, for gold tags, a cost matrix or sets of allowed labels, and its reduction."""

from __future__ import annotations

import math

import torch
from torch import Tensor

from .._inputs import Batch, beside
from .._runtime.logspace import at_least_zero
from .._runtime.modes import has_values
from .declaration import is_traced
from .posterior import evaluate

REDUCTIONS = ("none", "sum", "mean", "token_mean")


def loss(batch: Batch, tags: Tensor, cost: Tensor | None, reduction: str) -> Tensor:
    """The negative log-likelihood of tags that ``as_tags`` has checked."""
    if reduction not in REDUCTIONS:
        raise ValueError(f"reduction must be one of {', '.join(map(repr, REDUCTIONS))}, got {reduction!r}")
    partial = tags.dtype == torch.bool
    if cost is None:
        share = None if is_traced(batch) else {"sum": 1.0, "mean": 1 / max(1, batch.potentials.shape[0])}.get(reduction)
        losses = _partial_loss(batch, tags) if partial else evaluate(batch, tags, share=share)
        if losses.dim() == 0:
            return batch.sent_home(losses)
    elif partial:
        raise ValueError("cost needs one gold label per position, got sets of allowed labels; pass integer tags")
    else:
        losses = _margin_loss(batch, tags, cost)

    if reduction == "token_mean":
        losses = losses.sum() / (batch if partial else batch.labelled(tags)).full_mask().sum().clamp(min=1)
    elif reduction != "none":
        losses = losses.mean() if reduction == "mean" and losses.shape[0] else losses.sum()
    return batch.sent_home(losses.to(batch.potentials.dtype))


def _margin_loss(batch: Batch, tags: Tensor, cost: Tensor) -> Tensor:
    """Softmax-margin: the plain loss with the costs added to the potentials, and the gold's own cost put back."""
    num_labels = batch.structure.num_labels
    cost = beside(batch, "cost", cost)
    if cost.shape != (num_labels, num_labels):
        raise ValueError(f"cost has shape {tuple(cost.shape)}; expected {(num_labels, num_labels)} [gold, predicted]")
    cost, gold = cost.to(batch.potentials.dtype), tags.clamp(0, num_labels - 1)
    raised = batch.centred()[0].potentials + torch.nn.functional.pad(
        cost[gold], (0, batch.potentials.shape[2] - num_labels)
    )
    own = cost[gold, gold].where(batch.labelled(tags).full_mask(), 0).sum(1)
    return evaluate(batch.scored(raised, batch.weight), tags) + own


def log_ratio(part: Tensor, whole: Tensor, dtype: torch.dtype) -> Tensor:
    """The log-probability ``part - whole``: never positive, and ``-inf`` with gradient 0 if nothing is feasible."""
    feasible = whole != -math.inf
    return (0 - at_least_zero((whole - part).where(feasible, math.inf))).to(dtype)


def _partial_loss(batch: Batch, allowed: Tensor) -> Tensor:
    batch, _ = batch.centred()
    part = evaluate(batch.restricted(allowed))
    if has_values(part) and (part == -math.inf).any():
        _check_sets(batch, allowed)
    return 0 - log_ratio(part, evaluate(batch), batch.potentials.dtype)


def _check_sets(batch: Batch, allowed: Tensor) -> None:
    """Refuse sets that no scores could satisfy."""
    if (empty := batch.full_mask() & ~allowed.any(2)).any():
        row, position = empty.nonzero()[0].tolist()
        raise ValueError(
            f"tags allow no label at row {row}, position {position}; allow all labels where it is unknown, or mask it"
        )
    unscored = batch.scored(batch.potentials.new_zeros(allowed.shape), None)
    if (stuck := evaluate(unscored.restricted(allowed)) == -math.inf).any():
        raise ValueError(
            f"every labelling that the tags of row {int(stuck.nonzero()[0])} allow holds a forbidden pattern "
            "or breaks the grammar"
        )
