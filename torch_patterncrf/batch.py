"""Validation and masks, once, for every backend and algorithm."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar, cast

import numpy as np
import torch
from torch import Tensor
from torch._subclasses.fake_tensor import is_fake

from .logspace import common_offset
from .structure import Structure
from .words import IGNORE_INDEX

Table = TypeVar("Table")

_INTEGERS = (torch.int64, torch.int32, torch.int16, torch.int8, torch.uint8)


class Batch(NamedTuple):
    """The validated inputs of a query."""

    structure: Structure
    potentials: Tensor
    """``[batch, time, labels]`` or ``[batch, time, patterns]``, float32 or float64."""
    weight: Tensor | None
    """``[patterns]``, or ``[batch, patterns]`` to differentiate row by row; of the potentials' dtype."""
    mask: Tensor | None
    """``[batch, time]``, bool."""

    def is_wide(self) -> bool:
        """Whether patterns longer than one label have potentials of their own."""
        return self.potentials.shape[2] != self.structure.num_labels

    def full_mask(self) -> Tensor:
        """The mask, all true if there is none."""
        if self.mask is not None:
            return self.mask
        return torch.ones(self.potentials.shape[:2], dtype=torch.bool, device=self.potentials.device)

    def labelled(self, tags: Tensor) -> Batch:
        """The batch without the positions whose tag is -100."""
        return Batch(self.structure, self.potentials, self.weight, self.full_mask() & (tags != IGNORE_INDEX))

    def restricted(self, allowed: Tensor) -> Batch:
        """The batch with a potential of ``-inf`` for every label outside the ``[batch, time, labels]`` sets."""
        banned = torch.nn.functional.pad(~allowed, (0, self.potentials.shape[2] - allowed.shape[2]))
        return Batch(self.structure, self.potentials.masked_fill(banned, -math.inf), self.weight, self.mask)

    def centred(self) -> tuple[Batch, Tensor]:
        """The same distribution without the labels' common offset at each position, and that ``[batch, time]`` offset.

        A large offset would swallow the difference between log Z and a score.
        """
        offset = common_offset(self.potentials[..., : self.structure.num_labels])
        is_label = torch.arange(self.potentials.shape[2], device=offset.device) < self.structure.num_labels
        potentials = self.potentials - offset.where(is_label, 0)
        return Batch(self.structure, potentials, self.weight, self.mask), offset[..., 0].where(self.full_mask(), 0)

    def rows(self, rows: Tensor | slice) -> Batch:
        """The batch of the given row indices."""
        weight = self.weight if self.weight is None or self.weight.dim() == 1 else self.weight[rows]
        return Batch(self.structure, self.potentials[rows], weight, None if self.mask is None else self.mask[rows])

    def widened(self) -> Batch:
        """The same distribution, with a column of potentials for every pattern."""
        missing = self.structure.num_patterns - self.potentials.shape[2]
        return self._replace(potentials=torch.nn.functional.pad(self.potentials, (0, missing))) if missing else self


def make_batch(structure: Structure, potentials: Tensor, weight: Tensor | None, mask: Tensor | None) -> Batch:
    """Check shapes, dtypes and devices, and convert to the dtype of the computation."""
    _check_tensor("potentials", potentials)
    if not potentials.is_floating_point():
        raise TypeError(f"potentials must have a floating-point dtype, got {potentials.dtype}")
    if potentials.dim() != 3:
        raise ValueError(f"potentials must have 3 dimensions [batch, time, columns], got {tuple(potentials.shape)}")
    if potentials.shape[2] != structure.num_labels and potentials.shape[2] != structure.num_patterns:
        raise ValueError(
            f"potentials has {potentials.shape[2]} columns; expected {structure.num_labels} (one per label) "
            f"or {structure.num_patterns} (one per pattern)"
        )
    double = potentials.dtype == torch.float64 or (weight is not None and weight.dtype == torch.float64)
    dtype = torch.float64 if double else torch.float32
    if potentials.dtype != dtype:
        potentials = potentials.to(dtype)
    if weight is not None:
        check_device("the layer's weight", weight, potentials)
        if weight.shape != (structure.num_patterns,):
            raise ValueError(f"weight has shape {tuple(weight.shape)}; expected ({structure.num_patterns},)")
        if weight.dtype != dtype:
            weight = weight.to(dtype)
    return Batch(structure, potentials, weight, None if mask is None else _as_mask(mask, potentials))


def _check_tensor(name: str, value: Any) -> None:
    if not isinstance(value, Tensor):
        raise TypeError(f"{name} must be a tensor, got {type(value).__name__}")


