"""The automaton over the tokens that spell given words, in any pieces and with any spacing."""

from __future__ import annotations

from bisect import bisect_right
from collections import defaultdict

import numpy as np

from ..._language import single_spaced
from ..automaton import DEAD
from ..trie import Indices
from .runs import Runs, joined_runs
from .tokens import Tokens


class Spellings:
    """Makes such automata for one vocabulary.

    Args:
        tokens: The automaton of the expressions. They see the spacing, so each spelling must pass through it.
    """

    def __init__(self, tokens: Tokens, pieces: tuple[str, ...], blank: int) -> None:
        self._tokens, self._count, self._blank = tokens, len(tokens.closing), blank
        self._labels: dict[str, list[int]] = defaultdict(list)
        for label, piece in enumerate(pieces):
            self._labels[single_spaced(piece)].append(label)
        self._longest = max(map(len, self._labels))
        self._starts = (tokens.runs.piece * self._count + tokens.runs.first).data

    def _fitting(self, line: str, place: int) -> list[tuple[int, int]]:
        """The labels that can follow so many characters of the line, each with the place that it leads to."""
        # After a space, a piece may spell that space again.
        starts = (place, place - 1) if line[place - 1] == " " else (place,)
        stretches = ((start, stop) for start in starts for stop in range(start + 1, start + self._longest + 1))
        return [
            (label, stop)
            for start, stop in stretches
            if stop <= len(line)
            for label in self._labels.get(line[start:stop], ())
        ]

    def of(self, text: str) -> tuple[Tokens, Indices] | None:
        """The automaton for a text's words and the labels that it reads, or ``None`` if no spelling is allowed.

        A state is a place in the words and a state of the expressions. The automaton scores only the patterns, and
        of the labels that spell nothing it has only the blank, as its first.
        """
        tokens, line = self._tokens, single_spaced(f" {text} ")
        states, index = [(1, tokens.start)], {(1, tokens.start): 0}
        labels, moves = {self._blank: 0}, []
        for source, (place, state) in enumerate(states):
            for label, stop in self._fitting(line, place):
                twin = tokens.twin_piece[label]
                for is_twin, piece in enumerate([tokens.label_piece[label], *([twin] if twin else [])]):
                    run = bisect_right(self._starts, piece * self._count + state) - 1
                    if run >= 0 and tokens.runs.piece[run] == piece and state < tokens.runs.stop[run]:
                        if (following := (stop, int(tokens.runs.target[run]))) not in index:
                            index[following] = len(states)
                            states.append(following)
                        own = 2 * labels.setdefault(label, len(labels)) + is_twin
                        moves.append((own, source, source + 1, index[following], tokens.runs.output[run], 0))
        place, state = np.array(states, np.int64).T
        closing = np.where(place >= len(line) - 1, tokens.closing[state], DEAD)
        if (closing == DEAD).all():
            return None
        numbers, zeros, used = np.arange(len(states), dtype=np.int64), 0 * place, np.array(list(labels), np.int64)
        piece = 2 * np.arange(len(used), dtype=np.int64)
        staying = Runs(zeros, numbers, numbers + 1, numbers, zeros, zeros)
        runs = joined_runs([staying, Runs(*np.array(moves, np.int64).reshape(-1, 6).T)])
        twins = np.where(tokens.twin_piece[used] != 0, piece + 1, 0)
        return Tokens(0, closing, zeros, np.append(zeros, 0), piece, twins, runs, tokens.outputs, tokens.tallies), used
