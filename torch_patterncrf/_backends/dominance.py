"""Finding the states of a stream that no later input can make the best again.

A state that only the start leads to can stay alive for ever, and so keep every step undecided. With open ends and
scores for run lengths, "still in the first run, whose length is unknown" is one. But whatever follows such a state can
also follow an ordinary long run, at a bounded difference in score. Once it has fallen further behind, it can be
dropped. This holds only while the potentials are narrow, which makes them the same on both paths.
"""

from __future__ import annotations

import math

import numpy as np
from numpy.typing import NDArray

from .._circuit import DEAD, Circuit, Indices, reachable

Floats = NDArray[np.float64]

_MOST_MOVES = 2**22
"""A circuit with more states times labels is not searched."""
_MOST_PAIRS = 500
"""Two paths that have not met after so many pairs of states are taken never to meet."""
_PAIRS_IN_ALL = 4000
"""A search stops once it has looked at this many pairs. The states that it has not come to stay alive."""


def _moves(circuit: Circuit) -> tuple[Indices, Indices]:
    """``[states, labels]``: the state that each label leads to, or ``DEAD``, and the step set that it scores."""
    automaton, labels = circuit.automaton, np.arange(circuit.num_labels, dtype=np.int64)
    renumbered = np.full(automaton.num_states + 1, DEAD, np.int64)  # The last item is what the index DEAD finds.
    renumbered[circuit.automaton_state] = np.arange(circuit.num_states, dtype=np.int64)
    runs = automaton.runs(circuit.automaton_state[:, None], labels)
    return renumbered[automaton.run_target[runs]], automaton.run_set[runs]


def _most_gained(pairs: list[tuple[int, int]], target: Indices, weight: Floats, closings: Floats) -> float:
    """The most that any labels score more after a state than after its rival, or infinity if no bound is found.

    Args:
        pairs: Holds just those two states. Each pair that they lead to is added.
    """
    index, edges, gains = {pairs[0]: 0}, [], []
    for source, (own, other) in enumerate(pairs):
        labels = np.flatnonzero(target[own] != DEAD) if own != other else np.zeros(0, np.int64)
        if (target[other, labels] == DEAD).any() or len(pairs) > _MOST_PAIRS:
            return math.inf
        for pair in zip(target[own, labels].tolist(), target[other, labels].tolist(), strict=True):
            if (pair := pair if pair[0] != pair[1] else (0, 0)) not in index:  # Paths that have met gain nothing more.
                index[pair] = len(pairs)
                pairs.append(pair)
            edges.append((source, index[pair]))
        gains += (weight[own, labels] - weight[other, labels]).tolist()
    # The row may end at any pair, or be cut off there without a closing.
    most = np.array([max(0, closings[a] - closings[b]) if closings[a] > -math.inf else 0 for a, b in pairs], float)
    sources, targets = np.array(edges, np.int64).reshape(-1, 2).T
    for _ in range(len(pairs) + 1):  # Bellman and Ford's method. It does not settle if a loop keeps gaining.
        before = most.copy()
        np.maximum.at(most, sources, np.array(gains) + before[targets])
        if np.array_equal(most, before):
            return float(most[0])
    return math.inf


def hopeless_states(circuit: Circuit, messages: Floats, set_scores: Floats, closings: Floats) -> list[int]:
    """Live states that the best one does not lead to, and that are too far behind ever to win.

    Each is compared with one rival: a state that the best one leads to, and in which a run of the same label stays.

    Args:
        set_scores: ``[step sets]``, from the weights.
        closings: ``[states]``, from the weights.
    """
    if circuit.num_states * circuit.num_labels > _MOST_MOVES:
        return []
    target, sets = circuit.table(_moves)
    weight = set_scores[sets]
    target = np.where(weight > -math.inf, target, DEAD)
    reached = reachable(target, int(messages.argmax()))
    # For each label, the first of those states that it leads back to.
    rivals = {circuit.state_label[s]: s for s in reversed(reached) if target[s, circuit.state_label[s]] == s}
    candidates = np.setdiff1d(np.flatnonzero(messages > -math.inf), reached)
    hopeless, budget = [], _PAIRS_IN_ALL
    for state in candidates[np.argsort(messages[candidates], kind="stable")].tolist():
        if budget > 0 and (rival := rivals.get(circuit.state_label[state])) is not None:
            if messages[rival] - messages[state] > _most_gained(pairs := [(state, rival)], target, weight, closings):
                hopeless.append(state)
            budget -= len(pairs)
    return hopeless
