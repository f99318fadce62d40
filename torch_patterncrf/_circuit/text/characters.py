"""The automaton that reads a text character by character, and gives the patterns that end at each.

The patterns and the forbidden expressions are searched for by one automaton, which is never written out in full: a
thousand names over thousands of characters have few moves that matter. The grammar is a small dense machine.
"""

from __future__ import annotations

import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..._language import Character, Condition, TextRule, TextRules, leaves, tree_of
from ..automaton import DEAD, NO_COLUMN, Automaton, ColumnSets
from ..rules import (
    NONE,
    Budget,
    Machine,
    Nfa,
    SparseMachine,
    TooLargeError,
    add_expressions,
    check_beginnings,
    check_length,
    describe_rules,
    determinise,
    in_full,
    minimise,
    number,
    side_by_side,
)
from ..trie import Indices, spread
from ..words_and_rules import ProductTooLargeError, product
from .conditions import Conditions
from .runs import Runs, inherited_runs


class Characters(NamedTuple):
    """A deterministic automaton whose pieces are classes of characters."""

    start: int
    closing: Indices
    """``[states]``: the output if the text ends in the state, or ``DEAD`` if it may not."""
    closing_tally: Indices
    """``[states]``: the tally if it does."""
    gap_cost: Indices
    """``[states + 1]``: as in ``Automaton``."""
    runs: Runs
    classes: dict[str, int]
    """The class of each character of the vocabulary."""
    matches: Sequence[tuple[int, ...]] = ((),)
    """For each output, the patterns whose match ends at the character that is read."""
    late_matches: Sequence[tuple[int, ...]] = ((),)
    """For each output, the patterns whose match ended at the character before, which was not yet known there."""
    num_promised: int = 0
    """In so many of the last states no late match can follow. See ``ahead.py``."""


def characters_of(rules: TextRules) -> str:
    """The characters of the vocabulary. One that spells nothing still needs a class, which no piece will read."""
    return "".join(sorted(set("".join(rules.pieces)))) or " "


def character_automaton(rules: TextRules) -> Characters:
    """Compile the expressions for the characters of their vocabulary."""
    characters, searched, budget = characters_of(rules), (*rules.patterns, *rules.forbidden), Budget()
    scored, count = len(rules.patterns), len(searched)
    fatal = {late + index for late in (0, count) for index in range(scored, count)}
    check_beginnings(tree_of(rule) for rule in rules.patterns)
    search = determinise(_nfa(searched, characters, budget, search=True), len(characters), fatal, dense=False)
    refuse_unmatched(rules, {output % count for outputs in search.outputs for output in outputs})
    for closing in np.unique(search.closing[search.closing != NONE]).tolist():
        if late := [output - count for output in search.outputs[closing] if output >= count]:
            raise ValueError(
                f"the scored {describe_rules([searched[late[0]]])} holds a '$', which also matches before a final "
                r"newline, and this vocabulary has one; write \Z instead, or compile it with re.MULTILINE"
            )

    grammar = _grammar(rules.grammars, characters, budget)
    char_class, firsts = number(zip(search.label_class.tolist(), grammar.label_class.tolist(), strict=True))
    automaton = _in_runs(search, search.label_class[firsts].astype(np.int64))
    if (grammar.target == NONE).any() or (grammar.closing == NONE).any():
        try:
            automaton = product(automaton, grammar._replace(label_class=grammar.label_class[firsts]), [], [])
        except ProductTooLargeError as limit:
            raise TooLargeError(str(limit)) from None
    read, first = np.divmod(automaton.run_key, automaton.num_states)
    stop = np.append(automaton.run_key[1:], (read[-1] + 1) * automaton.num_states) - read * automaton.num_states
    return Characters(
        automaton.start,
        automaton.closing,
        np.zeros_like(automaton.closing),
        automaton.gap_cost,
        Runs(read, first, stop, automaton.run_target, automaton.run_set, np.zeros_like(read)).merged(),
        dict(zip(characters, char_class.tolist(), strict=True)),
        [tuple(output for output in outputs if output < count) for outputs in search.outputs],
        [tuple(output - count for output in outputs if output >= count) for outputs in search.outputs],
    )


