"""The machine of all the rules of a layer."""

from __future__ import annotations

import enum
import gc
import weakref
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from types import MappingProxyType
from typing import NamedTuple, TypeAlias

import numpy as np

from ..._language import Acceptor, Alphabet, Atom, Expression, Label, Regex, names_of, refuse_empty, tree_of
from .advice import advice_for
from .bounds import check_beginnings, check_length, foresee_bins
from .ends import Ends, column_ends
from .machine import MAX_WORK, NONE, Budget, Machine, TooLargeError
from .minimal import minimise
from .nfa import Nfa
from .product import product
from .subsets import determinise, in_full
from .thompson import add_expressions, from_acceptor, least_work

Rule: TypeAlias = Regex | Acceptor

_WORK_PER_RULE = 500


class Role(enum.Enum):
    """What a rule's match means: that a column scores, that the row is ruled out, or that the row is allowed."""

    SCORED = "scored"
    SCORED_INSIDE = "scored inside"
    """Scored in a row with open ends, where ``^`` and ``$`` never match."""
    FORBIDDEN = "forbidden"
    GRAMMAR = "grammar"


class _Compiled(NamedTuple):
    """The machine of one rule in one role, over some labels."""

    labels: tuple[Label, ...]
    machine: Machine
    work: int
    """What it took to build. Each use is charged that again, so that the cache never changes what is refused."""


# A layer asks for a rule's machine several times: for its automaton, its fit, its errors and its divergences. A rule
# keeps at most one machine for each role, the budget has bounded each, and they are freed with the rule.
_compiled: weakref.WeakKeyDictionary[Rule, dict[Role, _Compiled]] = weakref.WeakKeyDictionary()
# The same for several scored expressions together, which belong to the alphabet of their pattern set. ``None`` says
# that they were too large together.
_compiled_together: weakref.WeakKeyDictionary[Alphabet, dict[Role, tuple[tuple[Regex, ...], Machine | None]]]
_compiled_together = weakref.WeakKeyDictionary()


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

    with limited(rules):
        budget.foresee(_WORK_PER_RULE * (len(rules) - len(scored)))
        machines = [grammar(grammars)] if grammars else []
        if grammars and (machines[0].target == NONE).all():
            subject = "the grammars {} together accept" if len(grammars) > 1 else "the grammar {} accepts"
            raise ValueError(f"{subject.format(describe_rules(grammars))} no row of one label or more")
        if grammars and len(rules) == len(grammars):  # There are no other rules to multiply by.
            return machines[0]
        machines += [_single(alphabet, regex, Role.FORBIDDEN, budget) for regex in forbidden]
        machines += _scoring(alphabet, scored, budget)
        machines += [_watching(grammar(group), column) for column, group in watched.items()]
        return minimise(product(machines, num_labels, budget), budget)


def window_rules(
    alphabet: Alphabet, scored: Mapping[int, Regex], windows: Machine | None, watched: Mapping[int, Sequence[Rule]]
) -> Machine:
    """As :func:`rule_machine`, for open ends: no anchor matches, and ``windows`` says which rows are allowed."""
    budget, num_labels = Budget(), len(alphabet.labels)
    with limited([*scored.values(), *(rule for group in watched.values() for rule in group)]):
        machines = [windows] if windows else []
        machines += _scoring(alphabet, scored, budget, Role.SCORED_INSIDE)
        for column, group in watched.items():
            machines.append(_watching(rule_machine(alphabet, {}, [], group), column))
        return minimise(product(machines, num_labels, budget), budget)


def scored_ends(alphabet: Alphabet, scored: Mapping[int, Regex], open_ends: bool = False) -> dict[int, Ends]:
    """For the column of each scored expression, the steps at which it is read.

    With ``open_ends``, an expression that needs an anchor is never read, and is left out.
    """
    with limited(list(scored.values())):
        machines = _scoring(alphabet, scored, Budget(), Role.SCORED_INSIDE if open_ends else Role.SCORED)
    return {column: ends for machine in machines for column, ends in column_ends(machine).items()}


def can_match(alphabet: Alphabet, forbidden: Regex) -> bool:
    """Whether a forbidden expression matches in any row at all. One that does not cannot be scored."""
    machine = _single(alphabet, forbidden, Role.FORBIDDEN, Budget())
    return bool((machine.target == NONE).any() or (machine.closing == NONE).any())


