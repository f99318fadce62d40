"""The automaton that reads a text token by token, and gives the patterns that end within each.

A piece takes a range of states to one target exactly where its first character does. So its runs are those of that
character, with each target moved on by the rest of the piece. The cost follows the runs, and not states times pieces.
"""

from __future__ import annotations

import itertools
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..._language import TextRules
from ..automaton import DEAD
from ..rules import ITEMS_PER_WORK, Budget, Cause, TooLargeError, describe_rules, limited, number
from ..trie import Indices, ascending, spread
from .characters import Characters, character_automaton, refuse_unmatched, spelling_hint

MAX_RUNS = 5_000_000


class Runs(NamedTuple):
    """Ranges of states that a piece takes to one target with one output, sorted. Elsewhere it cannot follow."""

    piece: Indices
    first: Indices
    stop: Indices
    target: Indices
    output: Indices

    def take(self, chosen: Indices | NDArray[np.bool_]) -> Runs:
        return Runs(*(column[chosen] for column in self))

    def of(self, pieces: Indices) -> Runs:
        """The runs of some pieces, which may repeat. In the result, piece ``i`` is ``pieces[i]``."""
        start, stop = np.searchsorted(self.piece, [pieces, pieces + 1])
        check_runs(int((stop - start).sum()))
        owner, run = spread(start, stop)
        return self.take(run)._replace(piece=owner)

    def merged(self) -> Runs:
        """The same transitions without empty ranges, and with neighbours joined where they do the same."""
        runs = self.take((self.first < self.stop) & (self.target != DEAD))
        opens = np.ones(len(runs.piece) + 1, bool)
        opens[1:-1] = (
            np.diff(runs.piece) | np.diff(runs.target) | np.diff(runs.output) | (runs.first[1:] - runs.stop[:-1])
        )
        return runs.take(opens[:-1])._replace(stop=runs.stop[opens[1:]])

    def follow(self, pieces: Indices, states: Indices, num_states: int) -> tuple[Indices, Indices]:
        """The target, or ``DEAD``, and the output of reading each piece in each state."""
        # A run of no states goes first, so that every search finds one.
        starts, stops = (np.append(0, self.piece * num_states + bound) for bound in (self.first, self.stop))
        keys = pieces * num_states + states
        run = np.searchsorted(starts, keys, side="right") - 1
        run[keys >= stops[run]] = 0
        return np.append(DEAD, self.target)[run], np.append(0, self.output)[run]


def check_runs(count: int) -> None:
    """Refuse an automaton that would have this many runs."""
    if count > MAX_RUNS:
        raise TooLargeError(
            f"{MAX_RUNS:,} transitions that differ from those of a neighbouring state", Cause.VOCABULARY
        )


class Tokens(NamedTuple):
    """A deterministic automaton over the labels as tokens. Labels that it treats alike share one *piece* here."""

    start: int
    closing: Indices
    """``[states]``: the output if the text ends in the state, or ``DEAD`` if it may not."""
    gap_cost: Indices
    """``[states + 1]``: as in ``Automaton``."""
    label_piece: Indices
    """``[labels]``. The blank has the empty piece, which leaves every state as it is."""
    runs: Runs
    outputs: list[tuple[int, ...]]
    """Lists of patterns, of which the first is empty. One is listed twice if it also counts for the token before."""


class _Found(NamedTuple):
    """The patterns that a piece has found."""

    late: frozenset[int] = frozenset()
    """Those that ended at the last character of the token before, as only this piece's first character has shown."""
    inside: frozenset[int] = frozenset()
    """Those that end within the piece."""


