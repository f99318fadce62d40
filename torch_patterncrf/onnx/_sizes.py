"""Which sizes of the inputs should be dynamic, and whether they are so in the file.

Where a size cannot stay dynamic, torch's exporter may write the example's size and say nothing. So the file is checked.
"""

from __future__ import annotations

import dataclasses
import inspect
import warnings
from collections.abc import Iterator, Mapping
from typing import Any

import torch
from onnxscript import ir
from torch import Tensor
from torch.export.graph_signature import ConstantArgument, InputKind, TensorArgument

_SMALLEST_EXAMPLE = 1 if torch.__version__ >= "2.8" else 2
"""The exporter takes a smaller size in an example for a constant."""


def leaves(given: Any) -> Iterator[Any]:
    """Yield what nested mappings, lists, tuples and dataclasses hold, but for ``None``."""
    if (parts := _parts(given)) is not None:
        for part in parts.values():
            yield from leaves(part)
    elif given is not None:
        yield given


def _parts(given: Any) -> Mapping[Any, Any] | None:
    """Return a container's contents by key or position, or ``None`` for anything else."""
    if isinstance(given, Mapping):
        return given
    if dataclasses.is_dataclass(given) and not isinstance(given, type):
        values = (getattr(given, field.name) for field in dataclasses.fields(given))
        return dict(enumerate(value for value in values if value is not None))
    return dict(enumerate(given)) if isinstance(given, list | tuple) else None


def _tensors(given: Any) -> list[Tensor]:
    return [leaf for leaf in leaves(given) if isinstance(leaf, Tensor)]


def leading_dimensions(model: torch.nn.Module, args: tuple[Any, ...], kwargs: dict[str, Any] | None) -> tuple[Any, ...]:
    """Return ``dynamic_shapes`` that free the first two dimensions of every input, unless the model fixes them.

    Those two are batch and time, in either order.
    """
    shapes = torch.export.ShapesCollection()
    for tensor in _tensors((args, kwargs)):
        shapes[tensor] = dict.fromkeys(range(min(2, tensor.dim())), torch.export.Dim.AUTO)
    # They go by position, because torch 2.6 would look a dict up by input_names.
    return tuple(shapes.dynamic_shapes(model, args, kwargs).values())


def refuse_strings_on_old_torch(shapes: Any) -> None:
    """Raise for names that this torch would not understand. It would go on, and fix every size."""
    if torch.__version__ < "2.7" and any(isinstance(size, str) for size in _sizes_in(shapes)):
        raise ValueError(
            f"dynamic_shapes takes strings from torch 2.7 on, got {torch.__version__}; "
            'write torch.export.Dim("batch") for "batch"'
        )


def _sizes_in(shapes: Any) -> Iterator[Any]:
    """Yield the sizes in ``dynamic_shapes``. ``leaves`` would open torch's hints, which are dataclasses."""
    if isinstance(shapes, Mapping | list | tuple):
        for part in shapes.values() if isinstance(shapes, Mapping) else shapes:
            yield from _sizes_in(part)
    else:
        yield shapes


def declare_fixed_sizes(program: Any) -> None:
    """Write each size that the model fixes into the file as a number, so that a runtime refuses any other.

    The exporter may leave it a name, though the graph holds only the branch that the example took.
    """
    exported, inputs = program.exported_program, _tensor_inputs(program)
    ranges = exported.range_constraints.items()
    only = {str(size): int(allowed.lower) for size, allowed in ranges if allowed.lower == allowed.upper}
    for node in exported.graph.nodes:
        if (value := inputs.get(node.name)) is not None:
            sizes = zip(node.meta["val"].shape, value.shape, strict=False)
            fixed = [only.get(str(traced), written) for traced, written in sizes]
            fixed = [int(str(size)) if str(size).isdigit() else size for size in fixed]  # An old torch names it "5".
            # A complex tensor has one more axis in the file.
            value.shape = ir.Shape([*fixed, *value.shape[len(fixed) :]])


