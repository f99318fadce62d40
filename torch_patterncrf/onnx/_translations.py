"""What the exporter puts in place of each of the layer's operators."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import onnxscript
import torch

from .._circuit import structure_from_spec
from ._graph import Graph, Value, unique_names
from ._passes import Passes
from ._scores import Scores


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


def translations() -> dict[Any, Callable[..., Any]]:
    """The ``custom_translation_table`` for one export. The signatures are those of the operators."""
    names = unique_names()

    def record(query: Callable[[Passes], Value], spec: str, potentials: Value, *others: Value | None) -> Value:
        assert potentials.dtype is not None
        op = Graph(potentials.dtype, names)
        result = query(Passes(Scores(op, structure_from_spec(spec).circuit, potentials, *others)))
        recorder: Any = onnxscript.evaluator.default()
        recorder.nodes.extend(op.nodes)
        return result

    def decode(spec: str, potentials: Any, weight: Any, mask: Any, backend: str) -> Any:
        return record(Passes.decode, spec, potentials, weight, mask)

    def probabilities(spec: str, potentials: Any, weight: Any, mask: Any, backend: str, per_pattern: bool) -> Any:
        return record(lambda passes: passes.marginals(per_pattern), spec, potentials, weight, mask)

    def evaluate(spec: str, potentials: Any, weight: Any, mask: Any, backend: str, tags: Any, gradient: bool) -> Any:
        if tags is not None:
            raise UnsupportedQueryError("the loss")
        log_z = record(Passes.log_partition, spec, potentials, weight, mask)
        # The other results are there for a backward pass alone.
        return log_z, onnxscript.opset18.Identity(log_z), onnxscript.opset18.Identity(log_z)

    def refusal(name: str) -> Callable[..., Any]:
        def refuse(*arguments: Any) -> Any:
            raise UnsupportedQueryError(_ASKED_BY.get(name, name))

        return refuse

    served = {"decode": decode, "probabilities": probabilities, "evaluate": evaluate}
    operators = torch.ops.torch_patterncrf
    return {getattr(operators, name).default: served.get(name) or refusal(name) for name in operators}
