"""The automaton that reads the label of each frame, in which a label that repeats is no new token.

Its states are pairs of a state of the tokens' automaton and the last label, sorted by the former. So the runs of a
piece stay runs. A label's runs differ from them only in the states in which that label was also the last.
"""

from __future__ import annotations

import numpy as np
from numpy.typing import NDArray

from ..automaton import DEAD, EMPTY, NO_COLUMN, Automaton, ColumnSets
from ..rules import Cause, TooLargeError, number
from ..trie import Indices, ascending
from .runs import Lookup
from .tallies import Tallies
from .tokens import Tokens

MAX_STATES = 2_500_000
MAX_ITEMS = 6_000_000
"""The most arcs and gates that a step is expected to have. Each takes about 200 bytes at the first call."""


def check_step(automaton: Automaton) -> None:
    """Refuse an automaton whose circuit is expected to pass ``MAX_ITEMS``.

    The circuit is built at the first call, and counting its items would cost as much as that. A run takes about one
    item, and a sum over ``n`` states takes about ``log2(n) / 2`` gates, however many runs read it.
    """
    run_key, num_states = automaton.run_key, automaton.num_states
    first, live = run_key % num_states, automaton.run_target != DEAD
    length = np.diff(run_key, append=run_key[-1] - first[-1] + num_states)
    summed = ascending((length * num_states + first)[live & (length > 1)]) // num_states
    # frexp counts the binary digits exactly, where a logarithm could round differently on another computer.
    if int(live.sum()) + int((np.frexp(summed)[1] - 1).sum()) // 2 > MAX_ITEMS:
        raise TooLargeError(f"about {MAX_ITEMS:,} arcs and gates in one step", Cause.VOCABULARY)


def _repeats_matter(tokens: Tokens) -> NDArray[np.bool_]:
    """``[pieces]``: whether a second token of the piece can do anything that a repeat of the first does not."""
    runs = tokens.runs
    target, output, tally = Lookup(runs, len(tokens.closing)).follow(runs.piece, runs.target)
    differs = runs.piece[(target != runs.target) | (output != 0) | (tally != EMPTY)]
    return np.bincount(differs, minlength=tokens.label_piece.max() + 1) > 0


def label_pools(tokens: Tokens) -> Indices:
    """``[labels]``: the *pool* of each label. The pools are numbered from the smallest to the largest.

    Labels share a pool if they have one piece, and it makes no difference whether that repeats or comes anew. The rules
    then see only which pool each frame is in. So the labels of a pool can be summed, or maximised, first of all.
    """
    piece = tokens.label_piece
    alone = -1 - np.arange(len(piece), dtype=np.int64)
    pool, _ = number(np.where(_repeats_matter(tokens)[piece] | (tokens.twin_piece != 0), alone, piece).tolist())
    return np.argsort(np.argsort(np.bincount(pool), kind="stable")).astype(np.int64)[pool]


def frame_automaton(tokens: Tokens, labels: Indices, num_patterns: int) -> Automaton:
    """The automaton whose labels are some of the vocabulary's, and then the twins of those that have one.

    The columns are those of the labels, of the patterns, and of the tallies.
    """
    twinned = np.flatnonzero(tokens.twin_piece[labels])
    label_piece = np.append(tokens.label_piece[labels], tokens.twin_piece[labels[twinned]])
    runs, num_labels = tokens.runs.of(label_piece), len(label_piece)
    # A label and its twin are one label of the vocabulary, so neither can follow the other as a new token.
    partner = np.append(np.arange(len(labels), dtype=np.int64), twinned)
    partner[twinned] = np.arange(len(labels), num_labels, dtype=np.int64)
    # A pair is one integer. The start has the last label -1.
    entered, start = runs.target * (num_labels + 1) + runs.piece + 1, tokens.start * (num_labels + 1)
    pairs = ascending(np.append(entered, start))
    if (count := len(pairs)) > MAX_STATES:
        raise TooLargeError(f"{MAX_STATES:,} pairs of a state and the last label", Cause.VOCABULARY)
    token_state, state_label = pairs // (num_labels + 1), pairs % (num_labels + 1) - 1
    first, stop = np.searchsorted(token_state, [runs.first, runs.stop])
    runs = runs._replace(first=first, stop=stop, target=np.searchsorted(pairs, entered))

    # Cut the states of each label wherever a run or a repeat begins or ends, and look at the first state of each part.
    read = np.flatnonzero(state_label >= 0)
    repeats = np.append(state_label[read] * count + read, partner[state_label[read]] * count + read)
    cuts = [np.arange(num_labels + 1, dtype=np.int64) * count, repeats, repeats + 1]
    keys = ascending(*cuts, runs.piece * count + first, runs.piece * count + stop)[:-1]
    label, state = np.divmod(keys, count)
    target, output, tally = Lookup(runs, count).follow(label, state)
    stays, clashes = state_label[state] == label, state_label[state] == partner[label]
    target = np.where(stays, state, np.where(clashes, DEAD, target))
    output[stays | clashes] = tally[stays | clashes] = 0
    opens = (state == 0) | (np.diff([target, output, tally], prepend=0) != 0).any(0)

    outputs = [tuple(num_labels + pattern for pattern in patterns) for patterns in tokens.outputs]
    steps, run_set = _column_sets(num_labels + num_patterns, 1 + label[opens], output[opens], outputs)
    run_set = steps.extend(run_set, tally[opens], tokens.tallies, num_labels + num_patterns)
    closing = tokens.closing[token_state]
    ends, end_set = _column_sets(0, np.full_like(closing, EMPTY), closing.clip(min=0), outputs)
    end_set = ends.extend(end_set, tokens.closing_tally[token_state], tokens.tallies, num_labels + num_patterns)
    inside = np.diff(token_state, prepend=-1) == 0
    return Automaton(
        start=int(np.searchsorted(pairs, start)),
        state_label=state_label,
        closing=np.where(closing == DEAD, DEAD, end_set),
        live=np.ones(count, bool),
        gap_cost=np.append(np.where(inside, tokens.gap_cost.max() + 1, tokens.gap_cost[token_state]), 0),
        run_key=keys[opens],
        run_target=target[opens],
        run_set=np.where(target[opens] == DEAD, EMPTY, run_set),
        step_sets=steps.sets,
        end_sets=ends.sets,
    )


def _column_sets(
    num_single: int, base: Indices, output: Indices, outputs: list[tuple[int, ...]]
) -> tuple[Tallies, Indices]:
    """A tree of sets, and in it the index of each ``base`` set together with the columns of its ``output``.

    Set ``1 + c`` holds just column ``c``, for each of the first ``num_single`` columns. The bases are among those.
    """
    sets = {(EMPTY, column): 1 + column for column in range(num_single)}
    distinct, which = np.unique(base * len(outputs) + output, return_inverse=True)
    joined, given = np.divmod(distinct, len(outputs))
    for index in np.flatnonzero(given).tolist():
        for column in outputs[given[index]]:
            joined[index] = sets.setdefault((int(joined[index]), column), 1 + len(sets))
    parent, columns = np.array([(EMPTY, NO_COLUMN), *sets], np.int64).T
    return Tallies(ColumnSets(parent, columns)), joined[which]
