"""Writing ONNX nodes. The exporter's own recorder takes neither a loop's body nor its several results."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager
from functools import partial
from typing import Any

import numpy as np
from onnxscript import ir

Value = ir.Value
INT64 = ir.DataType.INT64

_RESULT_TYPES = {
    **dict.fromkeys(("ArgMax", "Shape"), INT64),
    **dict.fromkeys(("Equal", "Less", "LessOrEqual"), ir.DataType.BOOL),
}
_SMALL_TABLE = 1024


class Graph:
    """``op.Add(x, 1.0)`` appends that node, as opset 18 has it, and gives its result.

    A Python or NumPy input becomes a constant: bool, int64, or of the scores' dtype.

    Attributes:
        real: The scores' dtype.
        lowest: Its lowest finite number.
    """

    def __init__(self, real: ir.DataType, names: Iterator[str]) -> None:
        self.real, self._names = real, names
        self.lowest = float(np.finfo(real.numpy()).min)
        self._nodes: list[ir.Node] = []
        self._outermost = self._nodes

    def __getattr__(self, operator: str) -> Callable[..., Value]:
        return partial(self._apply, operator)

    def _apply(self, operator: str, *arguments: Any, **attributes: Any) -> Value:
        inputs = list(map(self.constant, arguments))
        dtype = attributes.get("to") or _RESULT_TYPES.get(operator) or inputs[operator == "Where"].dtype
        return self._append(operator, inputs, attributes, [dtype])[0]

    def _value(self, dtype: Any, shape: ir.Shape | None = None) -> Value:
        return ir.Value(name=next(self._names), type=ir.TensorType(dtype), shape=shape)

    def _append(self, operator: str, inputs: Sequence[Value], attributes: Any, dtypes: Sequence[Any]) -> list[Value]:
        results, converted = list(map(self._value, dtypes)), ir.convenience.convert_attributes(attributes)
        self._nodes.append(ir.Node("", operator, inputs, converted, outputs=results, name=next(self._names)))
        return results

    @contextmanager
    def _writing_to(self, nodes: list[ir.Node]) -> Iterator[None]:
        previous, self._nodes = self._nodes, nodes
        yield
        self._nodes = previous

    def outside_loops(self) -> AbstractContextManager[None]:
        """Nodes made within this run once, before the loop that is being written."""
        return self._writing_to(self._outermost)

    def constant(self, given: Any) -> Value:
        """A large table is stored in its narrowest type, and widened when it is loaded."""
        if isinstance(given, ir.Value):
            return given
        array = np.asarray(given)
        if array.dtype != bool:
            array = array.astype(self.real.numpy() if array.dtype.kind == "f" else np.int64)
        narrow = array.dtype == np.int64 and array.size > _SMALL_TABLE
        tensor = ir.tensor(array.astype(np.min_scalar_type(-1 - abs(array).max())) if narrow else array)
        with self.outside_loops():
            (stored,) = self._append("Constant", [], {"value": tensor}, [tensor.dtype])
            return self.Cast(stored, to=INT64) if narrow else stored

    def finished(self, inputs: Sequence[Value], results: Sequence[Value]) -> ir.Graph:
        """The nodes so far, as the body of a loop or a branch."""
        return ir.Graph(inputs, results, nodes=self._nodes, name=next(self._names))

    def scan(
        self, step: Callable[..., Sequence[Value]], carried: Value, sequences: Sequence[Value], *, reverse: bool = False
    ) -> list[Value]:
        """Run ``step(carried, *items)`` along ``[steps, rows, n]`` sequences, and stack what it gives.

        Its first result is carried on, and is not stacked. All that goes in and out of it is ``[rows, n]``.
        """
        inputs = [self._value(value.dtype, ir.Shape([None, None])) for value in (carried, *sequences)]
        with self._writing_to([]):
            results = step(*inputs)
            body = self.finished(inputs, results)
        for result in results:
            result.shape = ir.Shape([None, None])
        attributes: dict[str, Any] = {"body": body, "num_scan_inputs": len(sequences)}
        if reverse:
            attributes["scan_input_directions"] = [1] * len(sequences)
            attributes["scan_output_directions"] = [1] * (len(results) - 1)
        return self._append("Scan", [carried, *sequences], attributes, [x.dtype for x in results])[1:]

    def joined(self, parts: Sequence[Value]) -> Value:
        """Along the last axis."""
        return parts[0] if len(parts) == 1 else self.Concat(*parts, axis=-1)

    def flattened(self, values: Value, axis: int) -> Value:
        """As two axes: the first and the rest or, if ``axis`` is 2, the first two and the third.

        Not ``Flatten``: the exporter's optimiser breaks a graph that applies it twice to one value.
        """
        return self.Reshape(values, [0, -1] if axis == 1 else self.Concat([-1], self.Shape(values, start=2), axis=0))

    def padded(self, values: Value, before: int, after: int, fill: float = 0.0) -> Value:
        """Along the last axis."""
        return self.Pad(values, [before, after], fill, [-1])

    def index_add(self, base: Value, index: Any, terms: Value) -> Value:
        """``base.index_add(-1, index, terms)``."""
        return self.ScatterElements(base, self.Expand(index, self.Shape(terms)), terms, axis=-1, reduction="add")

    def sums_by(self, index: Any, terms: Value, size: int) -> Value:
        """``[..., size]`` sums of ``[..., n]`` terms, each of which goes where its index says."""
        zeros = self.Expand(0.0, self.Concat(self.Shape(terms, end=-1), [size], axis=0))
        return self.index_add(zeros, index, terms)


def unique_names() -> Iterator[str]:
    """For all the graphs of one file."""
    return (f"patterncrf_{number}" for number in itertools.count())
