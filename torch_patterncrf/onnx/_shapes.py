"""Keeping batch size and length dynamic."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from typing import Any

import torch
from torch import Tensor, nn


def _tensors(given: Any) -> Iterator[Tensor]:
    if isinstance(given, Tensor):
        yield given
    elif isinstance(given, Mapping | list | tuple):
        for part in given.values() if isinstance(given, Mapping) else given:
            yield from _tensors(part)


def leading_dimensions(model: nn.Module, args: tuple[Any, ...], kwargs: dict[str, Any] | None) -> Any:
    """``dynamic_shapes`` that free batch and time, in either order, unless the model itself fixes them."""
    shapes = torch.export.ShapesCollection()
    for tensor in _tensors((args, kwargs)):
        shapes[tensor] = dict.fromkeys(range(min(2, tensor.dim())), torch.export.Dim.AUTO)
    return shapes.dynamic_shapes(model, args, kwargs)
