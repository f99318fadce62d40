"""The ONNX nodes that the exporter writes for each of the layer's operators, or the error if there are none."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from onnxscript import ir, opset18

from .._circuit import structure_from_spec
from ._float16 import safe_from_float16
from ._graph import Graph, Value, unique_names
from ._passes import Passes
from ._scores import Rows, Scores

_recorded: Any = opset18
"""The operator set whose calls the exporter records. It is ``Any`` because its annotations are meant for scripts."""


class UnsupportedQueryError(Exception):
    """The model asks for something that has no translation."""

    def __init__(self, what: str) -> None:
        super().__init__(
            f"cannot export {what} to ONNX. Supported are the layer's decode, marginals and log_partition, and a "
            "distribution's mode, label_marginals, pattern_marginals and log_partition; wrap the model in a module "
            "whose forward calls only those"
        )


_ASKED_BY = {
    "marginals": "entropy or kl_divergence",
    "match": "score or log_prob",
    "rank": "topk",
    "curvature": "a derivative",
}
"""For an operator without a translation, what a user would have called to reach it, where the names differ."""


def translations() -> dict[Any, Callable[..., Any]]:
    """Return the ``custom_translation_table`` for one export. Each function in it has its operator's signature."""
    names = unique_names()

    def record(
        query: Callable[[Passes], Value], rank: int, spec: str, potentials: Value, weight: Any, mask: Any
    ) -> Any:
        """Write the nodes of a query whose result has ``rank`` axes, and hand them to the exporter as one ``If``."""
        assert potentials.dtype is not None
        op = Graph(potentials.dtype, names)
        rows, circuit = Rows(op, potentials, mask), structure_from_spec(spec).circuit
        result = safe_from_float16(op, potentials, lambda: query(Passes(Scores(op, circuit, rows, weight))))
        # The exporter writes the whole spec into the metadata of each node that it records, so the query's nodes go
        # into a branch that is always taken. The branch is inlined when the graph is optimised.
        unused = Graph(potentials.dtype, names)
        nothing = unused.Cast(np.zeros([0] * rank), to=result.dtype)
        return _recorded.If(
            _recorded.Constant(value=ir.tensor(np.array(True))),
            then_branch=op.finished([], [result]),
            else_branch=unused.finished([], [nothing]),
        )

    def decode(spec: str, potentials: Any, weight: Any, mask: Any, backend: str) -> Any:
        return record(Passes.decode, 2, spec, potentials, weight, mask)

    def probabilities(spec: str, potentials: Any, weight: Any, mask: Any, backend: str, per_pattern: bool) -> Any:
        return record(lambda passes: passes.marginals(per_pattern), 3, spec, potentials, weight, mask)

    def evaluate(spec: str, potentials: Any, weight: Any, mask: Any, backend: str, tags: Any, gradient: bool) -> Any:
        if tags is not None:
            raise UnsupportedQueryError("the loss")
        log_z = record(Passes.log_partition, 1, spec, potentials, weight, mask)
        # The operator's other two results serve only a backward pass, so any value will do for them.
        return log_z, _recorded.Identity(log_z), _recorded.Identity(log_z)

    def refusal(name: str) -> Callable[..., Any]:
        def refuse(*arguments: Any, **options: Any) -> Any:
            raise UnsupportedQueryError(_ASKED_BY.get(name, name))

        return refuse

    served: dict[str, Callable[..., Any]] = {"decode": decode, "probabilities": probabilities, "evaluate": evaluate}
    operators = torch.ops.torch_patterncrf
    table = {getattr(operators, name).default: served.get(name) or refusal(name) for name in operators}
    # Sampling draws its seed with randint. The exporter would fail there first, without mentioning the layer.
    return {**table, torch.ops.aten.randint.generator: refusal("sample, or other random integers from a generator,")}
