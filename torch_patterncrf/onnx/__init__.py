"""Exports models that use the layer to ONNX, in standard operators only.

Exporting needs the extra [onnx], but importing this module does not. ``_translations`` tells torch's exporter what to
write for each of the layer's operators. It builds on ``_scores`` and ``_passes``, which are the ``torch`` backend in
ONNX operators, and ``_graph`` writes their nodes. ``_functions`` wraps each query in a function of the file, and
``_float16`` keeps it right if the file is later converted.
"""

from __future__ import annotations

import importlib.util
import io
import os
import warnings
from collections.abc import Iterator, Mapping
from typing import Any

import torch

from .._runtime import recurrent_layers_at_any_length, translating_to_onnx

__all__ = ["export"]

_LARGE_DIFFERENCE = 5e-3
"""The absolute difference in an output at which ``verify=True`` warns, as in torch's exporter."""


def export(model: Any, args: Any = (), path: str | os.PathLike[str] | None = None, **options: Any) -> Any:
    """Run :func:`torch.onnx.export` on a model that calls a layer's ``decode``, ``marginals`` or ``log_partition``.

    An ONNX graph cannot raise an error. A row for which ``decode`` would raise gets -100 at every position.

    Args:
        model: A module, or what ``torch.export.export`` made of one.
        args: Example inputs.
        path: The file to write, if any.
        options: Keywords for ``torch.onnx.export``. Without ``dynamic_shapes`` or ``dynamic_axes``, the first two
            dimensions of every input are dynamic, as far as the model allows.

    Returns:
        The ``torch.onnx.ONNXProgram``.
    """
    for name in "onnx", "onnxscript":
        if importlib.util.find_spec(name) is None:
            raise ImportError(
                f"torch_patterncrf.onnx.export needs {name}; install torch-patterncrf with the extra [onnx]"
            )
    if torch.__version__ < "2.6":
        raise ImportError(f"torch_patterncrf.onnx.export needs torch 2.6 or later, got {torch.__version__}")
    if not options.pop("dynamo", True) or isinstance(model, torch.jit.ScriptModule | torch.jit.ScriptFunction):
        raise ValueError(
            "torch_patterncrf.onnx.export does not go through TorchScript: pass a plain module, and no dynamo=False"
        )
    from ._functions import Functions
    from ._translations import UnsupportedQueryError, translations

    args = (args,) if isinstance(args, torch.Tensor) else tuple(args)
    chosen = options.get("dynamic_shapes") is not None or options.get("dynamic_axes") is not None
    if not chosen and isinstance(model, torch.nn.Module):
        options["dynamic_shapes"] = _leading_dimensions(model, args, options.get("kwargs"))
    functions = Functions()
    options["custom_translation_table"] = {**translations(functions), **(options.get("custom_translation_table") or {})}
    # The model is complete only when it has its functions, so the exporter must neither save nor verify it.
    path, verify = options.pop("f", path), options.pop("verify", False)
    try:
        with translating_to_onnx(), recurrent_layers_at_any_length():
            program: Any = torch.onnx.export(model, args, dynamo=True, **options)
    except torch.onnx.OnnxExporterError as error:
        # The exporter buries the cause under pages that ask for a bug report to PyTorch.
        cause: BaseException | None = error
        while cause is not None and not isinstance(cause, UnsupportedQueryError):
            cause = cause.__cause__
        if cause is None:
            raise
        raise NotImplementedError(str(cause)) from None
    functions.add_to(program.model)
    if verify:
        _verify(program)
    if path is not None:
        _save(program, path, options)
    return program


def _verify(program: Any) -> None:
    """Run the example in onnxruntime, and warn of each output that differs from the model's."""
    from torch.onnx.verification import verify_onnx_program

    try:
        outputs = verify_onnx_program(program)
    except Exception as error:  # The file may be meant for another runtime, so torch's exporter does not raise either.
        warnings.warn(f"the exported model could not be run in onnxruntime: {error}", stacklevel=3)
        return
    for output in outputs:
        if output.max_abs_diff >= _LARGE_DIFFERENCE:
            warnings.warn(f"the exported {output.name} differs from the model's by {output.max_abs_diff}", stacklevel=3)


def _save(program: Any, path: Any, options: Mapping[str, Any]) -> None:
    """Write the file as ``torch.onnx.export`` would with these options."""
    if isinstance(path, io.BytesIO):
        path.write(program.model_proto.SerializeToString())
    else:
        program.save(
            path,
            include_initializers=options.get("export_params", True),
            keep_initializers_as_inputs=options.get("keep_initializers_as_inputs", False),
            external_data=options.get("external_data", True),
        )


def _leading_dimensions(model: torch.nn.Module, args: tuple[Any, ...], kwargs: dict[str, Any] | None) -> Any:
    """Return ``dynamic_shapes`` that free the first two dimensions of every input, unless the model fixes them.

    Those two are batch and time, in either order.
    """
    shapes = torch.export.ShapesCollection()
    for tensor in _tensors((args, kwargs)):
        shapes[tensor] = dict.fromkeys(range(min(2, tensor.dim())), torch.export.Dim.AUTO)
    return shapes.dynamic_shapes(model, args, kwargs)


def _tensors(given: Any) -> Iterator[torch.Tensor]:
    """Yield the tensors in nested mappings, lists and tuples."""
    if isinstance(given, torch.Tensor):
        yield given
    elif isinstance(given, Mapping | list | tuple):
        parts = given.values() if isinstance(given, Mapping) else given
        for part in parts:
            yield from _tensors(part)
