"""Lets the token that ends a word say that a space comes next.

In a vocabulary of word pieces, thousands begin with a space. Each of those completes whatever word came before it, so
10,000 scored words would need a transition for each word and each such piece. Instead every piece gets a *twin*, which
is the piece followed by a *promise* that the next character is a space. Reading the promise scores the word, and leads
to one of a few states from which only a space can follow. No other state reads a space, but for the start. So a text is
still read in exactly one way.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from ..automaton import DEAD
from ..rules import number
from .characters import Characters
from .runs import Runs, joined_runs

_WORTH_TWINS = 100_000
"""The number of transitions that twins must save."""
_FEWEST_OPENERS = 8

Spelling = tuple[int, ...]


def needs_twins(characters: Characters, pieces: Sequence[str], has_words: bool) -> bool:
    """Whether twins would save much. Without words, only the spaces at which a pattern matches count."""
    if (space := characters.classes.get(" ")) is None:
        return False
    openers = {tuple(map(characters.classes.__getitem__, piece)) for piece in pieces if piece.startswith(" ")}
    endings = int(((characters.runs.piece == space) & (has_words | (characters.runs.output != 0))).sum())
    return len(openers) >= _FEWEST_OPENERS and endings * len(openers) >= _WORTH_TWINS


def promise_of(characters: Characters) -> int:
    """The class that stands for the promise."""
    return max(characters.classes.values()) + 1


def with_promises(characters: Characters) -> Characters:
    """The automaton that reads a promise before each space but one that opens the text."""
    runs, count, space = characters.runs, len(characters.closing), characters.classes[" "]
    runs = runs.take(runs.piece < promise_of(characters))
    # A match that only the space would have shown belongs to the token with the promise. The rest stay with the space.
    pairs = list(zip(characters.late_matches, characters.matches, strict=True))
    listed = [*pairs, *(((), late) for late, _ in pairs), *(((), inside) for _, inside in pairs)]
    numbers, firsts = number(listed)
    same, early, kept = numbers.astype(np.int64).reshape(3, -1)

    spaces, others = runs.take(runs.piece == space), runs.take(runs.piece != space)
    waiting, entered = np.unique(spaces.target * len(firsts) + kept[spaces.output], return_inverse=True)
    (target, output), start = np.divmod(waiting, len(firsts)), count + len(waiting)
    states, opening = np.arange(count, start, dtype=np.int64), runs.take(runs.first <= characters.start)
    opening = opening.take(opening.stop > characters.start)
    parts = [
        others._replace(output=same[others.output]),
        spaces._replace(
            piece=0 * entered + promise_of(characters), target=count + entered, output=early[spaces.output]
        ),
        Runs(0 * states + space, states, states + 1, target, output, 0 * states),
        opening._replace(
            first=0 * opening.first + start, stop=0 * opening.stop + start + 1, output=same[opening.output]
        ),
    ]
    return characters._replace(
        start=start,
        closing=np.concatenate(
            [closing := np.append(same, DEAD)[characters.closing], 0 * states + DEAD, closing[[characters.start]]]
        ),
        closing_tally=np.concatenate(
            [characters.closing_tally, 0 * states, characters.closing_tally[[characters.start]]]
        ),
        gap_cost=np.concatenate(
            [characters.gap_cost[:-1], (states > count) * (1 + characters.gap_cost[target]), [0, 0]]
        ),
        runs=joined_runs(parts).merged(),
        matches=[listed[first][1] for first in firsts],
        late_matches=[listed[first][0] for first in firsts],
        num_promised=len(waiting) + 1,
    )


def promising(spelling: Spelling, space: int, promise: int) -> Spelling:
    """The classes of a piece, with a promise before each space but one that opens it."""
    return spelling[:1] + tuple(
        each for read in spelling[1:] for each in ((promise, read) if read == space else (read,))
    )
