"""Keeping batch size and length dynamic in the rest of the model. This needs private parts of torch."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

import torch
from torch import nn
from torch.utils._pytree import tree_leaves


def leading_dimensions(model: nn.Module, args: tuple[Any, ...], kwargs: dict[str, Any] | None) -> Any:
    """``dynamic_shapes`` that free batch and time, in either order, unless the model itself fixes them."""
    shapes = torch.export.ShapesCollection()
    for tensor in filter(torch.is_tensor, tree_leaves((args, kwargs))):
        shapes[tensor] = dict.fromkeys(range(min(2, tensor.dim())), torch.export.Dim.AUTO)
    return shapes.dynamic_shapes(model, args, kwargs)


@contextmanager
def recurrent_layers_at_any_length() -> Iterator[None]:
    """Trace ``nn.LSTM`` and ``nn.GRU`` as loops all through an export, where torch can.

    The exporter does so in its first stage only. The later ones unroll them, which writes the example's length into
    the shapes that follow, and leaves a cached kernel that fixes the length in the process's next export.
    """
    with ExitStack() as stack:
        for name in "lstm", "gru":
            try:
                from torch.export import _patches

                as_loop = getattr(_patches, f"register_{name}_while_loop_decomposition")
                forget = getattr(torch.ops.aten, name).input._dispatch_cache.clear
            except (ImportError, AttributeError):
                continue
            stack.enter_context(as_loop())
            stack.callback(forget)
            forget()
        yield
