"""The machine of all the rules of a layer, and where a scored expression can end."""

from __future__ import annotations

import weakref
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from types import MappingProxyType
from typing import NamedTuple, TypeAlias

import numpy as np
from numpy.typing import NDArray

from ..._language.acceptors import Acceptor
from ..._language.expressions import Regex
from ..._language.names import names_of
from ..._language.words import Alphabet, Label
from .machine import MAX_WORK, NONE, Budget, Machine, Table, TooLargeError, can_reach
from .minimal import minimise
from .nfa import from_acceptor, from_regex
from .product import product
from .subsets import Role, determinise

Rule: TypeAlias = Regex | Acceptor

_WORK_PER_RULE = 500


class _Compiled(NamedTuple):
    """The machine of one rule in one role, over some labels."""

    labels: tuple[Label, ...]
    machine: Machine
    work: int
    """What it took to build. Each use is charged that again, so that the cache never changes what is refused."""


# A layer asks for a rule's machine several times: for its automaton, its fit, its errors and its divergences. A rule
# keeps at most one machine for each role, the budget has bounded each, and they are freed with the rule.
_compiled: weakref.WeakKeyDictionary[Rule, dict[Role, _Compiled]] = weakref.WeakKeyDictionary()


def rule_machine(
    alphabet: Alphabet,
    scored: Mapping[int, Regex],
    forbidden: Sequence[Regex],
    grammars: Sequence[Rule],
    watched: Mapping[int, Sequence[Rule]] = MappingProxyType({}),
) -> Machine:
    """The minimal machine of some rules. If they leave no row, it has one state and no transitions.

    Args:
        scored: The expression of each column. The column scores once at each step where a match ends.
        forbidden: Expressions that may match nowhere.
        grammars: Rules that the whole row must match.
        watched: For some columns, grammars that are not enforced. The column scores at the end of each row that
            breaks one of them.
    """
    budget, num_labels = Budget(), len(alphabet.labels)
    rules = [*grammars, *forbidden, *scored.values(), *(rule for group in watched.values() for rule in group)]

    def grammar(group: Sequence[Rule]) -> Machine:
        machines = [_single(alphabet, rule, Role.GRAMMAR, budget) for rule in group]
        return minimise(product(machines, num_labels, budget), budget)

    with _limited(rules):
        machines = [grammar(grammars)] if grammars else []
        if grammars and (machines[0].target == NONE).all():
            subject = "the grammars {} together accept" if len(grammars) > 1 else "the grammar {} accepts"
            raise ValueError(f"{subject.format(describe_rules(grammars))} no row of one label or more")
        if grammars and len(rules) == len(grammars):  # There are no other rules to multiply by.
            return machines[0]
        machines += [_single(alphabet, regex, Role.FORBIDDEN, budget) for regex in forbidden]
        for column, regex in scored.items():
            machines.append(_single(alphabet, regex, Role.SCORED, budget)._replace(outputs=[(), (column,)]))
        machines += [_watching(grammar(group), column) for column, group in watched.items()]
        return minimise(product(machines, num_labels, budget), budget)


def regex_fit(alphabet: Alphabet, regex: Regex) -> tuple[int, int | None, bool]:
    """Where a scored expression is read, as the three fields of a ``Fit``.

    Returns:
        The first step at which a match can end; the last such step, or ``None`` if there is no bound; and whether
        every match needs ``$``.
    """
    with _limited([regex]):
        _, target, output, closing, _ = _single(alphabet, regex, Role.SCORED, Budget())
    # The states from which one more label can end a match.
    ready = (output | closing[target]).max(axis=1) > 0
    return _shortest_path(target, ready), _longest_path(target, can_reach(target, ready)), not output.any()


def can_match(alphabet: Alphabet, forbidden: Regex) -> bool:
    """Whether a forbidden expression matches in any row at all. One that does not cannot be scored."""
    machine = _single(alphabet, forbidden, Role.FORBIDDEN, Budget())
    return bool((machine.target == NONE).any() or (machine.closing == NONE).any())


