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
    """A base class for objects that cache the tables which later stages build from them.

    The tables are freed with the object, and are never saved to a file.
    """

    @cached_property
    def _tables(self) -> dict[Hashable, Any]:
        return {}

    def table(self, build: Callable[..., Table], *arguments: Hashable) -> Table:
        """Return ``build(self, *arguments)``, which is computed on the first call and then cached.

        The cache keeps ``build`` and the arguments alive as its key, so they must come from a small, fixed set. There
        is no lock: two threads may both compute a table, and get equal results.
        """
        key = build, arguments
        if key not in self._tables:
            self._tables[key] = build(self, *arguments)
        table: Table = self._tables[key]
        return table


Owner = TypeVar("Owner", bound=HasTables)


def on_device(owner: Owner, build: Callable[[Owner], Table], like: Tensor) -> Table:
    """Return the cached table ``build(owner)`` with its arrays as tensors on the device of ``like``.

    The arrays may be nested in tuples and lists, and each keeps its dtype. If ``like`` has no values, as under a
    tracer, the tensors are uninitialised ones of the same kind as ``like``, and are not cached.
    """
    if has_values(like):
        return owner.table(_copied, build, like.device)

    def placeholder(array: Any) -> Tensor:
        return like.new_empty(array.shape, dtype=getattr(torch, array.dtype.name))

    return _converted(owner.table(build), placeholder)


def _copied(owner: Owner, build: Callable[[Owner], Table], device: torch.device) -> Table:
    """Copy the arrays of the table ``build(owner)`` to a device."""
    # The table outlives this call, and autograd cannot use what inference mode has made.
    with torch.inference_mode(False):
        return _converted(owner.table(build), lambda array: torch.tensor(array, device=device))


def _converted(table: Table, convert: Callable[[Any], Tensor]) -> Table:
    """Apply ``convert`` to every array in nested tuples and lists, and leave everything else as it is."""
    result: Any = table
    if isinstance(table, np.ndarray):
        result = convert(table)
    elif isinstance(table, list | tuple):
        # A named tuple takes an iterable through _make, and a plain tuple or list through its constructor.
        rebuild = getattr(type(table), "_make", type(table))
        result = rebuild(_converted(part, convert) for part in table)
    return cast(Table, result)
