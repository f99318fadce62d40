"""The named tuples of arrays that the kernels work on. Inside a kernel their arrays are pointers."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from ...automaton import ROOT
from ...structure import NO_COLUMN, Structure
from ...words import START_SYMBOL

# The status of a row. A loss is forbidden if its tags are, and swamped if log Z is too large to take the score from.
DONE, OUT_OF_RANGE, INFEASIBLE, BROKEN, FORBIDDEN, SWAMPED = range(6)


class Tables(NamedTuple):
    """The circuit. Nodes are renumbered as *entries*: the arcs in order, the root, the nodes with END, the rest."""

    num_labels: int
    num_patterns: int
    num_states: int
    num_gates: int
    num_arcs: int
    num_closers: int
    """The root and the nodes with END."""
    num_entries: int
    most_arcs: int
    """Into one state."""
    gates: Any
    """Two slots per gate."""
    arc_start: Any
    arc_source: Any
    state_label: Any
    state_closer: Any
    tree: Any
    """Triples of entry, suffix and column, with suffixes first, and the closers last. The root is left out.

    The column is ``num_patterns`` for an entry that is no pattern.
    """
    forbidden: Any
    """By entry."""
    column_entry: Any
    first_step: Any
    """By column; see :attr:`Structure.fit`."""
    last_step: Any


class Trie(NamedTuple):
    """The automaton, for following gold tags."""

    initial: int
    child_start: Any
    symbol: Any
    link: Any
    column: Any
    forbidden: Any


def tables(structure: Structure) -> tuple[Tables, Trie]:
    """Use through ``structure.table``."""
    automaton, circuit = structure.automaton, structure.circuit
    nodes = np.arange(len(automaton))
    listed = np.concatenate([circuit.arc_node, [ROOT], nodes[automaton.closes]])
    node_of_entry = np.concatenate([listed, np.setdiff1d(nodes, listed)])
    entry = np.argsort(node_of_entry)
    column = np.where(structure.column == NO_COLUMN, structure.num_patterns, structure.column)
    order = np.argsort(automaton.closes, kind="stable")[1:]
    forbidden = (structure.violation != ROOT).astype(np.uint8)

    def flat(array: Any) -> Any:
        return np.ascontiguousarray(array, np.int32).reshape(-1)

    circuit_tables = Tables(
        num_labels=structure.num_labels,
        num_patterns=structure.num_patterns,
        num_states=circuit.num_states,
        num_gates=len(circuit.gates),
        num_arcs=len(circuit.arc_node),
        num_closers=len(listed) - len(circuit.arc_node),
        num_entries=len(nodes),
        most_arcs=int(np.diff(circuit.arc_start).max()),
        gates=flat(circuit.gates),
        arc_start=circuit.arc_start,  # A 32-bit loop counter would be widened at every use.
        arc_source=flat(circuit.arc_source),
        state_label=flat(circuit.state_label),
        state_closer=flat(entry[circuit.state_closing]),
        tree=flat(np.stack([entry[order], entry[automaton.link[order]], column[order]], 1)),
        forbidden=forbidden[node_of_entry],
        column_entry=flat(entry[automaton.node_of_word[: structure.num_patterns]]),
        first_step=flat(structure.fit[0]),
        last_step=flat(structure.fit[1]),
    )
    initial = int(np.argmax(automaton.symbol == START_SYMBOL))
    child_start = np.searchsorted(automaton.parent[1:], np.arange(len(nodes) + 1)) + 1
    arrays = map(flat, (child_start, automaton.symbol, automaton.link, structure.column))
    return circuit_tables, Trie._make((initial, *arrays, forbidden))


class Inputs(NamedTuple):
    """A batch, with its arrays flat. A *cell* is ``row * time + position``."""

    time: int
    num_columns: int
    potentials: Any
    weight: Any
    tags: Any
    """Empty unless this is a loss."""
    lengths: Any
    positions: Any
    """``[batch * time]``: the position of each step of each row."""


class Plan(NamedTuple):
    """Which rows to run, in groups of one per lane, and how their messages are kept."""

    num_rows: int
    rows: Any
    """Longest first, so that a group's rows are of similar length and its running lanes come first."""
    next_group: Any
    """A counter that the threads share."""
    segment: int
    """The steps that the tape holds. A longer row keeps a checkpoint per segment and recomputes the rest."""
    tape_stride: int
    """The vectors between two groups' tapes; 0 where a thread reuses one."""
    forward: bool
    """False if the tape is there from an earlier call."""


class Scratch(NamedTuple):
    """One thread's working memory: arrays of vectors, but for the first field and the last four."""

    wide: bool
    """Whether longer patterns have potentials, so that phi varies by step and lane."""
    tape: Any
    """``segment + 1`` rows, then the checkpoints. A row holds each state's message and the inverse of their sum."""
    values: Any
    """By slot."""
    adjoints: Any
    """By slot: the derivative of Z by the value, over Z."""
    pulled: Any
    """By state: the adjoint of the sum of its arcs."""
    columns: Any
    """By column: potentials on their way in, or marginals on their way out."""
    emissions: Any
    """By label."""
    weights: Any
    """By entry: phi at this step, if it varies."""
    flows: Any
    """By entry: the probability of passing through it."""
    counts: Any
    """By column."""
    lanes: Any
    """The few per-row quantities that ``step`` names."""
    shared: Any
    """By entry: the part of phi that comes from the weights."""
    totals: Any
    """By entry, in float64: room for computing ``shared``; then room for the terms of a choice."""
    cells: Any
    """By lane: the cell of the current step."""
    ends: Any
    """By lane: the row's length."""
