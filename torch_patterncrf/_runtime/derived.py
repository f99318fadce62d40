"""Tables that derive from an object and last as long as it does, as NumPy arrays or as tensors on a call's device."""

from __future__ import annotations

from collections.abc import Callable, Hashable
from functools import cached_property
from typing import Any, TypeVar, cast

import numpy as np
import torch
from torch import Tensor

from .modes import has_values

Table = TypeVar("Table")


class HasTables:
    """Each stage keeps here what it has prepared from the object. Nothing of it is ever stored."""

    @cached_property
    def _tables(self) -> dict[Hashable, Any]:
        return {}

    def table(self, build: Callable[..., Table], *arguments: Hashable) -> Table:
        """``build(self, *arguments)``, computed once. Two threads may both compute it, to the same result."""
        key = build, arguments
        if key not in self._tables:
            self._tables[key] = build(self, *arguments)
        table: Table = self._tables[key]
        return table


Owner = TypeVar("Owner", bound=HasTables)


def on_device(owner: Owner, build: Callable[[Owner], Table], like: Tensor) -> Table:
    """The table ``build(owner)`` with every array in its nested tuples and lists as a tensor beside ``like``."""
    if has_values(like):
        return owner.table(_copied, build, like.device)
    return _converted(
        owner.table(build), lambda array: like.new_empty(array.shape, dtype=getattr(torch, array.dtype.name))
    )


def _copied(owner: Owner, build: Callable[[Owner], Table], device: torch.device) -> Table:
    # The table outlives this call, and autograd cannot use what inference mode has made.
    with torch.inference_mode(False):
        return _converted(owner.table(build), lambda array: torch.tensor(array, device=device))


def _converted(table: Table, convert: Callable[[Any], Tensor]) -> Table:
    result: Any = table
    if isinstance(table, np.ndarray):
        result = convert(table)
    elif isinstance(table, list | tuple):
        result = getattr(type(table), "_make", type(table))(_converted(part, convert) for part in table)
    return cast(Table, result)
