"""``torch.vmap`` over a query."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

_WEIGHT = 2
"""Its place among an operator's inputs."""


def mapped(
    call: Callable[..., Any], size: int, dims: Sequence[int | None], inputs: Sequence[Any], as_rows: bool
) -> Any:
    """The results with the mapped dimension first, and that dimension.

    With ``as_rows`` it is one call on more rows. Otherwise, as for the weights of an ensemble, it is one call each.
    """
    inputs = [given if dim is None else given.movedim(dim, 0) for given, dim in zip(inputs, dims, strict=True)]
    if not as_rows:
        each = [call(*(x if dim is None else x[i] for x, dim in zip(inputs, dims, strict=True))) for i in range(size)]
        return torch.stack(each) if isinstance(each[0], Tensor) else tuple(map(torch.stack, zip(*each, strict=True))), 0

    for place, (given, dim) in enumerate(zip(inputs, dims, strict=True)):
        if isinstance(given, Tensor) and place != _WEIGHT:
            inputs[place] = (given.expand(size, *given.shape) if dim is None else given).flatten(0, 1)

    def unfolded(result: Tensor) -> Tensor:
        return result.unflatten(0, (size, len(result) // size))

    results = call(*inputs)
    return unfolded(results) if isinstance(results, Tensor) else tuple(map(unfolded, results)), 0
