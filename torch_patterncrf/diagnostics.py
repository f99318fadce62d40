"""Looking inside a layer: why it rules out a labelling, its automaton, and the rows that it computes again."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple

from torch import Tensor

from . import _models
from ._language import IGNORE_INDEX, Label, as_python, encode_row
from ._runtime import listeners
from ._stored import model_of
from .layer import PatternCRF

__all__ = [
    "AutomatonSize",
    "Fault",
    "Recomputation",
    "automaton_size",
    "find_fault",
    "record_recomputations",
    "to_graphviz",
]


def _model(crf: PatternCRF) -> _models.Model:
    if not isinstance(crf, PatternCRF):
        raise TypeError(f"expected a PatternCRF, got {type(crf).__name__}")
    return model_of(crf)


class Fault(NamedTuple):
    """Why a layer rules out a row of labels."""

    position: int
    """The first position whose label is ruled out, or one past the last kept position if the row may not end there."""
    allowed: tuple[Label, ...]
    """The labels that could stand there."""
    message: str
    """A sentence that names the rule which is broken."""


def find_fault(
    crf: PatternCRF, labels: str | Tensor | Iterable[Any], mask: Tensor | Iterable[Any] | None = None
) -> Fault | None:
    """Where and why the layer's forbidden patterns and grammar rule out one row; ``None`` if they allow it.

    Args:
        labels: A list of names; a string such as ``"iiHHo"`` or ``"B-PER I-PER O"``; or a ``[time]`` tensor of
            indices, where -100 takes a position out.
        mask: ``[time]``, true where a position is kept.
    """
    model = _model(crf)
    kept = None if mask is None else list(as_python(mask))
    if kept is not None and any(flag not in (0, 1) for flag in kept):
        raise ValueError(f"mask must be one row of 0 and 1, with 1 to keep a position, got {kept!r:.80}")
    row = encode_row(model.encoded.alphabet, labels, kept)
    positions = [position for position, tag in enumerate(row) if tag != IGNORE_INDEX]
    found = _models.find_fault(model, [row[position] for position in positions], positions)
    return None if found is None else Fault(found.position, found.allowed, f"the labels {found.cause}")


class AutomatonSize(NamedTuple):
    """What a layer computes at each position of each row."""

    states: int
    """The number of states. The layer keeps one message for each."""
    arcs: int
    """The number of weighted arcs into the states. Transitions with one target and one score are one arc."""
    gates: int
    """The number of additions that sum the messages of the states which share an arc."""


def automaton_size(crf: PatternCRF) -> AutomatonSize:
    """The size of the layer's patterns and rules together. Time grows with arcs plus gates, and memory with states."""
    circuit = _model(crf).circuit
    return AutomatonSize(circuit.num_states, len(circuit.arc_set), len(circuit.gates))


def to_graphviz(crf: PatternCRF, *, scores: bool = True) -> str:
    """The layer's automaton in the DOT language, with equivalent states merged.

    An automaton of more than 200 states or 1,000 edges is refused.

    Args:
        scores: Whether to show where each pattern longer than one label scores, or only what is allowed.
    """
    return _models.to_graphviz(_model(crf), scores)


class Recomputation(NamedTuple):
    """Rows of one batch that were computed again."""

    source: str
    """The computation that gave up on the rows: ``numba-float32``, ``numba-float64``, ``ring``, ``explicit_marginals``
    or ``nonnegative_map``."""
    rows: tuple[int, ...]
    """The indices of the rows in their batch."""


@contextmanager
def record_recomputations() -> Iterator[list[Recomputation]]:
    """Yield a list that gains a :class:`Recomputation` whenever rows are computed again in a safer way.

    It records the calls that this thread makes inside the ``with`` statement.
    """
    log: list[Recomputation] = []
    token = listeners.set((*listeners.get(), lambda source, rows: log.append(Recomputation(source, tuple(rows)))))
    try:
        yield log
    finally:
        listeners.reset(token)
