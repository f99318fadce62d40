"""The errors for tracers and exporters that cannot follow the layer."""

from __future__ import annotations

import functools
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, TypeVar, cast

import torch

from .modes import is_exporting

Method = TypeVar("Method", bound=Callable[..., Any])

_translating: list[None] = []
"""Holds one item for each call of ``torch_patterncrf.onnx.export`` that is under way.

All threads share it, as they share torch's own flag for an ONNX export.
"""


def unserved(tracer: str) -> NotImplementedError:
    """Return the error for a tracer that cannot follow the layer. Its message names the ways that work."""
    return NotImplementedError(
        f"{tracer} cannot follow this CRF layer; use torch.export, or for ONNX torch_patterncrf.onnx.export"
    )


def refuse_proxy(value: Any) -> None:
    """Raise if the value is the proxy that ``torch.fx.symbolic_trace`` passes instead of a tensor."""
    if isinstance(value, torch.fx.Proxy):
        raise unserved("torch.fx.symbolic_trace")


def refuse_lists(method: str, instead: str, value: Any) -> None:
    """Raise if a method that gives Python lists is being exported, since the graph would give one answer for ever."""
    if torch.jit.is_tracing() or isinstance(value, torch.fx.Proxy) or is_exporting():
        raise RuntimeError(f"{method} returns Python lists, which this graph cannot hold. Export {instead}")


def never_compiled(method: Method) -> Method:
    """Make ``torch.compile`` end its graph at a method, and run all of that method eagerly.

    ``torch.compiler.disable`` does that, but imports Dynamo, which takes about a second. So it waits for that import.
    """
    disabled: list[Any] = []

    @functools.wraps(method)
    def wrapper(*arguments: Any, **options: Any) -> Any:
        if not disabled and "torch._dynamo" in sys.modules:
            disabled.append(torch.compiler.disable(method))
        return (disabled[0] if disabled else method)(*arguments, **options)

    return cast(Method, wrapper)


@contextmanager
def translating_to_onnx() -> Iterator[None]:
    """Mark an ONNX export that has translations of the layer's operators, so that it is not refused."""
    _translating.append(None)
    try:
        yield
    finally:
        _translating.pop()


def refuse_plain_onnx_export() -> None:
    """Raise during an ONNX export that has no translations of the layer's operators.

    Left to itself, the exporter would only say that it does not know an operator.
    """
    if not _translating and "torch.onnx" in sys.modules and torch.onnx.is_in_onnx_export():
        raise unserved("torch.onnx.export by itself")