def _scoring(
    alphabet: Alphabet, scored: Mapping[int, Regex], budget: Budget, role: Role = Role.SCORED
) -> list[Machine]:
    """Machines that between them give the column of each expression where its matches end.

    One machine for all is the cheapest to build, and has a budget of its own. If that is too large, each expression
    gets a machine, since those may shrink when they are minimised, and a grammar may cut their product down.
    """
    columns, expressions = list(scored), tuple(scored.values())
    if len(expressions) > 1:
        cached, together = _compiled_together.setdefault(alphabet, {}).get(role, ((), None))
        if cached != expressions:
            together = None
            with suppress(TooLargeError):
                foresee_bins(alphabet, expressions, Budget())
                check_beginnings(tree_of(regex) for regex in expressions)
                together = _compile(alphabet, expressions, role, Budget())
            _compiled_together[alphabet][role] = expressions, together
        if together is not None:
            return [_renamed(together, columns)]
        _foresee_each(expressions, budget)
    return [_renamed(_single(alphabet, regex, role, budget), [column]) for column, regex in scored.items()]


def _foresee_each(scored: Sequence[Regex], budget: Budget) -> None:
    """Refuse scored expressions at once if there are too many, or their counts are too large, for a machine each."""
    work = _WORK_PER_RULE * len(scored)
    budget.foresee(work)
    for regex in scored:
        own = least_work(tree_of(regex), search=True)
        with limited([regex]):  # One that is too large alone gets the blame.
            Budget().foresee(own)
        work += own
    budget.foresee(work)


def _renamed(machine: Machine, columns: list[int]) -> Machine:
    """The machine with ``columns[k]`` in place of its output ``k``."""
    return machine._replace(outputs=[tuple(sorted(columns[k] for k in given)) for given in machine.outputs])


def _single(alphabet: Alphabet, rule: Rule, role: Role, budget: Budget) -> Machine:
    """The machine of one rule, from the cache if it is there."""
    by_role, before = _compiled.setdefault(rule, {}), budget.spent
    cached = by_role.get(role)
    if cached is not None and cached.labels == alphabet.labels:
        budget.spend(cached.work)
        return cached.machine
    try:
        machine = _compile(alphabet, [rule], role, budget)
    except TooLargeError as error:
        if before > MAX_WORK // 2 and budget.spent > MAX_WORK:
            raise  # The earlier rules took most of the work, so the caller blames them all.
        raise _too_large([rule], error) from None
    by_role[role] = _Compiled(alphabet.labels, machine, budget.spent - before)
    return machine


def _compile(alphabet: Alphabet, rules: Sequence[Rule], role: Role, budget: Budget) -> Machine:
    """Build the machine of one rule, or of several scored expressions, whose outputs are then their indices.

    A grammar matches whole rows, and the other roles search for matches anywhere.
    """
    budget.spend(_WORK_PER_RULE)
    expressions = [rule for rule in rules if isinstance(rule, Regex)]
    if isinstance(rules[0], Acceptor):
        nfa = from_acceptor(alphabet, rules[0], budget)
    else:
        nfa = Nfa(budget, len(expressions), search=role is not Role.GRAMMAR)

        def resolve(index: int, atom: Atom) -> int:
            return nfa.label_set(names_of(alphabet).resolve(expressions[index].text, atom, budget.spend), atom.negated)

        for regex in expressions if nfa.search else ():
            refuse_empty(regex, "forbidden" if role is Role.FORBIDDEN else "scored")
        for regex in expressions:
            check_length(tree_of(regex), must_match=role is not Role.FORBIDDEN)
        add_expressions(nfa, [tree_of(regex) for regex in expressions], resolve)
        if role is Role.SCORED_INSIDE:
            nfa.drop_anchors()
    machine = in_full(determinise(nfa, len(alphabet.labels), fatal=[0] if role is Role.FORBIDDEN else []), budget)
    if role is Role.SCORED and (unmatched := set(range(len(rules))).difference(*machine.outputs)):
        raise ValueError(f"the scored {describe_rules([rules[min(unmatched)]])} can never match")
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
def limited(rules: Sequence[Expression | Acceptor]) -> Iterator[None]:
    """Turn a ``TooLargeError`` into the ``ValueError`` for users, which names the rules.

    The collector of cycles waits meanwhile. Compiling makes millions of containers and no cycles, so it would only
    search them again and again.
    """
    if collects := gc.isenabled():
        gc.disable()
    try:
        yield
    except TooLargeError as error:
        raise _too_large(rules, error) from None
    finally:
        if collects:
            gc.enable()


def _too_large(rules: Sequence[Expression | Acceptor], limit: TooLargeError) -> ValueError:
    return ValueError(
        f"the automaton of {describe_rules(rules)}{' together' * (len(rules) > 1)} is too large: the limit is {limit}. "
        f"{advice_for(rules, limit.cause)}"
    )


def describe_rules(rules: Sequence[Expression | Acceptor], shown: int = 5, width: int = 200) -> str:
    """The first ``shown`` rules as text for an error, each cut to ``width`` characters."""
    texts = [text if len(text) <= width else text[:width] + "..." for text in map(repr, rules[:shown])]
    return ", ".join(texts) + (f" and {len(rules) - shown:,} more" if len(rules) > shown else "")
