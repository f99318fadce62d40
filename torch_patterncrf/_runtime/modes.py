"""Which of torch's modes a call runs in. This is the only module that uses private torch functions.

None is needed: each has a public fallback.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import torch
from torch import Tensor

may_be_transformed: Callable[[], bool] = getattr(torch._C, "_are_functorch_transforms_active", lambda: True)
"""False if no ``torch.func`` transform is running, so that a cheaper kind of autograd function will do."""

may_keep_graph: Callable[[], bool] = getattr(
    getattr(torch._C, "_autograd", None), "_get_current_graph_task_keep_graph", lambda: True
)
"""False in a backward pass after which nothing reads the saved tensors, so that they may be overwritten."""

without_torch_function: Any = getattr(torch._C, "DisableTorchFunction", None)
"""A context in which tensor subclasses act as plain tensors, or ``None``."""

try:
    from torch._subclasses.fake_tensor import is_fake as _is_fake
except ImportError:

    def _is_fake(x: object) -> bool:  # type: ignore[misc]
        """Any subclass may be a tracer's, and an operator serves them all."""
        return not isinstance(x, torch.nn.Parameter)


is_exporting: Callable[[], bool] = getattr(torch.compiler, "is_exporting", lambda: False)


def is_in_onnx_export() -> bool:
    """Also under Dynamo, which takes torch's own function for False."""
    return torch.onnx.is_in_onnx_export()


# The mark of torch.compiler.assume_constant_result, without the second that importing Dynamo takes.
is_in_onnx_export._dynamo_marked_constant = True  # type: ignore[attr-defined]


def has_values(tensor: Tensor) -> bool:
    """False for the tensors of tracing, shape inference and ``torch.func``, which no check can read."""
    if torch.compiler.is_compiling():
        return False
    try:
        return tensor.untyped_storage().device.type != "meta" and (type(tensor) is Tensor or not _is_fake(tensor))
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