def _shortest_path(target: Table, goal: NDArray[np.bool_]) -> int:
    """The fewest labels that lead from state 0 to a state in ``goal``. The machine must refuse no label."""
    depth, queue = {0: 0}, [0]
    for state in queue:
        if goal[state]:
            break
        for following in target[state].tolist():
            if following not in depth:
                depth[following] = depth[state] + 1
                queue.append(following)
    return depth[state]


def _longest_path(target: Table, within: NDArray[np.bool_]) -> int | None:
    """The most labels on a path from state 0 through the states ``within``, or ``None`` if such a path can loop."""
    # A topological sort: a state is queued once all the transitions into it have been followed.
    waiting = np.bincount(target[within].ravel(), minlength=len(target)).tolist()
    if waiting[0]:
        return None
    depth, queue = {0: 0}, [0]
    for state in queue:
        for following in target[state].tolist():
            waiting[following] -= 1
            if not waiting[following] and within[following]:
                depth[following] = depth[state] + 1
                queue.append(following)
    return depth[state] if len(queue) == within.sum() else None


def _single(alphabet: Alphabet, rule: Rule, role: Role, budget: Budget) -> Machine:
    """The machine of one rule, from the cache if it is there."""
    by_role, before = _compiled.setdefault(rule, {}), budget.spent
    cached = by_role.get(role)
    if cached is not None and cached.labels == alphabet.labels:
        budget.spend(cached.work)
        return cached.machine
    try:
        machine = _compile(alphabet, rule, role, budget)
    except TooLargeError as error:
        if before > MAX_WORK // 2 and budget.spent > MAX_WORK:
            raise  # The earlier rules took most of the work, so the caller blames them all.
        raise _too_large([rule], error) from None
    by_role[role] = _Compiled(alphabet.labels, machine, budget.spent - before)
    return machine


def _compile(alphabet: Alphabet, rule: Rule, role: Role, budget: Budget) -> Machine:
    """Build the machine of one rule. A grammar matches whole rows, and the other roles search for matches anywhere."""
    budget.spend(_WORK_PER_RULE)
    if isinstance(rule, Acceptor):
        nfa = from_acceptor(alphabet, rule, budget)
    else:
        if role is not Role.GRAMMAR:
            rule._refuse_empty(role.value)
        nfa = from_regex(names_of(alphabet), rule, budget, search=role is not Role.GRAMMAR)
    machine = determinise(nfa, len(alphabet.labels), role)
    if role is Role.SCORED and not (machine.output.any() or machine.closing.any()):
        raise ValueError(f"the scored {describe_rules([rule])} can never match")
    # The product is minimised anyway, so doing it here too pays only if determinising has added states.
    return minimise(machine, budget) if len(machine.target) > len(nfa.reads) else machine


def _watching(grammar: Machine, column: int) -> Machine:
    """A machine that allows every row, and scores ``column`` at the end of those that the grammar does not accept."""
    target, closing = grammar.target, (grammar.closing == NONE).astype(np.int32)
    if (target == NONE).any():
        # One more state takes the rows that have broken the grammar, and never lets them go.
        target, closing = np.pad(target, ((0, 1), (0, 0)), constant_values=NONE), np.append(closing, np.int32(1))
        target[target == NONE] = len(target) - 1
    return Machine(grammar.label_class, target, np.zeros_like(target), closing, [(), (column,)])


@contextmanager
def _limited(rules: Sequence[Rule]) -> Iterator[None]:
    """Turn a ``TooLargeError`` into the ``ValueError`` for users, which names the rules."""
    try:
        yield
    except TooLargeError as error:
        raise _too_large(rules, error) from None


def _too_large(rules: Sequence[Rule], limit: TooLargeError) -> ValueError:
    return ValueError(
        f"the automaton of {describe_rules(rules)}{' together' * (len(rules) > 1)} is too large: the limit is {limit}. "
        "Use fewer rules or smaller counts; a gap of fixed length, as in 'A.{20}B', doubles the states with each label"
    )


def describe_rules(rules: Sequence[Rule], shown: int = 5, width: int = 200) -> str:
    """The first ``shown`` rules as text for an error, each cut to ``width`` characters."""
    texts = [text if len(text) <= width else text[:width] + "..." for text in map(repr, rules[:shown])]
    return ", ".join(texts) + (f" and {len(rules) - shown:,} more" if len(rules) > shown else "")
