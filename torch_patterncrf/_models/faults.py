"""Where and why a model rules out a labelling. Only errors and debugging come here, so it is plain and slow."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from .._circuit import DEAD, NONE, describe_rules, rule_machine, window_rules
from .._language import (
    END_SYMBOL,
    START_SYMBOL,
    Acceptor,
    Alphabet,
    Label,
    Regex,
    Word,
    as_run,
    describe,
    describe_run,
    is_unanchored,
    num_real_labels,
)
from .labels import bans, forbidden_words, label_rules, rules_alone
from .model import LabelRules, Model


class Fault(NamedTuple):
    """Why a row of labels has probability 0."""

    position: int
    """The first position whose label is ruled out, or one past the last position if the row ends too early."""
    allowed: tuple[Label, ...]
    """The labels that could stand there."""
    cause: str
    """The rest of a sentence that begins "the labels", such as "break the grammar at position 3: ..."."""


def _first_word(words: Sequence[Word], labels: Sequence[int]) -> tuple[int, Word] | None:
    """The first step at which one of the words ends in the labels, and the longest word that ends there.

    Returns ``None`` if the labels hold none of the words.
    """
    symbols, known = (START_SYMBOL, *labels, END_SYMBOL), set(words)
    sizes = sorted(set(map(len, words)), reverse=True)
    for stop in range(2, len(symbols) + 1):
        for size in sizes:
            if size <= stop and (word := symbols[stop - size : stop]) in known:
                return min(stop - 2, len(labels) - 1), word
    return None


def _first_match(model: Model, regex: Regex, labels: Sequence[int]) -> int | None:
    """The step at which the expression's first match ends, or ``None`` if it has no match or is too large to tell."""
    alphabet, state = model.encoded.alphabet, 0
    try:
        if label_rules(model).open_ends:
            machine = window_rules(alphabet, {0: regex}, None, {})
        else:
            machine = rule_machine(alphabet, {0: regex}, [], [])
    except ValueError:  # To read on past a match can take more states than to forbid it.
        return None
    for step, label in enumerate(labels):
        move = state, machine.label_class[label]
        state = machine.target[move]
        if machine.output[move]:
            return step
    return len(labels) - 1 if machine.closing[state] else None


def _breaks(alphabet: Alphabet, grammar: Regex | Acceptor, labels: Sequence[int], ends: bool) -> bool:
    """Whether no row of the grammar begins with the labels or, if the row ``ends``, consists of them."""
    machine, state = rule_machine(alphabet, {}, [], [grammar]), 0
    for label in labels:
        if (state := machine.target[state, machine.label_class[label]]) == NONE:
            return True
    return ends and bool(machine.closing[state] == NONE)


def _blame(model: Model, labels: Sequence[int], ends: bool) -> str:
    """The words for an error that name what the labels break: one grammar, or else "the rules".

    The latter is for labels that several rules exclude together, and none alone. ``ends`` is as in :func:`_breaks`.
    """
    forbidden, grammars, _, open_ends = label_rules(model)
    if len(grammars) == 1 and not forbidden:
        return "the grammar"
    for grammar in () if open_ends else grammars:
        if _breaks(model.encoded.alphabet, grammar, labels, ends):
            return "the grammar" if len(grammars) == 1 else f"the grammar {describe_rules([grammar])}"
    return "the rules"


def find_fault(model: Model, labels: Sequence[int], positions: Sequence[int]) -> Fault | None:
    """The first thing that is wrong with a row, or ``None`` if the model allows the row.

    Args:
        labels: The label index at each step.
        positions: The position of each step, which is what the fault reports.
    """
    automaton, names = model.automaton, model.encoded.alphabet.labels
    state, step = automaton.start, 0
    while step < len(labels) and (following := automaton.run_target[automaton.runs(state, labels[step])]) != DEAD:
        state, step = int(following), step + 1
    if not labels or (step == len(labels) and automaton.closing[state] != DEAD):
        return None
    position = positions[step] if step < len(labels) else positions[-1] + 1
    open_to = automaton.run_target[automaton.runs(state, np.arange(len(names), dtype=np.int64))] != DEAD
    allowed = tuple(names[label] for label in np.flatnonzero(open_to))

    def fault(cause: str) -> Fault:
        return Fault(position, allowed, cause)

    # A grammar may be what failed at this step. Then a forbidden pattern further on must not get the blame.
    read = labels[: step + 1] if label_rules(model).grammars and step < len(labels) - 1 else labels
    whole = len(read) == len(labels)
    words = [word for word in forbidden_words(model) if whole or word[-1] != END_SYMBOL]
    if label_rules(model).open_ends:
        words = list(filter(is_unanchored, words))
    if (found := _first_word(words, read)) is not None:
        last, word = found
        name, first = describe(model.encoded.alphabet.decode(word)), positions[last + 1 - num_real_labels(word)]
        return fault(f"hold the forbidden pattern {name!r} from position {first} to position {positions[last]}")
    for regex in model.table(bans):
        end = _first_match(model, regex, labels) if isinstance(regex, Regex) else None
        if isinstance(regex, Regex) and end is not None and end < len(read):
            if run := describe_run(regex.text, forbidden=True):
                # The expression for a whole run takes in the label after it, unless the row ends first.
                is_past = (
                    as_run(regex.text) is not None
                    and _first_match(model, regex, [*labels[: end + 1], labels[end]]) == end
                )
                return fault(f"hold a forbidden {run:.200}, at position {positions[end - is_past]}")
            return fault(f"hold the forbidden pattern {regex!r:.200}, which ends at position {positions[end]}")
    listed = ", ".join(map(repr, allowed[:20])) if allowed else "no label"
    if len(allowed) > 20:
        listed += ", ..."
    rules = _blame(model, labels[: step + 1], ends=step == len(labels))
    if step == len(labels):
        return fault(f"break {rules}: they end after position {positions[-1]}, where {listed} must follow")
    return fault(f"break {rules} at position {position}: expected {listed}, got {names[labels[step]]!r}")


OPEN_ENDS_ADVICE = "If the rows are cut from longer ones, give the layer open_ends=True, which allows these tags"


def opened(model: Model) -> Model | None:
    """For advice in an error: a closed model's rules under open ends. It is ``None`` if there is no such model."""
    if not isinstance(model.rules, LabelRules) or model.rules.open_ends:
        return None
    try:
        return rules_alone(model, open_ends=True)
    except ValueError:  # It is too large.
        return None
