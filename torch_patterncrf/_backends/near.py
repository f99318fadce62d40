"""The moves of the labellings that are nearly the best, for one row.

A labelling's *regret* is how far its score falls short of the best. Given each state's best score from here to the
row's end, the least regret of a labelling through any move is known at once. So a walk from left to right can keep the
``k`` moves of least regret at each step, and say up to which regret that loses nothing. This file has the plain NumPy
form, and ``compiled/kernels/near_job.py`` the compiled one.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from .._circuit import DEAD, Circuit
from .._inputs import Batch
from .dominance import Floats
from .trellis import gate_levels, set_scores


class NearMoves(NamedTuple):
    """At step ``t``, the first ``counts[t]`` items of each ``[time, k]`` array are moves. The first state is 0."""

    counts: Any
    sources: Any
    targets: Any
    losses: Any
    """What the move adds to a labelling's regret."""
    bound: float
    """Every labelling whose regret is below this has all its moves here."""


def _futures(circuit: Circuit, potentials: Floats, arc_scores: Floats, closings: Floats) -> Iterator[Floats]:
    """For each step in order, ``[states]``: the best score of entering the state there and going on to the end."""

    def before(step: int, later: Floats | None) -> Floats:
        slots = closings
        if later is not None:
            slots = np.full(circuit.num_slots, -math.inf)
            np.maximum.at(slots, circuit.arc_source, arc_scores + later[circuit.arc_target])
            for gates in reversed(circuit.table(gate_levels)):
                np.maximum.at(slots, circuit.gates[gates], slots[circuit.num_states + gates, None].repeat(2, 1))
        line: Floats = slots[: circuit.num_states] + potentials[step, circuit.state_label]
        return line

    # Keep only a checkpoint after each segment of steps, and compute the segment again when the walk gets there.
    time, size = len(potentials), math.isqrt(len(potentials))
    line, checkpoints = None, dict[int, Floats | None]()
    for step in reversed(range(time)):
        if (step + 1) % size == 0:
            checkpoints[step + 1] = line
        line = before(step, line)
    for start in range(0, time, size):
        line = checkpoints.get(start + size)
        yield from reversed([line := before(step, line) for step in reversed(range(start, min(start + size, time)))])


def near_moves(batch: Batch, k: int) -> NearMoves:
    """See ``Backend.near_moves``."""
    assert batch.weight is not None
    circuit, automaton, potentials = batch.circuit, batch.circuit.automaton, batch.potentials[0].numpy()
    steps, ends = (set_scores(circuit, batch.weight.numpy(), at_end) for at_end in (False, True))
    closings = np.append(ends, -math.inf)[circuit.state_closing]  # The last item is what the index DEAD finds.
    renumbered = np.full(automaton.num_states + 1, DEAD, np.int64)
    renumbered[circuit.automaton_state] = np.arange(circuit.num_states, dtype=np.int64)

    counts, (sources, targets) = np.zeros(len(potentials), np.int64), np.zeros((2, len(potentials), k), np.int32)
    losses, bound, labels = np.zeros(sources.shape), math.inf, np.arange(circuit.num_labels, dtype=np.int64)
    states, regrets = np.zeros(1, np.int64), np.zeros(1)
    for step, line in enumerate(_futures(circuit, potentials, steps[circuit.arc_set], closings)):
        runs = automaton.runs(circuit.automaton_state[states, None], labels)
        target = renumbered[automaton.run_target[runs]]
        worth = steps[automaton.run_set[runs]] + np.append(line, -math.inf)[target]
        source, label = np.nonzero(worth > -math.inf)
        loss = worth.max(1)[source] - worth[source, label]
        order = np.argsort(regret := regrets[source] + loss, kind="stable")
        bound, kept = min(bound, regret[order[k]]) if len(order) > k else bound, order[:k]
        counts[step] = count = len(kept)
        sources[step, :count], targets[step, :count] = states[source[kept]], target[source, label][kept]
        losses[step, :count] = loss[kept]
        states, first = np.unique(targets[step, :count], return_index=True)
        regrets = regret[kept[first]]
    return NearMoves(counts, sources, targets, losses, bound)
