"""The checks of a call's arguments, and the errors that say how to correct them.

A check that reads values is skipped while a tracer runs, because its tensors have none.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from .._language import IGNORE_INDEX
from .._models import Model
from .._runtime import has_values, refuse_proxy
from .batch import Arguments, Batch

INTEGERS = (torch.int64, torch.int32, torch.int16, torch.int8, torch.uint8)
MAX_POSITIONS = 2**30
"""The longest row. The kernels and the columns' ``Fit`` count positions in 32 bits."""


def make_batch(model: Model, given: Arguments, backend: str) -> Batch:
    """Check the shapes, dtypes and devices of a call's potentials, weights and mask, and return them as a batch.

    The scores become float64 if the potentials or the weights are float64, and float32 otherwise.
    """
    potentials, weight, mask, _, home = given
    _check_tensor("potentials", potentials)
    shape, own_dtype = potentials.shape, potentials.dtype
    if not own_dtype.is_floating_point:
        raise TypeError(f"potentials must have a floating-point dtype, got {own_dtype}")
    if len(shape) != 3:
        raise ValueError(f"potentials must have 3 dimensions [batch, time, columns], got {tuple(shape)}")
    if shape[2] != model.num_labels and shape[2] != model.num_columns:
        raise ValueError(
            f"potentials has {shape[2]} columns; expected {model.num_labels} ({model.widths[0]}) "
            f"or {model.num_columns} ({model.widths[1]})"
        )
    # A tracer would take this comparison for a bound on a dynamic size. Its operators check again when they run.
    if type(shape[1]) is int and not torch.compiler.is_compiling() and shape[1] > MAX_POSITIONS:
        raise ValueError(f"potentials has {shape[1]:,} positions in a row; the limit is {MAX_POSITIONS:,}, so cut it")
    double = own_dtype == torch.float64 or (weight is not None and weight.dtype == torch.float64)
    dtype = torch.float64 if double else torch.float32
    if own_dtype != dtype:
        potentials = potentials.to(dtype)
    if weight is not None:
        check_device("the layer's weight", weight, potentials.device)
        if weight.shape != (model.num_columns,):
            raise ValueError(f"weight has shape {tuple(weight.shape)}; expected ({model.num_columns},)")
        if weight.dtype != dtype:
            weight = weight.to(dtype)
    return Batch(model, potentials, weight, None if mask is None else _as_mask(mask, potentials), backend, home)


def _check_tensor(name: str, value: Any) -> None:
    """Refuse an argument that is not a tensor."""
    if not isinstance(value, Tensor):
        refuse_proxy(value)
        raise TypeError(f"{name} must be a tensor, got {type(value).__name__}")


def check_device(name: str, value: Tensor, device: torch.device) -> None:
    """Refuse an argument unless it is a tensor on ``device``, which is where the potentials are."""
    _check_tensor(name, value)
    if value.device != device:
        raise ValueError(f"{name} is on {value.device}; expected {device}, where the potentials are")


def beside(batch: Batch, name: str, value: Tensor) -> Tensor:
    """Return a further argument of the call, such as its tags, on the batch's device.

    The argument must be on the caller's device. If the batch was copied to the host, it may also be there already.
    """
    _check_tensor(name, value)
    if batch.home is not None and value.is_cpu:
        return value
    check_device(name, value, batch.home or batch.potentials.device)
    return value if batch.home is None else value.cpu()


def _as_mask(mask: Tensor, potentials: Tensor) -> Tensor:
    """Check a ``[batch, time]`` mask of bools or numbers, and return it as bools."""
    check_device("mask", mask, potentials.device)
    if mask.shape != potentials.shape[:2]:
        raise ValueError(
            f"mask has shape {tuple(mask.shape)}; expected {tuple(potentials.shape[:2])} [batch, time], "
            f"for scores of shape {tuple(potentials.shape)} [batch, time, columns]"
        )
    if mask.dtype == torch.bool:
        return mask
    if mask.is_complex():
        raise TypeError(f"mask must have a bool, integer or floating-point dtype, got {mask.dtype}")
    kept = mask != 0
    # An additive attention mask (0 to keep, very negative to drop) would otherwise be read backwards.
    if has_values(mask):
        odd = kept & (mask != 1) if mask.is_floating_point() else mask < 0
        if odd.any():
            raise ValueError(f"mask must hold only 0 and 1, with 1 to keep a position, got {mask[odd][0].item()}")
    return kept


def as_tags(batch: Batch, tags: Tensor, *, samples: bool = False) -> Tensor:
    """Check the shape and dtype of tags, and return them on the batch's device, as int64 unless they are sets.

    Their values are not checked here, but by the code that reads them.

    Args:
        tags: ``[batch, time]`` integer labels, or bool ``[batch, time, labels]`` sets of allowed labels.
        samples: Whether integer labels may have further dimensions in front.
    """
    tags = beside(batch, "tags", tags)
    shape = batch.potentials.shape[:2]
    if tags.dtype == torch.bool:
        if tags.shape != (*shape, batch.model.num_labels):
            raise ValueError(
                f"bool tags are sets of allowed labels and must have shape {(*shape, batch.model.num_labels)} "
                f"[batch, time, labels], got {tuple(tags.shape)}"
            )
        return tags
    if tags.dtype not in INTEGERS:
        raise TypeError(f"tags must have an integer dtype, or bool for sets of allowed labels, got {tags.dtype}")
    if (tags.shape[-2:] if samples else tags.shape) != shape:
        raise ValueError(f"tags has shape {tuple(tags.shape)}; expected {tuple(shape)} [batch, time]")
    return tags if tags.dtype == torch.int64 else tags.long()