def token_automaton(rules: TextRules) -> Tokens:
    """Compile the rules, or raise a ``ValueError`` that says why they cannot be."""
    with limited([*rules.grammars, *rules.forbidden, *rules.patterns]):
        budget = Budget()
        characters = character_automaton(rules, budget)
        spelled = [tuple(map(characters.classes.__getitem__, piece)) for piece in rules.pieces]
        pieces = sorted(set(spelled), key=lambda piece: (len(piece), piece))  # The blank makes the first one empty.
        runs, found = _spell(characters, pieces, budget)
        index = {piece: position for position, piece in enumerate(pieces)}
        tokens = _count_once(characters, runs, found, np.array([index[piece] for piece in spelled], np.int64))
        # If each character is a piece of its own, every text can be spelled.
        if {read for piece in pieces for read in piece} != {piece[0] for piece in pieces if len(piece) == 1}:
            tokens = _reachable(tokens, budget)
    if (tokens.closing == DEAD).all():
        also = " and the forbidden expressions allow" if rules.forbidden else ""
        choice = ". A text must match every grammar of a list; join alternatives with |" if rules.grammars[1:] else ""
        raise ValueError(
            f"the grammar {describe_rules(rules.grammars)} matches no text that this vocabulary can spell{also}"
            f"{spelling_hint(rules, rules.grammars) or choice}"
        )
    if not rules.grammars:
        given = np.unique(np.append(tokens.runs.output, tokens.closing.clip(min=0))).tolist()
        refuse_unmatched(rules, {pattern for output in given for pattern in tokens.outputs[output]})
    return _with_equal_pieces_joined(tokens)


