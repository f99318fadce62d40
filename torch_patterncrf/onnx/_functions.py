"""Puts each query into a function of the ONNX file, which a runtime inlines when it loads the file.

Tools that work on the file see a function's call as one node. That matters most to onnxruntime's ``quant_pre_process``.
Its shape inference fails on ``ReduceMax`` and on ``Pad`` with axes, and it makes several copies of all the model's
weights for every loop and branch that it enters.

The exporter would inline a function. So it is given only the calls, and the functions are added when it has finished.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from onnxscript import ir, opset18, optimizer

from ._float16 import safe_from_float16
from ._graph import Graph, Value, unique_names

_DOMAIN = "torch_patterncrf"

recorded: Any = opset18
"""The operator set whose calls the exporter records. It is ``Any`` because its annotations are meant for scripts."""

Query = Callable[[Graph, Value, Value | None, Value | None], Value]
"""Writes the nodes of a query, given the potentials, the weights and the mask, and returns its result."""


class Functions:
    """The functions of one exported file."""

    def __init__(self) -> None:
        self._names = unique_names()
        self._functions: list[ir.Function] = []

    def record(self, query: Query, inputs: Sequence[Any], leading: int, trailing: Sequence[int] = ()) -> Any:
        """Make a function of a query, hand the exporter a call of it, and return the call's result.

        Args:
            inputs: The potentials, the weights and the mask. The last two may be ``None``.
            leading: How many axes the result has in common with the potentials.
            trailing: The sizes of the result's other axes.
        """
        potentials = inputs[0]
        function, dtype = self._define(query, inputs)
        op, unused = (Graph(potentials.dtype, self._names) for _ in range(2))
        flat = op.call(function, [given for given in inputs if given is not None], dtype)
        # Shape inference loses the names of dynamic sizes in a function, so the result gets its shape out here.
        shape = op.Concat(op.Shape(potentials, end=leading), *([size] for size in trailing), axis=0)
        result = op.Reshape(flat, shape, allowzero=1)
        # The exporter records only operators that it knows, so these nodes go into a branch that is always taken. The
        # branch is inlined when the graph is optimised.
        nothing = unused.Cast(np.zeros([0] * (leading + len(trailing))), to=dtype)
        return recorded.If(
            recorded.Constant(value=ir.tensor(np.array(True))),
            then_branch=op.finished([], [result]),
            else_branch=unused.finished([], [nothing]),
        )

    def _define(self, query: Query, inputs: Sequence[Any]) -> tuple[ir.Function, Any]:
        """Return a new function that gives the query's result as a vector, and the dtype of that result."""
        op = Graph(inputs[0].dtype, self._names)
        potentials, weight, mask = (
            None if given is None else ir.Value(name=next(self._names), type=given.type) for given in inputs
        )
        assert potentials is not None

        def write() -> Value:
            scores = op.Cast(potentials, to=op.real)
            scores.shape = ir.Shape([None, None, inputs[0].shape[2]])
            return query(op, scores, None if weight is None else op.Cast(weight, to=op.real), mask)

        result = op.Reshape(safe_from_float16(op, potentials, write), [-1])
        body = op.finished([given for given in (potentials, weight, mask) if given is not None], [result])
        dtype = result.dtype
        # A float16 converter changes what is passed in but does not look inside, so types written here would be stale.
        for value in *body.inputs, *(output for node in body for output in node.outputs):
            value.type = value.shape = None
        self._functions.append(ir.Function(_DOMAIN, next(self._names), graph=body, attributes=[]))
        return self._functions[-1], dtype

    def add_to(self, model: ir.Model) -> None:
        """Add the functions that the exported model calls to it."""
        called = {node.op_identifier() for node in ir.traversal.RecursiveGraphIterator(model.graph)}
        for function in self._functions:
            if function.identifier() in called:
                # The operators that are used mean the same in every opset from 18 on.
                function.opset_imports[""] = model.opset_imports[""]
                model.functions[function.identifier()] = function
                model.opset_imports[_DOMAIN] = 1
        optimizer.remove_unused_nodes(model)