def check_device(name: str, value: Tensor, potentials: Tensor) -> None:
    """Refuse anything but a tensor on the potentials' device."""
    _check_tensor(name, value)
    if value.device != potentials.device:
        raise ValueError(f"{name} is on {value.device}; expected {potentials.device}, where the potentials are")


def _as_mask(mask: Tensor, potentials: Tensor) -> Tensor:
    check_device("mask", mask, potentials)
    if mask.shape != potentials.shape[:2]:
        raise ValueError(f"mask has shape {tuple(mask.shape)}; expected {tuple(potentials.shape[:2])} [batch, time]")
    if mask.dtype == torch.bool:
        return mask
    if mask.is_complex():
        raise TypeError(f"mask must have a bool, integer or floating-point dtype, got {mask.dtype}")
    kept = mask != 0
    # An additive attention mask (0 to keep, very negative to drop) would otherwise be read backwards.
    if has_values(mask) and (odd := kept & (mask != 1) if mask.is_floating_point() else mask < 0).any():
        raise ValueError(f"mask must hold only 0 and 1, with 1 to keep a position, got {mask[odd][0].item()}")
    return kept


def as_tags(batch: Batch, tags: Tensor, *, samples: bool = False) -> Tensor:
    """Check the form of int64 labels ``[batch, time]`` or bool label sets ``[batch, time, labels]``.

    With ``samples``, labels may have more dimensions in front. Values are checked where they are read.
    """
    check_device("tags", tags, batch.potentials)
    shape = batch.potentials.shape[:2]
    if tags.dtype == torch.bool:
        if tags.shape != (*shape, batch.structure.num_labels):
            raise ValueError(
                f"bool tags are sets of allowed labels and must have shape {(*shape, batch.structure.num_labels)} "
                f"[batch, time, labels], got {tuple(tags.shape)}"
            )
        return tags
    if tags.dtype not in _INTEGERS:
        raise TypeError(f"tags must have an integer dtype, or bool for sets of allowed labels, got {tags.dtype}")
    if (tags.shape[-2:] if samples else tags.shape) != shape:
        raise ValueError(f"tags has shape {tuple(tags.shape)}; expected {tuple(shape)} [batch, time]")
    return tags if tags.dtype == torch.int64 else tags.long()


def check_tag_range(tags: Tensor, mask: Tensor, num_labels: int) -> None:
    """Refuse a tag that is read and is neither a label nor -100."""
    wrong = mask & (tags != IGNORE_INDEX) & ((tags < 0) | (tags >= num_labels))
    if has_values(wrong) and wrong.any():
        *_, row, position = index = tuple(wrong.nonzero()[0].tolist())
        raise ValueError(
            f"tag {int(tags[index])} at row {row}, position {position} is out of range; expected 0 to "
            f"{num_labels - 1}, or {IGNORE_INDEX} for a position that is off"
        )


def check_rows(totals: Tensor, action: str) -> None:
    """Refuse to pick labels for a row whose log Z or best score shows that it has none."""
    if has_values(totals) and not totals.isfinite().all():
        row = int((~totals.isfinite()).nonzero()[0])
        if totals[row] == -math.inf:
            raise ValueError(
                f"cannot {action} row {row}: it has no feasible labelling, as each one holds a forbidden "
                "pattern or a score of -inf"
            )
        raise ValueError(f"cannot {action} row {row}: its potentials or the weights hold NaN or +inf")


def has_values(tensor: Tensor) -> bool:
    """False for the tensors of tracing and shape inference, which no check can read."""
    if torch.compiler.is_compiling() or tensor.is_meta:
        return False
    return type(tensor) is Tensor or not is_fake(tensor)


def on_device(structure: Structure, build: Callable[[Structure], Table], like: Tensor) -> Table:
    """The table ``build(structure)`` with every array in its nested tuples and lists as a tensor beside ``like``."""
    if has_values(like):
        return structure.table(_copied, build, like.device)
    return _converted(
        structure.table(build), lambda array: like.new_empty(array.shape, dtype=getattr(torch, array.dtype.name))
    )


def _copied(structure: Structure, build: Callable[[Structure], Table], device: torch.device) -> Table:
    # The table outlives this call, and autograd cannot use what inference mode has made.
    with torch.inference_mode(False):
        return _converted(structure.table(build), lambda array: torch.tensor(array, device=device))


def _converted(table: Table, convert: Callable[[Any], Tensor]) -> Table:
    result: Any = table
    if isinstance(table, np.ndarray):
        result = convert(table)
    elif isinstance(table, list | tuple):
        result = getattr(type(table), "_make", type(table))(_converted(part, convert) for part in table)
    return cast(Table, result)