def _spell(characters: Characters, pieces: list[tuple[int, ...]], budget: Budget) -> tuple[Runs, list[_Found]]:
    """The runs of the pieces but the empty one, and what their outputs stand for. Pieces share their prefixes' work."""
    automaton, count = characters.automaton, characters.automaton.num_states
    read, first = np.divmod(automaton.run_key, count)
    stop = np.append(automaton.run_key[1:], (read[-1] + 1) * count) - read * count
    single = Runs(read, first, stop, automaton.run_target, automaton.run_set).merged()
    found = [_Found(*map(frozenset, pair)) for pair in zip(characters.late_matches, characters.matches, strict=True)]
    numbers = {matches: output for output, matches in enumerate(found)}

    def extended(output: int, by: int) -> int:
        matches = _Found(found[output].late, found[output].inside.union(*found[by]))
        if numbers.setdefault(matches, len(found)) == len(found):
            found.append(matches)
        return numbers[matches]

    finished, growing, length = [single.of(np.zeros(0, np.int64))], list(enumerate(pieces))[1:], 1
    runs, node = single, {piece[:1]: piece[0] for _, piece in growing}
    while growing:
        whole = np.array([(index, node[piece]) for index, piece in growing if len(piece) == length], np.int64)
        indices, nodes = whole.reshape(-1, 2).T
        own = runs.of(nodes)
        finished.append(own._replace(piece=indices[own.piece]))
        growing, length = [(index, piece) for index, piece in growing if len(piece) > length], length + 1
        prefixes = list(dict.fromkeys(piece[:length] for _, piece in growing))
        runs = runs.of(np.array([node[prefix[:-1]] for prefix in prefixes], np.int64))
        last = np.array([prefix[-1] for prefix in prefixes], np.int64)
        target, given = single.follow(last[runs.piece], runs.target, count)
        pairs, which = np.unique((runs.output * len(found) + given)[given != 0], return_inverse=True)
        budget.spend(length * len(growing) + 10 * len(pairs) + 4 * len(target) // ITEMS_PER_WORK)
        runs.output[given != 0] = np.array([*map(extended, *np.divmod(pairs, len(found)))], np.int64)[which]
        runs, node = runs._replace(target=target).merged(), {prefix: index for index, prefix in enumerate(prefixes)}
    return Runs(*map(np.concatenate, zip(*finished, strict=True))), found


def _count_once(characters: Characters, runs: Runs, found: list[_Found], label_piece: Indices) -> Tokens:
    """The automaton in which a pattern counts once for each token, with the runs of the empty piece added.

    A match that needs ``\\b`` or ``$`` shows only after its token, in which the pattern may have counted already. So a
    state also remembers which of the patterns that can be late have counted in the last token. Few states remember any.
    """
    automaton = characters.automaton
    ends = [found[output].inside if output != DEAD else frozenset[int]() for output in automaton.closing.tolist()]
    can_be_late = frozenset[int]().union(*ends, *(matches.late for matches in found))
    memory_of_output, firsts = number(matches.inside & can_be_late for matches in found)
    memories, old_states = [found[first].inside & can_be_late for first in firsts], np.arange(len(ends), dtype=np.int64)
    entered = runs.target * len(memories) + memory_of_output[runs.output]
    keys = ascending(old_states * len(memories), entered)
    old_state, memory = np.divmod(keys, len(memories))
    first, stop = np.searchsorted(old_state, [runs.first, runs.stop])

    # Where a late match meets a memory, the run is cut into single states.
    remembering = np.append(0, np.cumsum(memory != 0, dtype=np.int64))
    is_late = np.array([bool(matches.late) for matches in found], bool)
    is_cut = is_late[runs.output] & (remembering[stop] > remembering[first])
    check_runs(int(np.where(is_cut, stop - first, 1).sum()))
    run, first = spread(first, np.where(is_cut, stop, first + 1))
    pairs, which = np.unique(runs.output[run] * len(memories) + memory[first] * is_cut[run], return_inverse=True)
    outputs: dict[tuple[int, ...], int] = {(): 0}

    def counted(matches: _Found, known: int) -> int:
        return outputs.setdefault(tuple(sorted([*(matches.late - memories[known]), *matches.inside])), len(outputs))

    output = np.array(
        [counted(found[pair // len(memories)], pair % len(memories)) for pair in pairs.tolist()], np.int64
    )
    stop, target = np.where(is_cut[run], first + 1, stop[run]), np.searchsorted(keys, entered[run])
    states = np.arange(len(keys), dtype=np.int64)
    empty = Runs(np.zeros_like(states), states, states + 1, states, np.zeros_like(states))
    spelling = Runs(runs.piece[run], first, stop, target, output[which]).merged()
    closing = [counted(_Found(ends[state]), known) for state, known in zip(old_state, memory, strict=True)]
    return Tokens(
        start=int(np.searchsorted(old_state, automaton.start)),
        closing=np.where(automaton.closing[old_state] == DEAD, DEAD, np.array(closing, np.int64)),
        gap_cost=np.append(np.where(memory == 0, automaton.gap_cost[old_state], automaton.gap_cost.max() + 1), 0),
        label_piece=label_piece,
        runs=Runs(*map(np.append, empty, spelling)),
        outputs=list(outputs),
    )


def _reachable(tokens: Tokens, budget: Budget) -> Tokens:
    """The automaton without the states that no tokens lead to, such as one in the middle of a piece."""
    reached, waiting = np.arange(len(tokens.closing), dtype=np.int64) == tokens.start, tokens.runs
    waiting = waiting.take(waiting.piece != 0)
    while True:
        budget.spend(50 + (len(reached) + len(waiting.piece)) // ITEMS_PER_WORK)
        before = np.append(0, np.cumsum(reached, dtype=np.int64))
        taken = before[waiting.stop] > before[waiting.first]
        if reached[waiting.target[taken]].all():
            break
        reached[waiting.target[taken]] = True
        waiting = waiting.take(~reached[waiting.target])
    piece, first, stop, target, output = tokens.runs
    return tokens._replace(
        start=int(before[tokens.start]),
        closing=tokens.closing[reached],
        gap_cost=tokens.gap_cost[np.append(reached, True)],
        runs=Runs(piece, before[first], before[stop], before[target], output).merged(),
    )


def _with_equal_pieces_joined(tokens: Tokens) -> Tokens:
    """The automaton with one piece for all that have the same runs."""
    runs, table = tokens.runs, np.stack(tokens.runs[1:], axis=1)
    bounds = np.searchsorted(runs.piece, np.arange(tokens.label_piece.max() + 2, dtype=np.int64)).tolist()
    joined, firsts = number(table[start:stop].tobytes() for start, stop in itertools.pairwise(bounds))
    return tokens._replace(
        label_piece=joined[tokens.label_piece].astype(np.int64), runs=runs.of(firsts.astype(np.int64))
    )
