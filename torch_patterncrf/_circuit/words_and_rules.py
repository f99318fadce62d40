"""The automaton of words and rules together.

Its states are *pairs* of a state of the rules and a state of the words, each written as the one integer ``rule *
words.num_states + word``. They are sorted by that integer. So within one state of the rules the runs of the words stay
runs, and the circuit keeps its shared partial sums.
"""

from __future__ import annotations

import itertools
from bisect import bisect_right
from collections.abc import Iterable, Mapping, Sequence

import numpy as np
from numpy.typing import NDArray

from .._language import Word
from .automaton import DEAD, EMPTY, Automaton, ColumnSets
from .rules import Machine
from .trie import Indices, ascending
from .words import word_automaton

MAX_STATES = 1_000_000
MAX_TRANSITIONS = 20_000_000
_SAMPLED_SYMBOLS = 400_000
_CHUNK = 2**20
"""The most transitions that the search follows in one array operation."""


class ProductTooLargeError(ValueError):
    """The automaton of words and rules would be too large. The message is the limit that was passed."""


def _follow(words: Automaton, rules: Machine, pairs: Indices, labels: Indices) -> tuple[Indices, Indices]:
    """Read labels from pairs; the two arrays are broadcast.

    Returns:
        The pair that each transition enters, or ``DEAD``; and a key for the columns that it scores, which is
        ``set of the words * len(rules.outputs) + output of the rules``.
    """
    rule, word = np.divmod(pairs, words.num_states)
    run, move = words.runs(word, labels), (rule, rules.label_class[labels])
    rule, word = rules.target[move].astype(np.int64), words.run_target[run]
    following = np.where((rule == DEAD) | (word == DEAD), DEAD, rule * words.num_states + word)
    return following, words.run_set[run] * len(rules.outputs) + rules.output[move]


def _seeds(words: Automaton, rules: Machine) -> list[int]:
    """Some pairs that the start leads to, with at most one for each state of the rules.

    A search from the start alone would take a round of array operations for each unit of a long count.
    """
    count, width = rules.target.shape
    # The first transition into each state. The last item is what the index DEAD finds.
    entering = np.full(count + 1, rules.target.size, np.int32)
    entering[rules.target.ravel()[::-1]] = np.arange(rules.target.size, dtype=np.int32)[::-1]
    label_of_class = dict(zip(rules.label_class.tolist(), itertools.count()))
    word_of, run_key = {0: words.start}, words.run_key.data
    for rule, transition in enumerate(entering[1:-1].tolist(), 1):
        source, read = divmod(transition, width)
        if source in word_of and read in label_of_class:
            run = bisect_right(run_key, label_of_class[read] * words.num_states + word_of[source]) - 1
            if (word := int(words.run_target[run])) != DEAD:
                word_of[rule] = word
    return [rule * words.num_states + word for rule, word in word_of.items()]


