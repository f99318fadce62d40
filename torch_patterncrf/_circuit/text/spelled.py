"""The automata over characters for a lexicon, for hot words and for n-gram models.

Each treats all white space alike, and a stretch of it as one space. The one that ``counts`` also counts the words.
"""

from __future__ import annotations

import math
from collections.abc import Iterable

import numpy as np

from ..._language import Measures
from ..automaton import DEAD, EMPTY
from ..trie import Indices, depths
from .characters import Characters
from .contexts import OTHER, Context, Step, check_states
from .runs import Runs, check_runs, inherited_runs
from .tallies import Ledger

_SPACE, _REST = range(2)
"""The classes of white space, and of the characters that the automaton does not name."""
_NOWHERE = 0
"""The state that is the ancestor of all others, and the move that it makes on every class, which leads nowhere."""


class _Builder:
    """An automaton in which a state lists only the moves in which it differs from its parent."""

    def __init__(self, characters: str, named: Iterable[str]) -> None:
        own = {char: number for number, char in enumerate(sorted(set(named).intersection(characters) - {" "}), 2)}
        self.classes = {char: _SPACE if char.isspace() else own.get(char, _REST) for char in characters}
        self.num_classes = len(own) + 2
        self._parent, self.closing = [_NOWHERE], [DEAD]
        self._move_of = dict.fromkeys(range(self.num_classes), _NOWHERE)
        self._moves = [(_NOWHERE, _SPACE, DEAD, EMPTY)]

    def state(self, parent: int = _NOWHERE, closing: int = DEAD) -> int:
        check_states(len(self._parent))
        self._parent.append(parent)
        self.closing.append(closing)
        return len(self._parent) - 1

    def parent(self, state: int) -> int:
        return self._parent[state]

    def move(self, source: int, read: int, target: int, tally: int = EMPTY) -> None:
        check_runs(len(self._moves))
        self._move_of[source * self.num_classes + read] = len(self._moves)
        self._moves.append((source, read, target, tally))

    def own_target(self, source: int, read: int) -> int | None:
        move = self._move_of.get(source * self.num_classes + read)
        return None if move is None else self._moves[move][2]

    def _inherited(self, state: int, read: int) -> int:
        while (move := self._move_of.get(state * self.num_classes + read)) is None:
            state = self._parent[state]
        return move

    def target(self, state: int, read: int) -> int:
        """Where the state's own move leads, or else that of its nearest ancestor."""
        return self._moves[self._inherited(state, read)][2]

    def finish(self, start: int) -> Characters:
        """The automaton, without the states that are only parents."""
        source, reads, target, tally = np.array(self._moves, np.int64).T
        replaced = np.array([self._inherited(self._parent[state], read) for state, read, *_ in self._moves], np.int64)
        parent = np.array(self._parent, np.int64)
        order = _similar_together(parent, source[1:], reads[1:], target[1:])
        rank = np.argsort(order)
        moves = np.argsort(rank[source], kind="stable")
        replaced = np.argsort(moves)[replaced[moves]]
        found = inherited_runs(rank[parent[order]], rank[source[moves]], reads[moves], replaced, self.num_classes)

        place, move = found.place[rank], moves[found.move]
        runs = Runs(found.reads, found.first, found.stop, np.append(place, DEAD)[target[move]], 0 * move, tally[move])
        kept = np.zeros(len(parent), bool)
        kept[place[target[1:]]] = kept[place[start]] = True
        runs, renumbered = runs.merged().among(kept)
        closing = np.array(self.closing, np.int64)[np.argsort(place)][kept]
        return Characters(
            start=int(renumbered[place[start]]),
            closing=closing.clip(max=0),
            closing_tally=closing.clip(min=0),
            gap_cost=found.gap_cost[np.append(kept, True)],
            runs=runs,
            classes=self.classes,
        )


def _similar_together(parent: Indices, source: Indices, reads: Indices, target: Indices) -> Indices:
    """An order of the states by depth, and then by the characters just before and after them.

    A label's move from a parent holds for all its descendants, except those that have their own and those in which the
    label repeats. If these exceptions stand together, the circuit needs far fewer gates to leave them out.
    """
    states = np.arange(len(parent), dtype=np.int64)
    before, earlier, after, later = np.full_like(states, -1), states.copy(), np.full_like(states, -1), states.copy()
    before[target], earlier[target], after[source], later[source] = reads, source, reads, target
    order: Indices = np.lexsort([after[later], before[earlier], after, before, depths(parent)])
    return order