def refuse_unmatched(rules: TextRules, matched: set[int]) -> None:
    """Raise unless the indices of all the patterns are among those that can match."""
    if unmatched := [rule for index, rule in enumerate(rules.patterns) if index not in matched]:
        also = " and the forbidden expressions allow" if rules.forbidden else ""
        raise ValueError(
            f"the scored {describe_rules(unmatched)} can never match in a text that this vocabulary can spell{also}"
            f"{spelling_hint(rules, unmatched)}"
        )


def spelling_hint(rules: TextRules, expressions: Sequence[TextRule]) -> str:
    """The end of a message, which names the characters of the expressions that no label spells, if there are any."""
    written = {leaf.test for rule in expressions for leaf in leaves(tree_of(rule)) if isinstance(leaf, Character)}
    spelled = "".join(set("".join(rules.pieces)))

    def is_in(test: str | re.Pattern[str], characters: str) -> bool:
        return test in characters if isinstance(test, str) else test.search(characters) is not None

    if not (missing := [test for test in written if not is_in(test, spelled)]):
        return ""
    names = sorted(repr(test) for test in missing if isinstance(test, str))[:20]
    causes = [f"no label spells {', '.join(names)}"] if names else []
    if any(not isinstance(test, str) for test in missing):
        causes.append(r"a class such as [a-z] or \d holds no character that a label spells")
    in_other_case = any(is_in(test, spelled.swapcase()) for test in missing)
    return f"; {', and '.join(causes)}{' (mind the case)' if in_other_case else ''}"


def _nfa(expressions: Sequence[TextRule], characters: str, budget: Budget, search: bool) -> Nfa:
    """The nondeterministic automaton of some expressions. Its labels are the indices into ``characters``."""
    nfa, conditions = Nfa(budget, 2 * len(expressions), search), Conditions(characters)
    index = {char: position for position, char in enumerate(characters)}
    resolved: dict[Character | Condition, int] = {}

    def resolve(_: int, leaf: Character | Condition) -> int:
        if leaf not in resolved:
            resolved[leaf] = conditions.reads(leaf.test) if isinstance(leaf, Condition) else reading(leaf)
        return resolved[leaf]

    def reading(leaf: Character) -> int:
        if isinstance(leaf.test, str):
            return nfa.label_set(frozenset([index[leaf.test]] if leaf.test in index else []), False)
        found = leaf.test.findall(characters)
        budget.spend(len(characters) // 64 + len(found))
        return nfa.label_set(frozenset(map(index.__getitem__, found)), False)

    return conditions.settled(add_expressions(nfa, [tree_of(rule) for rule in expressions], resolve))


def _grammar(grammars: Sequence[TextRule], characters: str, budget: Budget) -> Machine:
    """The smallest machine that allows the texts which match all the grammars."""
    for grammar in grammars:
        check_length(tree_of(grammar), must_match=True)
    nfas = (_nfa([grammar], characters, budget, search=False) for grammar in grammars)
    machines = [in_full(determinise(nfa, len(characters)), budget) for nfa in nfas]
    return minimise(side_by_side(machines, len(characters), budget), budget)


def _in_runs(search: SparseMachine, classes: Indices) -> Automaton:
    """The search as an automaton whose label ``i`` is its class ``classes[i]``."""
    source, reads, replaced = np.array([search.source, search.reads, search.replaced], np.int64)
    found = inherited_runs(search.parent.astype(np.int64), source, reads, replaced, int(search.label_class.max()) + 1)
    count = len(search.parent)
    label, run = spread(*np.searchsorted(found.reads, [classes, classes + 1]))
    target, unused = search.target[found.move[run]], np.full(len(search.outputs), NO_COLUMN, np.int64)
    return Automaton(
        start=int(found.place[search.start]),
        state_label=np.zeros(count, np.int64),
        closing=search.closing[np.argsort(found.place)].astype(np.int64),
        live=np.ones(count, bool),
        gap_cost=found.gap_cost,
        run_key=label * count + found.first[run],
        run_target=np.where(target == NONE, DEAD, found.place[target]),
        run_set=search.output[found.move[run]].astype(np.int64),
        step_sets=ColumnSets(unused, unused),
        end_sets=ColumnSets(unused, unused),
    )
