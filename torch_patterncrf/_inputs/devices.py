"""Index tables as tensors on the device of a call."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, TypeVar, cast

import numpy as np
import torch
from torch import Tensor

from .._circuit import HasTables
from .._runtime.modes import has_values

Owner = TypeVar("Owner", bound=HasTables)
Table = TypeVar("Table")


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
