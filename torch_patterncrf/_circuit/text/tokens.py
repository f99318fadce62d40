"""The automaton that reads a text token by token, and gives the patterns that end within each.

A piece takes a range of states to one target exactly where its first character does. So its runs are those of that
character, with each target moved on by the rest of the piece. The cost follows the runs, and not states times pieces.
"""

from __future__ import annotations

import itertools
from typing import NamedTuple

import numpy as np

from ..._language import TextRules
from ..automaton import DEAD, ColumnSets
from ..rules import ITEMS_PER_WORK, Budget, describe_rules, number
from ..trie import Indices, ascending, spread
from .ahead import Spelling, promise_of, promising, with_promises
from .characters import Characters, refuse_unmatched, spelling_hint
from .runs import Lookup, Runs, check_runs
from .tallies import Tallies
from .words import Worded, limited_text


class Tokens(NamedTuple):
    """A deterministic automaton over the labels as tokens. Labels that it treats alike share one *piece* here."""

    start: int
    closing: Indices
    """``[states]``: the output if the text ends in the state, or ``DEAD`` if it may not."""
    closing_tally: Indices
    """``[states]``: the tally if it does."""
    gap_cost: Indices
    """``[states + 1]``: as in ``Automaton``."""
    label_piece: Indices
    """``[labels]``. The blank has the empty piece, 0, which leaves every state as it is."""
    twin_piece: Indices
    """``[labels]``: the piece of the label's twin, or 0 if it has none. See ``ahead.py``."""
    runs: Runs
    outputs: list[tuple[int, ...]]
    """Lists of patterns, of which the first is empty. One is listed twice if it also counts for the token before."""
    tallies: ColumnSets

    def matched(self) -> set[int]:
        """The patterns that some transition or some end scores."""
        given = ascending(self.runs.output, self.closing.clip(min=0)).tolist()
        return {pattern for output in given for pattern in self.outputs[output]}


class _Found(NamedTuple):
    """The patterns that a piece has found."""

    late: frozenset[int] = frozenset()
    """Those that ended at the last character of the token before, as only this piece's first character has shown."""
    inside: frozenset[int] = frozenset()
    """Those that end within the piece."""


def token_automaton(worded: Worded, rules: TextRules, twins: bool) -> Tokens:
    """Read the pieces with an automaton over characters, or raise a ``ValueError`` that says why that cannot be done.

    Args:
        twins: Whether each label that spells something gets a twin.
    """
    characters, tallies = worded.characters, Tallies(worded.tallies)
    spelled = [tuple(map(characters.classes.__getitem__, piece)) for piece in rules.pieces]
    twinned: list[Spelling] = [()] * len(spelled)
    with limited_text(rules):
        budget = Budget()
        if twins:
            promise = promise_of(characters)
            spelled = [promising(piece, characters.classes[" "], promise) for piece in spelled]
            characters, twinned = with_promises(characters), [piece and (*piece, promise) for piece in spelled]
        pieces = sorted({*spelled, *twinned}, key=lambda piece: (len(piece), piece))  # The first is empty.
        runs, found = _spell(characters, pieces, tallies, budget)
        index = {piece: position for position, piece in enumerate(pieces)}
        own, twin = (np.array([index[piece] for piece in listed], np.int64) for listed in (spelled, twinned))
        tokens = _count_once(characters, runs, found, own, twin, tallies.sets)
        # If each character is a piece of its own, every text can be spelled.
        if {read for piece in pieces for read in piece} != {piece[0] for piece in pieces if len(piece) == 1}:
            tokens = _reachable(tokens, budget)
    if (tokens.closing == DEAD).all():
        also = " and the forbidden expressions allow" if rules.forbidden else ""
        also += " from the words of the lexicon" if rules.words and rules.words.lexicon is not None else ""
        choice = ". A text must match every grammar of a list; join alternatives with |" if rules.grammars[1:] else ""
        raise ValueError(
            f"the grammar {describe_rules(rules.grammars)} matches no text that this vocabulary can spell{also}"
            f"{spelling_hint(rules, rules.grammars) or choice}"
        )
    if not rules.grammars and rules.words is None:
        refuse_unmatched(rules, tokens.matched())
    return _with_equal_pieces_joined(tokens)


