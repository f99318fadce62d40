"""The ONNX nodes that the exporter writes for each of the layer's operators, or the error if there are none."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import torch

from .._models import model_from_spec
from ._functions import Functions, Query, recorded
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
    "decode_longest": "decode with method='pattern_posterior'",
    **dict.fromkeys(["token_loss", "token_slopes", "token_curvature"], "a TokenCRF"),
    "curvature": "a derivative",
}
"""For an operator without a translation, what a user would have called to reach it, where the names differ."""


def _query(spec: str, ask: Callable[[Passes], Any]) -> Query:
    """Return the writer of one query to the layer that ``spec`` describes."""
    if (model := model_from_spec(spec)).label_columns is not None:
        raise UnsupportedQueryError("a TokenCRF")
    circuit = model.circuit
    return lambda op, potentials, weight, mask: ask(Passes(Scores(op, circuit, potentials, weight, mask)))


def translations(functions: Functions) -> dict[Any, Callable[..., Any]]:
    """Return the ``custom_translation_table`` for one export. Each function in it has its operator's signature."""

    def decode(spec: str, potentials: Any, weight: Any, mask: Any, backend: str) -> Any:
        return functions.record(_query(spec, Passes.decode), (potentials, weight, mask), 2)

    def probabilities(spec: str, potentials: Any, weight: Any, mask: Any, backend: str, per_pattern: bool) -> Any:
        circuit = model_from_spec(spec).circuit
        query = _query(spec, lambda passes: passes.marginals(per_pattern))
        columns = circuit.num_columns if per_pattern else circuit.num_labels
        return functions.record(query, (potentials, weight, mask), 2, [columns])

    def evaluate(spec: str, potentials: Any, weight: Any, mask: Any, backend: str, tags: Any, gradient: bool) -> Any:
        if tags is not None:
            raise UnsupportedQueryError("the loss")
        log_z = functions.record(_query(spec, Passes.log_partition), (potentials, weight, mask), 1)
        # The operator's other two results serve only a backward pass, so any value will do for them.
        return log_z, recorded.Identity(log_z), recorded.Identity(log_z)

    def refusal(name: str) -> Callable[..., Any]:
        def refuse(*arguments: Any, **options: Any) -> Any:
            raise UnsupportedQueryError(_ASKED_BY.get(name, name))

        return refuse

    served: dict[str, Callable[..., Any]] = {"decode": decode, "probabilities": probabilities, "evaluate": evaluate}
    operators = torch.ops.torch_patterncrf
    table = {getattr(operators, name).default: served.get(name) or refusal(name) for name in operators}
    # Sampling draws its seed with randint. The exporter would fail there first, without mentioning the layer.
    return {**table, torch.ops.aten.randint.generator: refusal("sample, or other random integers from a generator,")}