def as_spans(batch: Batch, given: Tensor | Sequence[Sequence[int]]) -> Tensor:
    """Check that each span lies within the batch, and return them as ``[spans, 3]`` int64: row, start and stop."""
    rows, time, _ = batch.potentials.shape
    spans = torch.as_tensor(given, device=batch.potentials.device)
    if spans.numel() == 0:
        return spans.long().reshape(0, 3)
    if spans.is_floating_point() or spans.dtype == torch.bool:
        raise TypeError(f"spans must hold integers, got {spans.dtype}")
    if spans.dim() != 2 or spans.shape[1] != 3:
        raise ValueError(f"spans has shape {tuple(spans.shape)}; expected [spans, 3]: row, start, stop")
    row, start, stop = spans.long().unbind(1)
    if has_values(spans):
        wrong = (row < 0) | (row >= rows) | (start < 0) | (start > stop) | (stop > time)
        if wrong.any():
            raise ValueError(
                f"span {tuple(spans[wrong][0].tolist())} is out of range; expected (row, start, stop) with "
                f"0 <= row < {rows} and 0 <= start <= stop <= {time}"
            )
    return spans.long()


def as_sets(batch: Batch, tags: Tensor, spans: Tensor) -> Tensor:
    """Turn the tags that :func:`as_tags` returned into bool ``[batch, time, labels]`` sets of allowed labels.

    A tag of -100 allows every label. A tag that is out of range is refused only at a kept position inside one of the
    ``[spans, 3]`` spans, because no other is read.
    """
    if tags.dtype == torch.bool:
        return tags
    count = batch.model.num_labels
    if has_values(tags) and ((tags >= count) | ((tags < 0) & (tags != IGNORE_INDEX))).any():
        # With 1 at each start and -1 at each stop, the running sum counts the spans that cover a position.
        opened = tags.new_zeros(len(tags), tags.shape[1] + 1)
        row, start, stop = spans.unbind(1)
        opened.index_put_((row, start), torch.ones_like(row), accumulate=True)
        opened.index_put_((row, stop), -torch.ones_like(row), accumulate=True)
        check_tag_range(tags, (opened.cumsum(1)[:, :-1] > 0) & batch.full_mask(), count)
    return (tags[..., None] == torch.arange(count, device=tags.device)) | (tags == IGNORE_INDEX)[..., None]


def check_tag_range(tags: Tensor, mask: Tensor, num_labels: int) -> None:
    """Refuse ``[..., batch, time]`` tags if one of them, where ``mask`` is true, is neither a label nor -100."""
    wrong = mask & (tags != IGNORE_INDEX) & ((tags < 0) | (tags >= num_labels))
    if has_values(wrong) and wrong.any():
        *_, row, position = index = tuple(wrong.nonzero()[0].tolist())
        raise ValueError(
            f"tag {int(tags[index])} at row {row}, position {position} is out of range; expected 0 to "
            f"{num_labels - 1}, or {IGNORE_INDEX} for a position that is off"
        )


def as_tokens(batch: Batch, tokens: Tensor) -> Tensor:
    """Check the shape and dtype of ``[batch, tokens]`` targets, and return them on the batch's device, as int64."""
    tokens, shape = beside(batch, "tokens", tokens), tuple(batch.potentials.shape)
    if tokens.dtype not in INTEGERS:
        raise TypeError(f"tokens must have an integer dtype, got {tokens.dtype}")
    if tokens.dim() != 2 or tokens.shape[0] != shape[0]:
        raise ValueError(
            f"tokens has shape {tuple(tokens.shape)}; expected [{shape[0]}, tokens], padded with {IGNORE_INDEX}, "
            f"for scores of shape {shape} [batch, frames, columns]"
        )
    return tokens.long()


def check_token_range(tokens: Tensor, num_labels: int, blank: int | None = None) -> None:
    """Refuse ``[batch, tokens]`` targets if one of them is neither a label nor -100, or is the blank."""
    wrong = (tokens != IGNORE_INDEX) & ((tokens < 0) | (tokens >= num_labels))
    if blank is not None:
        wrong |= tokens == blank
    if has_values(wrong) and wrong.any():
        row, position = wrong.nonzero()[0].tolist()
        but = "" if blank is None else f" other than the blank, {blank}"
        raise ValueError(
            f"token {int(tokens[row, position])} at row {row}, position {position} is out of range; expected a label "
            f"from 0 to {num_labels - 1}{but}, or {IGNORE_INDEX} for padding"
        )


def check_rows(totals: Tensor, action: str) -> None:
    """Raise ``ValueError`` for the first row that has no feasible labelling, or that reads NaN or ``+inf``.

    Args:
        totals: ``[batch]``: each row's log Z or best score, which is finite in every other row.
        action: What cannot be done with such a row, as a verb for the message, such as ``"decode"``.
    """
    if has_values(totals) and not totals.isfinite().all():
        row = int((~totals.isfinite()).nonzero()[0])
        if totals[row] == -math.inf:
            raise ValueError(
                f"cannot {action} row {row}: it has no feasible labelling, as each one holds a forbidden "
                "pattern or a score of -inf, or breaks the grammar"
            )
        raise ValueError(f"cannot {action} row {row}: its potentials or the weights hold NaN or +inf")
