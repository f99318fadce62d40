"""Tells which of torch's modes a call runs in, and records autograd graphs in modes that would not."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import contextmanager

import torch
from torch import Tensor

from .private import constant_when_compiled, may_be_dispatched, may_be_fake

is_exporting: Callable[[], bool] = getattr(torch.compiler, "is_exporting", lambda: False)
"""Whether ``torch.export`` is tracing the call; always false on a torch that is too old to say."""


@constant_when_compiled
def is_in_onnx_export() -> bool:
    """Whether an ONNX export is running. It also works under Dynamo, which takes torch's own function for False."""
    return torch.onnx.is_in_onnx_export()


def _is_in_make_fx() -> bool:
    """Whether ``make_fx`` is tracing the call.

    Its tensors may have values, but whatever a kernel or a check did with them would be missing from the graph.
    """
    from torch.fx.experimental import proxy_tensor

    find = getattr(proxy_tensor, "get_proxy_mode", None) or vars(proxy_tensor)["get_innermost_proxy_mode"]
    return find() is not None


def has_float64(device: torch.device) -> bool:
    """Whether tensors on the device can be float64, which those on Apple's GPUs cannot."""
    try:
        return device.type in ("cpu", "cuda") or torch.zeros(1, device=device).double() is not None
    except Exception:  # Each kind of device raises its own.
        return False


def has_values(tensor: Tensor) -> bool:
    """Whether the tensor's values can be read. Those of tracing, shape inference and ``torch.func`` cannot."""
    if torch.compiler.is_compiling() or (may_be_dispatched() and _is_in_make_fx()):
        return False
    try:
        if type(tensor) is Tensor:
            return tensor.data_ptr() != 0 or not tensor.is_meta
        return tensor.untyped_storage().device.type != "meta" and not may_be_fake(tensor)
    except RuntimeError:  # The tensors of torch.func have no storage to ask about.
        return False


@contextmanager
def recording() -> Iterator[None]:
    """Make autograd record a graph, even under ``no_grad`` or ``inference_mode`` or inside a registered operator."""
    # Leaving inference mode also turns the autograd dispatch keys back on, which an operator's kernel has off.
    with torch.inference_mode(False), torch.enable_grad():
        yield


def recorded(tensor: Tensor) -> Tensor:
    """Return a copy of the tensor that requires a gradient, for use within :func:`recording`.

    It has to be a copy, because a tensor that was made in inference mode takes no gradient.
    """
    return tensor.detach().clone().requires_grad_()


def matmul_drops_digits() -> bool:
    """Whether the user has allowed torch to round the inputs of float32 matrix products."""
    try:
        return torch.get_float32_matmul_precision() != "highest"
    except RuntimeError:  # It refuses to answer once the setting has been changed for single devices.
        return True
