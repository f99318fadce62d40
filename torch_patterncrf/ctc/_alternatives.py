"""The best labellings of one row that differ in their words.

The backend gives the moves of all labellings up to some *regret*, which is how far a score falls short of the best. The
search extends prefixes along those, least regret first. A prefix's regret is that of its best completion, so whole
labellings come out in order. If the moves run out before enough texts are found, it starts again with more of them.
"""

from __future__ import annotations

import heapq
import itertools
import math
from collections import defaultdict
from collections.abc import Iterator, Sequence
from functools import cache
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .. import _queries
from .._backends import NearMoves
from .._circuit import Indices
from .._inputs import Batch

_FIRST_MOVES = 64
"""The moves to keep at each step in the first round, for each text that is wanted."""
_MOST_MOVES = 2**26
"""The most moves of all steps together. Each takes 16 bytes."""

Words = tuple[int, bool]
"""The words so far, as a node in the trie of the texts with single spaces, and whether a space follows them."""


class _Texts:
    """Numbers the prefixes of texts, so that two with the same words get the same number."""

    def __init__(self, pieces: Sequence[str]) -> None:
        self._pieces = pieces
        self._nodes: dict[tuple[int, bool, str], int] = {}

    def extended(self, words: Words, label: int) -> Words:
        node, spaced = words
        for char in self._pieces[label]:
            if not char.isspace():
                node = self._nodes.setdefault((node, spaced, char), len(self._nodes) + 1)
            spaced = char.isspace() and node != 0
        return node, spaced


def alternatives(
    pooled: Batch, members: Sequence[Indices], logits: NDArray[np.float64], pieces: Sequence[str], count: int
) -> list[Indices]:
    """The ``[frames]`` labels of the best labelling of each of the ``count`` best texts, or of all if there are fewer.

    Args:
        pooled: One feasible row of at least one frame, in float64 on the CPU and without a mask.
        members: For each label of its model, the labels of the vocabulary that it stands for.
        logits: ``[frames, labels]`` of the vocabulary, of which ``pooled`` has each pool's greatest.
    """
    circuit, time = pooled.circuit, len(logits)

    @cache
    def ranked(step: int, pool: int) -> list[tuple[float, int]]:
        """The labels of a pool that are possible at a step, best first, each after what it loses against the best."""
        scores = logits[step, members[pool]]
        order = np.argsort(-scores, kind="stable")[: np.count_nonzero(scores > -math.inf)]
        return list(zip((scores.max() - scores[order]).tolist(), members[pool][order].tolist(), strict=True))

    most, k = circuit.num_states * circuit.num_labels, _FIRST_MOVES * count
    while True:
        moves = _queries.near_moves(pooled, k := min(k, most, max(_FIRST_MOVES, _MOST_MOVES // time)))
        found = list(itertools.islice(_search(moves, circuit.state_label, ranked, pieces, count), count))
        if len(found) == count or moves.bound == math.inf:
            return found
        if (k + 1) * time > _MOST_MOVES:
            raise ValueError(
                f"{count:,} different texts of {time:,} frames need more than {_MOST_MOVES:,} moves to be kept, and "
                f"{len(found):,} were found within that; ask for fewer, or cut the recording"
            )
        k *= 4


def _search(moves: NearMoves, state_pool: Indices, ranked: Any, pieces: Sequence[str], count: int) -> Iterator[Indices]:
    """The best labelling of each text whose regret is within the bound of the moves, in order."""
    time, texts = len(moves.counts), _Texts(pieces)

    @cache
    def leaving(step: int) -> dict[int, list[tuple[float, int, int]]]:
        """For each state, the loss, the target and the pool of its moves at a step, with the least loss first."""
        order = np.argsort(moves.losses[step, : moves.counts[step]], kind="stable")
        losses, sources, targets = moves.losses[step, order], moves.sources[step, order], moves.targets[step, order]
        listed = defaultdict(list)
        listing = zip(losses.tolist(), targets.tolist(), state_pool[targets].tolist(), strict=True)
        for source, move in zip(sources.tolist(), listing, strict=True):
            listed[source].append(move)
        return listed

    # A prefix is (regret, steps, state, words, last label, the prefix before). The heap holds a prefix with one of its
    # moves and one label of that move's pool. Each brings in the next when it is taken, so few are ever pushed.
    heap: list[Any] = []
    serial = itertools.count()

    def offer(prefix: Any, move: int, member: int) -> None:
        regret, step, state = prefix[:3]
        if move < len(own := leaving(step)[state]) and member < len(labels := ranked(step, own[move][2])):
            regret += own[move][0] + labels[member][0]
            if regret <= moves.bound:  # Among equals, the longest prefix goes first.
                heapq.heappush(heap, (regret, -step, next(serial), prefix, move, member))

    offer((0.0, 0, 0, (0, False), -1, None), 0, 0)
    seen, finished = defaultdict[tuple[int, int, int, bool], set[int]](set), set()
    while heap:
        regret, _, _, before, move, member = heapq.heappop(heap)
        _, step, state, words, last, _ = before
        offer(before, move, member + 1)
        if member == 0:
            offer(before, move + 1, 0)
        _, target, pool = leaving(step)[state][move]
        label = ranked(step, pool)[member][1]
        words = words if label == last else texts.extended(words, label)
        # Prefixes that agree in all but their words have the same completions, so only the best few can matter.
        rivals = seen[step, target, label if pieces[label] else -1, words[1]]
        if words[0] in rivals or len(rivals) == count:
            continue
        rivals.add(words[0])
        prefix = regret, step + 1, target, words, label, before
        if step + 1 < time:
            offer(prefix, 0, 0)
        elif words[0] not in finished:
            finished.add(words[0])
            yield _labels(prefix)


def _labels(prefix: Any) -> Indices:
    labels = []
    while prefix[5] is not None:
        labels.append(prefix[4])
        prefix = prefix[5]
    return np.array(labels[::-1], np.int64)