def check_dynamic_axes(program: Any, axes_by_name: Mapping[str, Any]) -> None:
    """Raise if an axis of an input in ``dynamic_axes`` is fixed in the file. An output's sizes follow from those."""
    graph = program.model.graph
    for name, axes in axes_by_name.items():
        if name not in {output.name for output in graph.outputs}:
            # The exporter gives an unknown name's axes to some input.
            candidates = [value for value in graph.inputs if value.name == name] or graph.inputs
            for axis in axes or ():
                if not any(_is_dynamic(value, axis) for value in candidates):
                    raise _fixed(name, axis)


def check_dynamic_shapes(program: Any, model: Any, args: tuple[Any, ...], kwargs: Any, shapes: Any) -> None:
    """Raise if a size in ``dynamic_shapes`` is fixed in the file. Only warn if ``Dim.AUTO`` let the model fix it."""
    if isinstance(model, torch.export.ExportedProgram):
        model, (args, kwargs) = model.module(), model.example_inputs or ((), {})
    arguments = inspect.signature(model.forward).bind_partial(*args, **(kwargs or {})).arguments
    inputs, asked = _inputs_by_example(program), list(_asked(arguments, shapes))
    if inputs is None or any(id(example) not in inputs for example, _, _ in asked):
        warnings.warn("cannot match the example to the file's inputs; check that their sizes are dynamic", stacklevel=3)
        return
    fixed_by_model = []
    for example, axis, size in asked:
        if not _is_dynamic(value := inputs[id(example)], axis):
            if example.shape[axis] < _SMALLEST_EXAMPLE or _hint(size) != _hint(torch.export.Dim.AUTO):
                raise _fixed(value.name, axis)
            fixed_by_model.append(f"dimension {axis} of {value.name} at {example.shape[axis]}")
    if fixed_by_model:
        warnings.warn(
            f"the exported file fixes {', '.join(fixed_by_model)}; if that is meant, say so with dynamic_shapes",
            stacklevel=3,
        )


def _asked(given: Any, shapes: Any) -> Iterator[tuple[Tensor, int, Any]]:
    """Yield each tensor and axis that ``shapes`` asks to be dynamic, with the size that it gives there."""
    specs, parts = _parts(shapes) or {}, _parts(given) or {}
    if isinstance(given, Tensor):
        for axis, size in specs.items():
            if not isinstance(size, int | None) and _hint(size) != _hint(torch.export.Dim.STATIC):
                yield given, axis, size
    for position, (key, part) in enumerate(parts.items()):
        yield from _asked(part, specs.get(key if isinstance(shapes, Mapping) else position))


def _hint(size: Any) -> Any:
    """Return a size without the bounds that a later torch lets ``Dim.AUTO`` and its like carry."""
    return getattr(size, "type", size)


def _tensor_inputs(program: Any) -> dict[str, Any]:
    """Return the file's inputs that are tensors in the model, by their names in torch's graph."""
    specs = program.exported_program.graph_signature.input_specs
    taken = [spec.arg for spec in specs if spec.kind == InputKind.USER_INPUT]
    pairs = zip(
        (arg for arg in taken if not isinstance(arg, ConstantArgument)), program.model.graph.inputs, strict=False
    )
    return {argument.name: value for argument, value in pairs if isinstance(argument, TensorArgument)}


def _inputs_by_example(program: Any) -> dict[int, Any] | None:
    """Return the file's inputs by the ``id`` of their example, or ``None`` if a container of the user's hides some."""
    values, examples = list(_tensor_inputs(program).values()), _tensors(program.exported_program.example_inputs)
    return dict(zip(map(id, examples), values, strict=True)) if len(examples) == len(values) else None


def _is_dynamic(value: Any, axis: int) -> bool:
    """Return whether the file's input has that axis, with a size that is no number."""
    return -len(value.shape) <= axis < len(value.shape) and not isinstance(value.shape[axis], int)


def _fixed(name: str, axis: int) -> ValueError:
    return ValueError(
        f"dimension {axis} of {name} should be dynamic, but torch {torch.__version__} exported it with a fixed size. "
        "Use an example in which it is 2 or more, and a model that does not fix it, or else give dynamic_shapes that "
        "leave it out"
    )
