"""Using autograd inside a query, whatever mode the caller is in."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager

import torch
from torch import Tensor


@contextmanager
def recording() -> Iterator[None]:
    """Record a graph under ``no_grad``, under ``inference_mode`` and inside a registered operator."""
    # Leaving inference mode also turns the autograd dispatch keys back on, which an operator's kernel has off.
    with torch.inference_mode(False), torch.enable_grad():
        yield


def recorded(tensor: Tensor) -> Tensor:
    """A leaf to differentiate by, for use within :func:`recording`. A copy, as inference tensors take no gradient."""
    return tensor.detach().clone().requires_grad_()