def _spell(
    characters: Characters, pieces: list[Spelling], tallies: Tallies, budget: Budget
) -> tuple[Runs, list[_Found]]:
    """The runs of the pieces but the empty one, and what their outputs stand for. Pieces share their prefixes' work."""
    single, lookup = characters.runs, Lookup(characters.runs, len(characters.closing))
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
        target, given, tally = lookup.follow(last[runs.piece], runs.target)
        pairs, which = np.unique((runs.output * len(found) + given)[given != 0], return_inverse=True)
        budget.spend(length * len(growing) + 10 * len(pairs) + 4 * len(target) // ITEMS_PER_WORK)
        runs.output[given != 0] = np.array([*map(extended, *np.divmod(pairs, len(found)))], np.int64)[which]
        runs = runs._replace(target=target, tally=tallies.add(runs.tally, tally)).merged()
        node = {prefix: index for index, prefix in enumerate(prefixes)}
    return Runs(*map(np.concatenate, zip(*finished, strict=True))), found


def _count_once(
    automaton: Characters, runs: Runs, found: list[_Found], own: Indices, twin: Indices, tallies: ColumnSets
) -> Tokens:
    """The automaton in which a pattern counts once for each token, with the runs of the empty piece added.

    A match that needs ``\\b`` or ``$`` shows only after its token, in which the pattern may have counted already. So a
    state also remembers which of the patterns that can be late have counted in the last token. Few states remember any.
    """
    ends = (found[output].inside for output in ascending(automaton.closing.clip(min=0)).tolist())
    can_be_late, count = frozenset[int]().union(*ends, *(matches.late for matches in found)), len(automaton.closing)
    memory_of_output, firsts = number(matches.inside & can_be_late for matches in found)
    memories, old_states = [found[first].inside & can_be_late for first in firsts], np.arange(count, dtype=np.int64)
    entered = runs.target * len(memories) + memory_of_output[runs.output] * (
        runs.target < count - automaton.num_promised
    )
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
    empty = Runs(np.zeros_like(states), states, states + 1, states, *np.zeros((2, len(keys)), np.int64))
    spelling = Runs(runs.piece[run], first, stop, target, output[which], runs.tally[run]).merged()
    pairs, which = np.unique(automaton.closing[old_state].clip(min=0) * len(memories) + memory, return_inverse=True)
    closing = [counted(_Found(found[pair // len(memories)].inside), pair % len(memories)) for pair in pairs.tolist()]
    return Tokens(
        start=int(np.searchsorted(old_state, automaton.start)),
        closing=np.where(automaton.closing[old_state] == DEAD, DEAD, np.array(closing, np.int64)[which]),
        closing_tally=automaton.closing_tally[old_state],
        gap_cost=np.append(np.where(memory == 0, automaton.gap_cost[old_state], automaton.gap_cost.max() + 1), 0),
        label_piece=own,
        twin_piece=twin,
        runs=Runs(*map(np.append, empty, spelling)),
        outputs=list(outputs),
        tallies=tallies,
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
    runs, renumbered = tokens.runs.among(reached)
    return tokens._replace(
        start=int(renumbered[tokens.start]),
        closing=tokens.closing[reached],
        closing_tally=tokens.closing_tally[reached],
        gap_cost=tokens.gap_cost[np.append(reached, True)],
        runs=runs,
    )


def _with_equal_pieces_joined(tokens: Tokens) -> Tokens:
    """The automaton with one piece for all that have the same runs."""
    runs, table = tokens.runs, np.stack(tokens.runs[1:], axis=1)
    count = max(tokens.label_piece.max(), tokens.twin_piece.max()) + 1
    bounds = np.searchsorted(runs.piece, np.arange(count + 1, dtype=np.int64)).tolist()
    joined, firsts = number(table[start:stop].tobytes() for start, stop in itertools.pairwise(bounds))
    own, twin = joined[[tokens.label_piece, tokens.twin_piece]].astype(np.int64)
    return tokens._replace(label_piece=own, twin_piece=twin, runs=runs.of(firsts.astype(np.int64)))
