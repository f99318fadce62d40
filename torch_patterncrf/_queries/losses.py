"""The training loss and its reduction over the rows: for gold tags, with a cost matrix, or for sets of labels."""

from __future__ import annotations

import math
from collections.abc import Callable

import torch
from torch import Tensor

from .._inputs import Batch, beside
from .._models import OPEN_ENDS_ADVICE, opened
from .._runtime import at_least_zero, has_values
from .declaration import is_traced
from .eager import needs_gradient
from .operators import TOTAL_LOSS
from .posterior import evaluate

REDUCTIONS = ("none", "sum", "mean", "token_mean")


def loss(batch: Batch, tags: Tensor, cost: Tensor | None, reduction: str) -> Tensor:
    """Return the negative log-likelihood of the tags on the caller's device: ``[batch]`` if unreduced, else a scalar.

    Args:
        tags: What ``as_tags`` returned: ``[batch, time]`` labels, or bool ``[batch, time, labels]`` sets.
        cost: ``[labels, labels]``: the cost of predicting each label (second index) for each gold one (first index). It
            makes the loss a softmax-margin loss.
        reduction: One of ``REDUCTIONS``.
    """
    check_reduction(reduction)
    partial = tags.dtype == torch.bool
    if partial:
        if cost is not None:
            raise ValueError("cost needs one gold label per position, got sets of allowed labels; pass integer tags")
        losses = _partial_loss(batch, tags)
    elif cost is not None:
        losses = _margin_loss(batch, tags, cost)
    elif reduction in ("sum", "mean") and not is_traced(batch):
        share = 1.0 if reduction == "sum" else 1 / max(1, batch.potentials.shape[0])
        gradient = needs_gradient(batch)
        return batch.sent_home(TOTAL_LOSS.run(batch, (tags, gradient, share), gradient)[0])
    else:
        losses = evaluate(batch, tags)
    losses = reduced(losses, reduction, lambda: (batch if partial else batch.labelled(tags)).full_mask().sum())
    return batch.sent_home(losses.to(batch.potentials.dtype))


def check_reduction(reduction: str) -> None:
    """Refuse a name that is not in ``REDUCTIONS``."""
    if reduction not in REDUCTIONS:
        raise ValueError(f"reduction must be one of {', '.join(map(repr, REDUCTIONS))}, got {reduction!r}")


def reduced(losses: Tensor, reduction: str, count_tokens: Callable[[], Tensor]) -> Tensor:
    """Reduce ``[batch]`` losses. Only ``"token_mean"`` calls ``count_tokens``."""
    if reduction == "token_mean":
        return losses.sum() / count_tokens().clamp(min=1)
    if reduction == "mean" and losses.shape[0]:
        return losses.mean()
    return losses if reduction == "none" else losses.sum()  # The mean of no rows is also their sum, 0, and not NaN.


def _margin_loss(batch: Batch, tags: Tensor, cost: Tensor) -> Tensor:
    """Return the ``[batch]`` softmax-margin loss: log Z with each label's cost added, less the plain gold score.

    The ordinary loss on the raised potentials also subtracts the gold labels' own cost, so that is added back.
    """
    num_labels = batch.model.num_labels
    cost = beside(batch, "cost", cost)
    if cost.shape != (num_labels, num_labels):
        raise ValueError(f"cost has shape {tuple(cost.shape)}; expected {(num_labels, num_labels)} [gold, predicted]")
    cost, gold = cost.to(batch.potentials.dtype), tags.clamp(0, num_labels - 1)
    centred, _ = batch.centred()
    raised = centred.potentials + batch.spread(cost[gold], batch.potentials.shape[2])
    own = cost[gold, gold].where(batch.labelled(tags).full_mask(), 0).sum(1)
    return evaluate(batch.scored(raised, batch.weight), tags) + own


def log_ratio(part: Tensor, whole: Tensor, dtype: torch.dtype) -> Tensor:
    """Return the log-probability ``part - whole`` of some labellings, from their log-sum and log Z.

    Rounding never makes it positive. Where no labelling is feasible it is ``-inf``, with gradient 0.
    """
    feasible = whole != -math.inf
    return (0 - at_least_zero((whole - part).where(feasible, math.inf))).to(dtype)


def _partial_loss(batch: Batch, allowed: Tensor) -> Tensor:
    """Return the ``[batch]`` negative log-probability that every label is in its ``[batch, time, labels]`` set."""
    batch, _ = batch.centred()
    part = evaluate(batch.restricted(allowed))
    if has_values(part) and (part == -math.inf).any():
        _check_sets(batch, allowed)
    return 0 - log_ratio(part, evaluate(batch), batch.potentials.dtype)


def _check_sets(batch: Batch, allowed: Tensor) -> None:
    """Raise ``ValueError`` if the sets of some row allow no labelling, whatever the scores are.

    If only a score of ``-inf`` rules out a row's labellings, nothing is raised, and the row's loss is infinite.
    """
    if (empty := batch.full_mask() & ~allowed.any(2)).any():
        row, position = empty.nonzero()[0].tolist()
        raise ValueError(
            f"tags allow no label at row {row}, position {position}; allow all labels where it is unknown, or mask it"
        )
    unscored = batch.scored(batch.potentials.new_zeros(allowed.shape), None)
    if (stuck := evaluate(unscored.restricted(allowed)) == -math.inf).any():
        row, advice = int(stuck.nonzero()[0]), ""
        if windows := batch.model.table(opened):
            as_windows = unscored.restated(windows, unscored.potentials, None).restricted(allowed)
            advice = f". {OPEN_ENDS_ADVICE}" if evaluate(as_windows)[row] > -math.inf else ""
        raise ValueError(
            f"every labelling that the tags of row {row} allow holds a forbidden pattern or breaks the grammar{advice}"
        )
