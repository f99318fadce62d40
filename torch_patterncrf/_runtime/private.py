"""Every use of torch's private API.

The package works without any of them. Where one is missing, its stand-in gives the cautious answer, and the caller
takes a public or slower way.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from importlib import import_module
from typing import Any, TypeVar

import torch

Function = TypeVar("Function", bound=Callable[[], Any])


def _find(path: str, fallback: Any) -> Any:
    """Return the object that ``path`` names as ``module:attribute.attribute``, or ``fallback`` if there is none."""
    module, _, names = path.partition(":")
    try:
        found: Any = import_module(module)
        for name in names.split("."):
            found = getattr(found, name)
    except (ImportError, AttributeError):
        return fallback
    return found


may_be_transformed: Callable[[], bool] = _find("torch:_C._are_functorch_transforms_active", lambda: True)
"""Returns False only if no ``torch.func`` transform is running. A cheaper kind of autograd function will then do."""

may_keep_graph: Callable[[], bool] = _find("torch:_C._autograd._get_current_graph_task_keep_graph", lambda: True)
"""Returns False only in a backward pass that frees its graph. The saved tensors may then be overwritten."""

may_be_dispatched: Callable[[], bool] = _find("torch.utils._python_dispatch:is_in_torch_dispatch_mode", lambda: True)
"""Returns False only if no dispatch mode, such as a tracer's, is watching the operations."""

may_be_fake: Callable[[Any], bool] = _find(
    "torch._subclasses.fake_tensor:is_fake", lambda tensor: not isinstance(tensor, torch.nn.Parameter)
)
"""Returns whether an instance of a tensor subclass may be a tracer's fake tensor, which has no values.

The stand-in says so of all but parameters. That is safe, because the registered operators serve real tensors too.
"""

without_torch_function: Any = _find("torch:_C.DisableTorchFunction", None)
"""A context manager in which tensor subclasses act as plain tensors, or ``None`` if torch has none."""


def constant_when_compiled(function: Function) -> Function:
    """Make ``torch.compile`` call the function while tracing, and take its result for a constant.

    ``torch.compiler.assume_constant_result`` does the same, but imports Dynamo, which takes about a second.
    """
    function._dynamo_marked_constant = True  # type: ignore[attr-defined]  # noqa: SLF001
    return function


@contextmanager
def recurrent_layers_at_any_length() -> Iterator[None]:
    """Keep ``nn.LSTM`` and ``nn.GRU`` as loops through all stages of an ONNX export, if this torch can.

    The exporter keeps them so in its first stage only. The later stages unroll them, which writes the example's length
    into the shapes that follow. It also leaves a cached kernel that fixes the length in the process's next export, so
    that cache is cleared before and after.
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
