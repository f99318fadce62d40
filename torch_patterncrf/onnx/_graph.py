"""A small writer of ONNX nodes. The exporter's own recorder takes neither a loop's body nor its several results."""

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
"""The most elements of an integer constant that is stored as int64 whatever its values are."""


class Graph:
    """Collects the nodes of an ONNX graph: ``op.Add(x, 1.0)`` appends an ``Add`` of opset 18 and returns its result.

    A Python or NumPy input becomes a constant: bool, int64, or of the scores' dtype.

    Attributes:
        real: The dtype of the scores in the branch that is being written.
    """

    def __init__(self, real: ir.DataType, names: Iterator[str]) -> None:
        self.real, self._names = real, names
        self._nodes: list[ir.Node] = []
        self._outermost = self._before_loops = self._nodes
        self._constants: dict[tuple[Any, ...], Value] = {}

    @property
    def lowest(self) -> float:
        """The lowest finite number of the scores' dtype."""
        return float(np.finfo(self.real.numpy()).min)

    def __getattr__(self, operator: str) -> Callable[..., Value]:
        return partial(self._apply, operator)

    def _apply(self, operator: str, *arguments: Any, **attributes: Any) -> Value:
        """Append a node that has one result, and return the result."""
        inputs = list(map(self.constant, arguments))
        dtype = attributes.get("to") or _RESULT_TYPES.get(operator)
        if dtype is None:
            # Any other result has the type of the first input that is not a condition.
            dtype = inputs[1].dtype if operator == "Where" else inputs[0].dtype
        return self._append(operator, inputs, attributes, [dtype])[0]

    def _value(self, dtype: Any, shape: ir.Shape | None = None) -> Value:
        return ir.Value(name=next(self._names), type=ir.TensorType(dtype), shape=shape)

    def _append(self, operator: str, inputs: Sequence[Value], attributes: Any, dtypes: Sequence[Any]) -> list[Value]:
        """Append a node with one result for each of the dtypes, and return the results."""
        results, converted = list(map(self._value, dtypes)), ir.convenience.convert_attributes(attributes)
        self._nodes.append(ir.Node("", operator, inputs, converted, outputs=results, name=next(self._names)))
        return results

    @contextmanager
    def _writing_to(self, nodes: list[ir.Node]) -> Iterator[None]:
        """Append new nodes to the given list while the context lasts."""
        previous, self._nodes = self._nodes, nodes
        yield
        self._nodes = previous

    def outside_loops(self) -> AbstractContextManager[None]:
        """Return a context whose nodes go before the loop that is being written, so that they run only once."""
        return self._writing_to(self._before_loops)

    def constant(self, given: Any) -> Value:
        """Return a number, list or array as a constant of the graph. A value of the graph is returned as it is.

        To keep the file small, all branches share each constant, and a large table of integers is stored in the
        smallest type that holds it and cast to int64 in the graph.
        """
        if isinstance(given, ir.Value):
            return given
        array = np.asarray(given)
        if array.dtype != bool:
            array = array.astype(self.real.numpy() if array.dtype.kind == "f" else np.int64)
        key = array.dtype, array.shape, array.tobytes()
        if key not in self._constants:
            narrow = array.dtype == np.int64 and array.size > _SMALL_TABLE
            if narrow:
                # Asking for a negative number gives a signed type.
                array = array.astype(np.min_scalar_type(-1 - abs(array).max()))
            tensor = ir.tensor(array)
            with self._writing_to(self._outermost):
                (stored,) = self._append("Constant", [], {"value": tensor}, [tensor.dtype])
                self._constants[key] = self.Cast(stored, to=INT64) if narrow else stored
        return self._constants[key]

    def finished(self, inputs: Sequence[Value], results: Sequence[Value]) -> ir.Graph:
        """Return the nodes that were written so far as a graph, for the body of a loop, a branch or a function."""
        return ir.Graph(inputs, results, nodes=self._nodes, name=next(self._names))

    def branch(self, write: Callable[[], Value], real: ir.DataType) -> ir.Graph:
        """Return a branch for an ``If``. ``write`` writes its nodes, with scores of dtype ``real``."""
        previous = self.real, self._before_loops
        self.real, self._before_loops = real, []
        with self._writing_to(self._before_loops):
            graph = self.finished([], [write()])
        self.real, self._before_loops = previous
        return graph

    def either(self, condition: Value, if_true: ir.Graph, if_false: ir.Graph) -> Value:
        """Append an ``If`` of two branches with one result each, and return the result."""
        branches = {"then_branch": if_true, "else_branch": if_false}
        return self._append("If", [condition], branches, [if_true.outputs[0].dtype])[0]

    def call(self, function: ir.Function, inputs: Sequence[Value], dtype: Any) -> Value:
        """Append a call of a function whose one result has the given dtype, and return the result."""
        (result,) = self._append(function.name, inputs, {}, [dtype])
        self._nodes[-1].domain = function.domain
        return result

    def at_least(self, values: Value, floor: float) -> Value:
        """Raise the scores that are below ``floor`` to it. ``+inf`` may become the highest finite number.

        Scores must not go through ``Max`` or ``Min``. onnxruntime's float16 converter wraps those in casts, which it
        puts in the main graph even when the node is in a loop or a branch.
        """
        return self.Clip(values, floor)

    def scan(
        self, step: Callable[..., Sequence[Value]], carried: Value, sequences: Sequence[Value], *, reverse: bool = False
    ) -> list[Value]:
        """Append a ``Scan`` loop over ``[steps, rows, n]`` sequences.

        Args:
            step: Writes the loop's body. It is called once, as ``step(carried, *items)`` with one item of each
                sequence, and returns the next ``carried`` followed by its other results. All of these are
                ``[rows, n]``.
            carried: What the first iteration gets as ``carried``.
            reverse: Whether to run from the last step to the first. The results are in the order of the steps either
                way.

        Returns:
            The other results of ``step``, each stacked to ``[steps, rows, n]``.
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
        """Concatenate values along the last axis."""
        return parts[0] if len(parts) == 1 else self.Concat(*parts, axis=-1)

    def flattened(self, values: Value, axis: int) -> Value:
        """Reshape ``[a, b, c]`` to two axes: ``[a, b * c]`` if ``axis`` is 1, and ``[a * b, c]`` if it is 2.

        It does not use ``Flatten``, because the exporter's optimiser breaks a graph that applies that twice to one
        value.
        """
        return self.Reshape(values, [0, -1] if axis == 1 else self.Concat([-1], self.Shape(values, start=2), axis=0))

    def padded(self, values: Value, before: int, after: int, fill: float = 0.0) -> Value:
        """Pad the last axis with ``before`` copies of ``fill`` in front and ``after`` copies behind."""
        return self.Pad(values, [before, after], fill, [-1])

    def index_add(self, base: Value, index: Any, terms: Value) -> Value:
        """Compute torch's ``base.index_add(-1, index, terms)``, for an ``[n]`` index and ``[..., n]`` terms."""
        return self.ScatterElements(base, self.Expand(index, self.Shape(terms)), terms, axis=-1, reduction="add")

    def sums_by(self, index: Any, terms: Value, size: int) -> Value:
        """Return ``[..., size]`` sums of ``[..., n]`` terms, where term ``i`` goes into sum ``index[i]``."""
        zeros = self.Expand(0.0, self.Concat(self.Shape(terms, end=-1), [size], axis=0))
        return self.index_add(zeros, index, terms)


def unique_names() -> Iterator[str]:
    """Return an endless supply of names. All graphs of one file must share it, so that no name is used twice."""
    return (f"patterncrf_{number}" for number in itertools.count())
