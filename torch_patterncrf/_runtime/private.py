"""Every use of torch's private API. None is needed: where one is missing, a public or slower way is taken."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from importlib import import_module
from typing import Any, TypeVar

import torch

Function = TypeVar("Function", bound=Callable[[], Any])


def _find(path: str, fallback: Any) -> Any:
    """``module:attribute.attribute``."""
    module, _, names = path.partition(":")
    try:
        found: Any = import_module(module)
        for name in names.split("."):
            found = getattr(found, name)
    except (ImportError, AttributeError):
        return fallback
    return found


may_be_transformed: Callable[[], bool] = _find("torch:_C._are_functorch_transforms_active", lambda: True)
"""False if no ``torch.func`` transform is running, so that a cheaper kind of autograd function will do."""

may_keep_graph: Callable[[], bool] = _find("torch:_C._autograd._get_current_graph_task_keep_graph", lambda: True)
"""False in a backward pass after which nothing reads the saved tensors, so that they may be overwritten."""

may_be_dispatched: Callable[[], bool] = _find("torch.utils._python_dispatch:is_in_torch_dispatch_mode", lambda: True)
"""False if no mode, such as a tracer's, sees the operations."""

may_be_fake: Callable[[Any], bool] = _find(
    "torch._subclasses.fake_tensor:is_fake", lambda tensor: not isinstance(tensor, torch.nn.Parameter)
)
"""For a tensor of a subclass. Any may be a tracer's, and an operator serves them all."""

without_torch_function: Any = _find("torch:_C.DisableTorchFunction", None)
"""A context in which tensor subclasses act as plain tensors, or ``None``."""


def constant_when_compiled(function: Function) -> Function:
    """``torch.compiler.assume_constant_result``, without the second that importing Dynamo takes."""
    function._dynamo_marked_constant = True  # type: ignore[attr-defined]
    return function


@contextmanager
def recurrent_layers_at_any_length() -> Iterator[None]:
    """Trace ``nn.LSTM`` and ``nn.GRU`` as loops all through an ONNX export, where torch can.

    The exporter does so in its first stage only. The later ones unroll them, which writes the example's length into
    the shapes that follow, and leaves a cached kernel that fixes the length in the process's next export.
    """
    with ExitStack() as stack:
        for name in "lstm", "gru":
            as_loop = _find(f"torch.export._patches:register_{name}_while_loop_decomposition", None)
            forget = _find(f"torch:ops.aten.{name}.input._dispatch_cache.clear", None)
            if as_loop is not None and forget is not None:
                stack.enter_context(as_loop())
                stack.callback(forget)
                forget()
        yield
