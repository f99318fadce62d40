"""The tracers and exporters that cannot follow the layer, and what they are told."""

from __future__ import annotations

import sys
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import torch

_translating: list[None] = []
"""One item for each export under way that has the operators' translations. Like torch's flag, it is the process's."""


def unserved(tracer: str) -> NotImplementedError:
    """The error that names the supported ways."""
    return NotImplementedError(
        f"{tracer} cannot follow this CRF layer; use torch.export, or for ONNX torch_patterncrf.onnx.export"
    )


def refuse_proxy(value: Any) -> None:
    """Refuse what ``torch.fx.symbolic_trace`` passes for a tensor."""
    if isinstance(value, torch.fx.Proxy):
        raise unserved("torch.fx.symbolic_trace")


@contextmanager
def translating_to_onnx() -> Iterator[None]:
    """Let the ONNX exporter meet the operators."""
    _translating.append(None)
    try:
        yield
    finally:
        _translating.pop()


def refuse_plain_onnx_export() -> None:
    """The exporter would only say that it does not know an operator."""
    if not _translating and "torch.onnx" in sys.modules and torch.onnx.is_in_onnx_export():
        raise unserved("torch.onnx.export by itself")
