"""A model's automaton as Graphviz text, for people to read."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Sequence

import numpy as np

from .._circuit import DEAD, EMPTY, NONE, Automaton, Budget, ColumnSets, Machine, TooLargeError, minimise
from .._language import Label, literal
from .model import Model

MAX_STATES = 200
MAX_EDGES = 1_000
MAX_TRANSITIONS = 500_000
"""The most states times labels, before equivalent states are merged."""

_WIDTH = 40
"""The most characters in which a pattern is shown."""
_LABELS_WIDTH = 12
"""The width at which an edge's labels wrap. It is narrow, as Graphviz leaves no room beside the text of a loop."""


def to_graphviz(model: Model, scores: bool) -> str:
    """DOT text of the smallest automaton that allows and scores as the model does.

    The columns of the single labels are left out, since every edge scores that of the label which it reads. Without
    ``scores``, so are all others.
    """
    if not scores and model.build_unscored is not None:
        model = model.build_unscored(model)
    patterns, machine = model.patterns, _merged(model)
    assert patterns is not None
    edges: defaultdict[tuple[int, int, int], list[int]] = defaultdict(list)
    targets, outputs = machine.target[:, machine.label_class], machine.output[:, machine.label_class]
    for source, label in np.argwhere(targets != NONE).tolist():
        edges[source, targets[source, label], outputs[source, label]].append(label)
    if len(targets) > MAX_STATES or len(edges) > MAX_EDGES:
        raise _too_large(
            f"it has {len(targets):,} states and {len(edges):,} edges, and the limit is {MAX_STATES} and {MAX_EDGES:,}"
        )

    def scored(output: int) -> list[str]:
        return [f"+{column}: {_abridged(patterns.describe(column))}" for column in machine.outputs[output]]

    lines = ["rankdir=LR", "node [shape=circle]", "start [shape=point]", "start -> 0"]
    for state, closing in enumerate(machine.closing.tolist()):
        lines.append(f"{state}" if closing == NONE else f"{state} [shape=doublecircle]")
        if closing != NONE and machine.outputs[closing]:
            lines.append(f"end{state} [shape=note, label={_quoted(scored(closing))}]")
            lines.append(f'{state} -> end{state} [style=dashed, label="$"]')
    for (source, target, output), labels in edges.items():
        read = _atom(patterns.labels, labels)
        colour = ", color=blue, fontcolor=blue" if machine.outputs[output] else ""
        lines.append(f"{source} -> {target} [label={_quoted(read + scored(output))}{colour}]")
    return "digraph {\n" + "".join(f"    {line};\n" for line in lines) + "}\n"


def _too_large(size: str) -> ValueError:
    return ValueError(
        f"the automaton is too large to draw: {size}. Pass scores=False, or draw a layer with fewer rules or "
        "smaller counts"
    )


def _merged(model: Model) -> Machine:
    """The model's automaton with equivalent states merged, or an error if it is too large for that."""
    # A chain of thousands of labels is refused before its automaton is built.
    if model.num_columns <= MAX_TRANSITIONS:
        automaton = model.automaton
        if automaton.num_states * model.num_labels <= MAX_TRANSITIONS:
            try:
                return minimise(_as_machine(automaton, model.num_labels), Budget())
            except TooLargeError as limit:
                raise _too_large(f"the limit is {limit}") from None
    raise _too_large(f"the limit is {MAX_TRANSITIONS:,} for the patterns, and for states times labels")


def _as_machine(automaton: Automaton, num_labels: int) -> Machine:
    """An automaton as a ``Machine`` that can be minimised. It has the reachable states, numbered breadth first."""
    labels = np.arange(num_labels, dtype=np.int64)
    runs = automaton.runs(np.arange(automaton.num_states, dtype=np.int64)[:, None], labels)
    targets = automaton.run_target[runs].tolist()
    states, number = [automaton.start], {DEAD: NONE, automaton.start: 0}
    for state in states:
        for target in targets[state]:
            if number.setdefault(target, len(states)) == len(states):
                states.append(target)
    outputs: dict[tuple[int, ...], int] = {(): 0}

    def numbered(sets: ColumnSets) -> list[int]:
        """For each set, the index in ``outputs`` of its columns, without those of the single labels."""
        columns: list[tuple[int, ...]] = [()]
        for parent, column in zip(sets.parent[1:].tolist(), sets.column[1:].tolist(), strict=True):
            columns.append(columns[parent] if column < len(labels) else tuple(sorted((*columns[parent], column))))
        return [outputs.setdefault(members, len(outputs)) for members in columns]

    closing = automaton.closing[states]
    ends = np.array(numbered(automaton.end_sets), np.int32)[np.where(closing == DEAD, EMPTY, closing)]
    return Machine(
        label_class=labels.astype(np.int32),
        target=np.array([[number[target] for target in targets[state]] for state in states], np.int32),
        output=np.array(numbered(automaton.step_sets), np.int32)[automaton.run_set[runs[states]]],
        closing=np.where(closing == DEAD, NONE, ends).astype(np.int32),
        outputs=list(outputs),
    )


def _atom(names: Sequence[Label], chosen: list[int]) -> list[str]:
    """The ``chosen`` labels as an expression writes them, such as ``a``, ``.`` or ``[^a b]``, in short lines."""
    others = sorted(set(range(len(names))).difference(chosen))
    if len(chosen) == 1:
        return [literal(names[chosen[0]])]
    if not others:
        return ["."]
    negated = len(chosen) > max(3, len(others))
    first, *rest = (literal(names[label]) for label in (others if negated else chosen))
    lines = ["[" + "^" * negated + first]
    for name in rest:
        if len(lines[-1] + name) < _LABELS_WIDTH:
            lines[-1] += f" {name}"
        else:
            lines.append(name)
    return [*lines[:-1], lines[-1] + "]"]


def _abridged(text: str) -> str:
    return text if len(text) <= _WIDTH else text[: _WIDTH - 3] + "..."


def _quoted(lines: list[str]) -> str:
    """Lines of text as one quoted label of Graphviz.

    Graphviz reads backslash escapes and HTML entities in a label and cannot show a control character, so all three are
    escaped.
    """
    shown = ("".join(char if char.isprintable() else ascii(char)[1:-1] for char in line) for line in lines)
    escaped = (line.replace("\\", "\\\\").replace('"', '\\"').replace("&", "&amp;") for line in shown)
    return '"' + "\\n".join(escaped) + '"'