def _reachable(words: Automaton, rules: Machine) -> Indices:
    """``[pairs]``, ascending: the pairs that some labels lead to from the start."""
    labels = np.arange(len(rules.label_class), dtype=np.int64)
    found = _seeds(words, rules)
    seen, done = {DEAD, *found}, 0
    while done < len(found):
        pairs = np.array(found[done : done + max(1, _CHUNK // len(labels))], np.int64)
        fresh = set(ascending(_follow(words, rules, pairs[:, None], labels)[0]).tolist()) - seen
        found += fresh
        seen |= fresh
        done += len(pairs)
        if len(found) > MAX_STATES or len(found) * len(labels) > MAX_TRANSITIONS:
            raise ProductTooLargeError(f"{MAX_STATES:,} states, and {MAX_TRANSITIONS:,} for states times labels")
    return np.sort(np.array(found, np.int64))


def refuse_early(scored: Mapping[int, Word], forbidden: Sequence[Word], rules: Machine) -> None:
    """Raise if a sample of very many words already makes too large a product, since compiling them all is slow.

    With fewer scored words the same rows are allowed, and no more of them are told apart. So there are no more pairs.
    """
    stride = sum(map(len, scored.values())) // _SAMPLED_SYMBOLS
    if stride >= 4 and sum(map(len, forbidden)) <= _SAMPLED_SYMBOLS:
        labels = len(rules.label_class)
        sample = {column: word for column, word in scored.items() if column < labels or column % stride == 0}
        _reachable(word_automaton(sample, forbidden), rules)


def _can_end(words: Automaton, rules: Machine, pairs: Indices, ends: NDArray[np.bool_]) -> NDArray[np.bool_]:
    """``[pairs]``: whether some labels, or none, lead from the pair to one in which a row may end, as ``ends`` says."""
    edges = []
    for label in range(len(rules.label_class)):
        following = _follow(words, rules, pairs, np.array(label, np.int64))[0]
        source = np.flatnonzero(following != DEAD)
        edges.append(np.searchsorted(pairs, following[source]) * len(pairs) + source)
    target, source = np.divmod(np.sort(np.concatenate(edges)), len(pairs))
    # Search backwards from the pairs that end. The transitions into each pair lie between two bounds.
    bounds, useful = np.searchsorted(target, np.arange(len(pairs) + 1, dtype=np.int64)).tolist(), ends.copy()
    waiting = ascending(target[ends[target] & ~ends[source]]).tolist()
    while waiting:
        state = waiting.pop()
        earlier = source[bounds[state] : bounds[state + 1]]
        waiting += earlier[~useful[earlier]].tolist()
        useful[earlier] = True
    return useful


def _joined(sets: ColumnSets, rules: Machine, keys: Indices, columns: Iterable[int]) -> tuple[ColumnSets, Indices]:
    """Extend the words' sets of columns by the columns of the rules.

    Args:
        sets: The words' sets, which keep their indices.
        keys: The unions that are needed, each of a set of the words and an output of the rules as in :func:`_follow`.
        columns: The rules' columns. Each gets a set of its own, whether or not a key needs it.

    Returns:
        The extended sets, and the index among them of each key's union.
    """
    added = {(EMPTY, column): len(sets.parent) + index for index, column in enumerate(columns)}
    distinct, which = np.unique(keys, return_inverse=True)
    joined, output = np.divmod(distinct, len(rules.outputs))
    for index in np.flatnonzero(output).tolist():
        for column in rules.outputs[output[index]]:
            joined[index] = added.setdefault((int(joined[index]), column), len(sets.parent) + len(added))
    parent, column = np.array(list(added), np.int64).reshape(-1, 2).T
    return ColumnSets(np.append(sets.parent, parent), np.append(sets.column, column)), joined[which]


def product(words: Automaton, rules: Machine, step_columns: list[int], end_columns: list[int]) -> Automaton:
    """The automaton that allows what both the words and the rules allow, and scores the columns of both.

    Apart from the start, it has only states that some allowed row passes through.

    Args:
        step_columns: The rules' columns that can score before the end of a row.
        end_columns: The rules' columns that score only at the end. Each column of either list gets a set, because its
            score is read even if the other rules leave it no match.
    """
    pairs = _reachable(words, rules)
    rule, word = np.divmod(pairs, words.num_states)
    ends = (rules.closing[rule] != DEAD) & (words.closing[word] != DEAD)
    # The rules alone have no dead ends, so the pairs can have one only if the words forbid something.
    if (words.run_target == DEAD).any() or (words.closing == DEAD).any():
        kept = _can_end(words, rules, pairs, ends) | (pairs == words.start)
        pairs, rule, word, ends = pairs[kept], rule[kept], word[kept], ends[kept]

    runs, state_label = [], words.state_label[word]
    for label in range(len(rules.label_class)):
        following, key = _follow(words, rules, pairs, np.array(label, np.int64))
        target = np.searchsorted(pairs, following).clip(max=len(pairs) - 1)
        exists = pairs[target] == following
        target, key = np.where(exists, target, DEAD), np.where(exists, key, EMPTY)
        # A run begins wherever the target or the set changes. Neither is ever -2, so one begins at state 0.
        first = np.flatnonzero(np.diff(target, prepend=-2) | np.diff(key, prepend=-2))
        runs.append(np.stack([label * len(pairs) + first, target[first], key[first]]))
    run_key, run_target, key = np.concatenate(runs, 1)
    step_sets, run_set = _joined(words.step_sets, rules, key, step_columns)
    key = np.where(ends, words.closing[word] * len(rules.outputs) + rules.closing[rule], EMPTY)
    end_sets, closing = _joined(words.end_sets, rules, key, end_columns)

    # A gap between two states of the rules is the cheapest. Any other costs one more than the cheapest of the words'
    # gaps that it spans.
    between = np.minimum.reduceat(np.append(words.gap_cost, 0), word + 1)[:-1]
    return Automaton(
        start=int(np.searchsorted(pairs, words.start)),
        state_label=state_label,
        closing=np.where(ends, closing, DEAD),
        live=np.ones(len(pairs), bool),
        gap_cost=np.pad(np.where(np.diff(rule) == 0, 1 + between, 0), 1),
        run_key=run_key,
        run_target=run_target,
        run_set=run_set,
        step_sets=step_sets,
        end_sets=end_sets,
        state_context=None if words.state_context is None else words.state_context[word],
    )
