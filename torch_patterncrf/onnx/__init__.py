"""Exports models that use the layer to ONNX, in standard operators only.

Exporting needs the extra [onnx], but importing this module does not. ``_translations`` tells torch's exporter what to
write for each of the layer's operators. It builds on ``_scores`` and ``_passes``, which are the ``torch`` backend in
ONNX operators, and ``_graph`` writes their nodes. ``_functions`` wraps each query in a function of the file, and
``_float16`` keeps it right if the file is later converted. ``_sizes`` checks that dynamic sizes are so in the file.
"""

from __future__ import annotations

import importlib.util
import inspect
import io
import os
import tempfile
import warnings
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import torch

from .._runtime import recurrent_layers_at_any_length, translating_to_onnx

__all__ = ["export"]

_OLDEST_OPSET = 18
_LARGE_DIFFERENCE = 5e-3
"""The absolute difference in an output above which ``verify=True`` warns, as in torch's exporter."""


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

    Raises:
        ValueError: If the file would not have the opset or the dynamic sizes that were asked for. None is written.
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
    from . import _sizes
    from ._functions import Functions
    from ._translations import UnsupportedQueryError, translations

    # The model is complete only when it has its functions, so the exporter must neither save nor verify it.
    path, verify = options.pop("f", path), options.pop("verify", False)
    options = _same_on_every_torch(options)
    opset, shapes, axes = (options.get(name) for name in ("opset_version", "dynamic_shapes", "dynamic_axes"))
    _check_opset(opset)
    _sizes.refuse_strings_on_old_torch(shapes)
    args = (args,) if isinstance(args, torch.Tensor) else tuple(args)
    if shapes is None and axes is None and isinstance(model, torch.nn.Module):
        shapes = options["dynamic_shapes"] = _sizes.leading_dimensions(model, args, options.get("kwargs"))
    functions = Functions()
    options["custom_translation_table"] = {**translations(functions), **(options.get("custom_translation_table") or {})}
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
    if opset not in (None, written := program.model.opset_imports[""]):
        raise ValueError(f"torch {torch.__version__} could not convert the model to opset {opset}; use opset {written}")
    _sizes.declare_fixed_sizes(program)
    if shapes is not None:
        _sizes.check_dynamic_shapes(program, model, args, options.get("kwargs"), shapes)
    elif axes is not None:
        _sizes.check_dynamic_axes(program, axes)
    functions.add_to(program.model)
    if verify:
        _verify(program)
    if path is not None:
        _save(program, path, options)
    return program


def _same_on_every_torch(options: Mapping[str, Any]) -> dict[str, Any]:
    """Return the options with the defaults of today's torch, and refuse an unknown one, which torch 2.6 ignores."""
    known = inspect.signature(torch.onnx.export).parameters
    if unknown := sorted(options.keys() - known.keys() - {"fallback"}):
        raise TypeError(f"torch.onnx.export of torch {torch.__version__} has no option {', '.join(unknown)}")
    # What an older torch falls back to is TorchScript, which cannot write the layer and would hide the first error.
    options = {**options, "fallback": False}
    # The optimiser folds weights into new ones, which nobody could supply to a file that leaves them out.
    options.setdefault("optimize", options.get("export_params", True))
    return {name: value for name, value in options.items() if name in known}


def _check_opset(opset: int | None) -> None:
    """Raise for an opset in which the layer's nodes are not valid. The exporter would write them all the same."""
    from onnx.defs import onnx_opset_version

    if opset is not None and not _OLDEST_OPSET <= opset <= onnx_opset_version():
        raise ValueError(
            f"opset_version must be from {_OLDEST_OPSET} to {onnx_opset_version()}, the newest that the installed onnx "
            f"knows, got {opset}"
        )


def _verify(program: Any) -> None:
    """Run the example in onnxruntime, and warn of each output that differs from the model's.

    torch's own comparison is not public in 2.6, and overlooks every difference in an output that holds ``-inf``.
    """
    from ._sizes import leaves

    try:
        args, kwargs = program.exported_program.example_inputs
        expected = leaves(program.exported_program.module()(*args, **kwargs))
        outputs = list(zip(program.model.graph.outputs, program(*args, **kwargs), expected, strict=True))
    except Exception as error:  # The file may be meant for another runtime, so torch's exporter does not raise either.
        warnings.warn(f"the exported model could not be run in onnxruntime: {error}", stacklevel=3)
        return
    for output, *results in outputs:
        actual, wanted = (_as_numbers(result) for result in results)
        if actual.numel() != wanted.numel():
            warnings.warn(f"the exported {output.name} differs from the model's in its size", stacklevel=3)
        elif (wrong := ~actual.isclose(wanted, rtol=0, atol=_LARGE_DIFFERENCE, equal_nan=True)).any():
            difference = (actual - wanted)[wrong].abs().max().item()
            warnings.warn(f"the exported {output.name} differs from the model's by {difference}", stacklevel=3)


def _as_numbers(result: Any) -> torch.Tensor:
    """Return an output as a float64 vector on the CPU. ONNX holds a complex number as two real ones."""
    tensor = torch.as_tensor(result).detach().cpu()
    return (torch.view_as_real(tensor) if tensor.is_complex() else tensor).double().flatten()


def _save(program: Any, path: Any, options: Mapping[str, Any]) -> None:
    """Write the file with the options that say where its weights go."""
    if isinstance(path, io.BytesIO):
        with tempfile.TemporaryDirectory() as folder:
            _save(program, file := Path(folder, "model.onnx"), {**options, "external_data": False})
            if len(list(Path(folder).iterdir())) > 1:
                raise ValueError("the model's weights are too large for one ONNX file; give a path, not a BytesIO")
            path.write(file.read_bytes())
        return
    with_weights = options.get("export_params", True)
    program.save(
        path,
        include_initializers=with_weights,
        # A file is invalid if its weights are neither in it nor among its inputs.
        keep_initializers_as_inputs=options.get("keep_initializers_as_inputs", False) or not with_weights,
        external_data=options.get("external_data", True),
    )