def lexicon_automaton(words: set[str], characters: str, ledger: Ledger, counts: bool) -> Characters:
    """The smallest automaton that allows only these words."""
    builder, one_word = _Builder(characters, "".join(words)), ledger.tally(Measures(words=int(counts)))
    between = builder.state(closing=EMPTY)
    builder.move(between, _SPACE, between)
    known: dict[tuple[tuple[int, int], ...], int] = {}
    # The words come in order. ``path`` has the moves so far of each prefix of the last. Once no later word can have a
    # prefix, it becomes a state, unless there is one with the same moves already (Daciuk and others, 2000).
    path: list[list[tuple[int, int]]] = [[]]
    last = ""
    for word in [*sorted(words), ""]:
        while not word.startswith(last):
            moves = tuple(path.pop())
            if moves not in known:
                known[moves] = state = builder.state(closing=one_word if moves[0][0] == _SPACE else DEAD)
                for read, target in moves:
                    builder.move(state, read, target, one_word if read == _SPACE else EMPTY)
            path[-1].append((builder.classes[last[-1]], known[moves]))
            last = last[:-1]
        if word:
            path += [*([] for _ in word[len(last) + 1 :]), [(_SPACE, between)]]
            last = word
    for read, target in path[0]:
        builder.move(between, read, target)
    return builder.finish(between)


def word_automaton(
    contexts: list[Context], start: int, characters: str, ledger: Ledger, counts: bool, penalises: bool
) -> Characters:
    """Spell out an automaton whose items are words.

    Each context has a state between two words, and a trie of its own words. A state's parent has read the same
    characters in a shorter context, or else is the state within an unknown word.

    Args:
        penalises: Whether to count unknown characters. Every character counts, and a known word takes its own back.
    """
    builder = _Builder(characters, "".join(contexts[0].steps) + "".join(w for own in contexts[1:] for w in own.steps))
    one_character = ledger.tally(Measures(unknown=int(penalises)))

    def end_word(state: int, word: str, step: Step) -> None:
        measures = Measures(step.log_prob, int(counts), -len(word) if penalises else 0)
        builder.move(state, _SPACE, between[step.context], ledger.tally(measures, step.hotwords))
        ending = measures._replace(log_prob=step.log_prob + contexts[step.context].ending)
        builder.closing[state] = ledger.tally(ending, step.hotwords)

    between: list[int] = []
    for context in contexts:
        parent = builder.state() if context.link is None else between[context.link]
        between.append(builder.state(parent, ledger.tally(Measures(context.ending))))
    for context, first in zip(contexts, between, strict=True):
        builder.move(first, _SPACE, first)
        if context.link is None:
            end_word(unknown := builder.parent(first), OTHER, context.steps[OTHER])
            for read in range(_REST, builder.num_classes):
                builder.move(unknown, read, unknown, one_character)
        for word, step in context.steps.items():
            state = first
            for read in map(builder.classes.__getitem__, word):
                if (following := builder.own_target(state, read)) is None:
                    parent = builder.target(builder.parent(state), read)
                    builder.move(
                        state, read, following := builder.state(parent, builder.closing[parent]), one_character
                    )
                state = following
            if word != OTHER:
                end_word(state, word, step)
    return builder.finish(between[start])


def character_model_automaton(
    contexts: list[Context], start: int, characters: str, ledger: Ledger, counts: bool
) -> Characters:
    """Spell out an automaton whose items are characters.

    The model sees a space only between two words. So white space leads to a state that has paid for one, and that takes
    it back if the text ends instead.
    """
    builder = _Builder(characters, contexts[0].steps)
    within: list[int] = []
    for context in contexts:
        parent = _NOWHERE if context.link is None else within[context.link]
        within.append(builder.state(parent, ledger.tally(Measures(context.ending, int(counts)))))

    def between_words(parent: int, ending: float) -> int:
        builder.move(state := builder.state(parent, ledger.tally(Measures(ending))), _SPACE, state)
        return state

    # Where the model rules a space out, it is the next word that is impossible.
    barred, space = builder.state(), " " if " " in contexts[0].steps else OTHER
    for read in range(_REST, builder.num_classes):
        builder.move(barred, read, within[0], ledger.tally(Measures(-math.inf)))
    for context, state in zip(contexts, within, strict=True):
        for item, step in context.steps.items():
            if item != " ":
                read = _REST if item == OTHER else builder.classes[item]
                builder.move(state, read, within[step.context], ledger.tally(Measures(step.log_prob)))
        owner = context
        while space not in owner.steps and owner.link is not None:
            owner = contexts[owner.link]
        if owner is context or (context.link is not None and context.ending != contexts[context.link].ending):
            step = owner.steps[space]
            parent, paid = (barred, 0.0) if step.log_prob == -math.inf else (within[step.context], step.log_prob)
            target = between_words(parent, context.ending - paid)
            builder.move(state, _SPACE, target, ledger.tally(Measures(paid, int(counts))))
    return builder.finish(between_words(within[start], contexts[start].ending))
