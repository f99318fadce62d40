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

_STEPS_PER_RULE = 500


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
    """The minimal machine of some rules. If they leave no row, it has one state and no arcs.

    Args:
        scored: By column, an expression. The column is given once at each step where a match ends.
        forbidden: Expressions that may match nowhere.
        grammars: What the whole row must match.
        watched: By column, grammars that are not enforced. The column closes each row that breaks one of them.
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
        if len(rules) == len(grammars) > 0:
            return machines[0]
        machines += [_single(alphabet, regex, Role.FORBIDDEN, budget) for regex in forbidden]
        for column, regex in scored.items():
            machines.append(_single(alphabet, regex, Role.SCORED, budget)._replace(outputs=[(), (column,)]))
        machines += [_watching(grammar(group), column) for column, group in watched.items()]
        return minimise(product(machines, num_labels, budget), budget)


def regex_fit(alphabet: Alphabet, regex: Regex) -> tuple[int, int | None, bool]:
    """The first step at which a match can end, the last if there is one, and whether every match needs ``$``."""
    with _limited([regex]):
        _, target, output, closing, _ = _single(alphabet, regex, Role.SCORED, Budget())
    ready = (output | closing[target]).max(axis=1) > 0  # One more label can end a match.
    return _shortest_path(target, ready), _longest_path(target, can_reach(target, ready)), not output.any()


def can_match(alphabet: Alphabet, forbidden: Regex) -> bool:
    """Whether some row holds an expression, so that it could be scored."""
    machine = _single(alphabet, forbidden, Role.FORBIDDEN, Budget())
    return bool((machine.target == NONE).any() or (machine.closing == NONE).any())


def _shortest_path(target: Table, goal: NDArray[np.bool_]) -> int:
    """The fewest arcs from state 0 to a state in ``goal``, in a machine that allows every label everywhere."""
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
    """The most arcs on a path from state 0 that stays ``within``, or ``None`` if there is a loop."""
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
            raise  # The rules before it took most of the work.
        raise _too_large([rule], error) from None
    by_role[role] = _Compiled(alphabet.labels, machine, budget.spent - before)
    return machine


def _compile(alphabet: Alphabet, rule: Rule, role: Role, budget: Budget) -> Machine:
    budget.spend(_STEPS_PER_RULE)
    if isinstance(rule, Acceptor):
        nfa = from_acceptor(alphabet, rule, budget)
    else:
        if role is not Role.GRAMMAR:
            rule._refuse_empty(role.value)
        nfa = from_regex(names_of(alphabet), rule, budget, search=role is not Role.GRAMMAR)
    machine = determinise(nfa, len(alphabet.labels), role)
    if role is Role.SCORED and not (machine.output.any() or machine.closing.any()):
        raise ValueError(f"the scored {describe_rules([rule])} can never match")
    # The product is minimised anyway. To do it here as well pays only if the subsets multiplied.
    return minimise(machine, budget) if len(machine.target) > len(nfa.reads) else machine


def _watching(grammar: Machine, column: int) -> Machine:
    """Allows every row, and closes with ``column`` those that the grammar does not accept."""
    target, closing = grammar.target, (grammar.closing == NONE).astype(np.int32)
    if (target == NONE).any():
        target, closing = np.pad(target, ((0, 1), (0, 0)), constant_values=NONE), np.append(closing, np.int32(1))
        target[target == NONE] = len(target) - 1
    return Machine(grammar.label_class, target, np.zeros_like(target), closing, [(), (column,)])


@contextmanager
def _limited(rules: Sequence[Rule]) -> Iterator[None]:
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
    """For a message."""
    texts = [text if len(text) <= width else text[:width] + "..." for text in map(repr, rules[:shown])]
    return ", ".join(texts) + (f" and {len(rules) - shown:,} more" if len(rules) > shown else "")
