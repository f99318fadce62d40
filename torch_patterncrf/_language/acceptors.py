"""Automata over labels as users write them."""

from __future__ import annotations

from collections.abc import Hashable, Iterable, Mapping, Sequence
from typing import Any, TypeAlias

from .words import Label, as_python

State: TypeAlias = str | int
Arc: TypeAlias = tuple[State, Label, State]


class Acceptor:
    """An automaton that accepts the rows which some path of arcs spells, from ``start`` to a state in ``final``.

    It may be nondeterministic: a row counts once, however many paths spell it. Acceptors are equal if they have the
    same arcs, start and final states, in any order.

    Args:
        arcs: Triples ``(from, label, to)``. A state is any hashable value. Unless all are integers or strings, they
            are numbered in order of appearance.
        start: The state before the first label.
        final: The states in which a row may end.
    """

    __slots__ = ("__weakref__", "_arcs", "_final", "_start")

    def __init__(
        self, arcs: Iterable[tuple[Hashable, Label, Hashable]], start: Hashable, final: Iterable[Hashable]
    ) -> None:
        triples = [_as_arc(arc) for arc in _as_list("arcs", "triples (from, label, to)", arcs)]
        start, ends = _as_state(start), [_as_state(state) for state in _as_list("final", "states", final)]
        states = dict.fromkeys([start, *(state for arc in triples for state in arc[::2]), *ends])
        # JSON and pickles must be able to hold the states, so any others are replaced by numbers.
        plain = all(type(state) in (str, int) for state in states)
        name: dict[Hashable, Any] = {state: state if plain else number for number, state in enumerate(states)}
        self._arcs = tuple(dict.fromkeys((name[source], label, name[target]) for source, label, target in triples))
        self._start: State = name[start]
        self._final = tuple(dict.fromkeys(name[state] for state in ends))

    @property
    def arcs(self) -> tuple[Arc, ...]:
        """The distinct triples ``(from, label, to)``."""
        return self._arcs

    @property
    def start(self) -> State:
        """The state before the first label."""
        return self._start

    @property
    def final(self) -> tuple[State, ...]:
        """The states in which a row may end."""
        return self._final

    def _key(self) -> Hashable:
        """What equality and the hash compare, in which the order of the arcs and of the final states does not count."""
        return frozenset(self._arcs), self._start, frozenset(self._final)

    def __eq__(self, other: object) -> bool:
        return self._key() == other._key() if isinstance(other, Acceptor) else NotImplemented

    def __hash__(self) -> int:
        return hash(self._key())

    def __repr__(self) -> str:
        return f"Acceptor({_abridged(self._arcs)}, start={self._start!r}, final={_abridged(self._final)})"


def _as_list(name: str, what: str, values: Any) -> Iterable[Any]:
    """The argument ``name`` as an iterable, or a ``TypeError`` that says it must be a list of ``what``."""
    values = as_python(values)
    if isinstance(values, str | Mapping) or not isinstance(values, Iterable):
        raise TypeError(f"{name} must be a list of {what}, got {values!r:.100}")
    return values


def _as_state(state: Any) -> Hashable:
    """A state as a hashable Python value. A tensor's scalar is unwrapped, since it would be hashed by identity."""
    state = as_python(state)
    try:
        hash(state)
    except TypeError:
        raise TypeError(f"a state must be one hashable value, such as an integer or a string, got {state!r}") from None
    return state


def _as_arc(arc: Any) -> tuple[Hashable, Label, Hashable]:
    """An arc as a checked triple ``(from, label, to)`` of Python values."""
    arc = as_python(arc)
    if isinstance(arc, str) or not isinstance(arc, Sequence) or len(arc) != 3:
        raise ValueError(f"an arc must be a triple (from, label, to), got {arc!r}")
    label = as_python(arc[1])
    if isinstance(label, bool) or not isinstance(label, str | int):
        raise TypeError(f"an arc must read one label, a string or an integer, got {label!r} in {arc!r}")
    return _as_state(arc[0]), label, _as_state(arc[2])


def _abridged(values: Sequence[object], shown: int = 8) -> str:
    """The text of a list, with only its first ``shown`` values written out."""
    rest = f", ... {len(values) - shown:,} more" if len(values) > shown else ""
    return f"[{', '.join(map(repr, values[:shown]))}{rest}]"
