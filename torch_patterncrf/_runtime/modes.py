"""Which of torch's modes a call runs in."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import contextmanager

import torch
from torch import Tensor

from .private import constant_when_compiled, may_be_dispatched, may_be_fake

is_exporting: Callable[[], bool] = getattr(torch.compiler, "is_exporting", lambda: False)


@constant_when_compiled
def is_in_onnx_export() -> bool:
    """Also under Dynamo, which takes torch's own function for False."""
    return torch.onnx.is_in_onnx_export()


def _is_in_make_fx() -> bool:
    """Its tensors may have values, but what a kernel does with them would be missing from the graph."""
    from torch.fx.experimental import proxy_tensor

    find = getattr(proxy_tensor, "get_proxy_mode", None) or vars(proxy_tensor)["get_innermost_proxy_mode"]
    return find() is not None


def has_values(tensor: Tensor) -> bool:
    """False for the tensors of tracing, shape inference and ``torch.func``, which no check can read."""
    if torch.compiler.is_compiling() or (may_be_dispatched() and _is_in_make_fx()):
        return False
    try:
        if type(tensor) is Tensor:
            return tensor.data_ptr() != 0 or not tensor.is_meta
        return tensor.untyped_storage().device.type != "meta" and not may_be_fake(tensor)
    except RuntimeError:
        return False


@contextmanager
def recording() -> Iterator[None]:
    """Record a graph under ``no_grad``, under ``inference_mode`` and inside a registered operator."""
    # Leaving inference mode also turns the autograd dispatch keys back on, which an operator's kernel has off.
    with torch.inference_mode(False), torch.enable_grad():
        yield


def recorded(tensor: Tensor) -> Tensor:
    """A leaf to differentiate by, for use within :func:`recording`. A copy, as inference tensors take no gradient."""
    return tensor.detach().clone().requires_grad_()
