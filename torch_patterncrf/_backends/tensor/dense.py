"""A shortcut for small automata, such as a linear chain, when the potentials are not wide.

The arcs then have the same weights at every step, so a step is one product with a ``[states, states]`` matrix. Only
that product is taken in probabilities; the messages stay logarithms between steps. Underflow can therefore only take
less than the smallest normal number from each term of a sum, and does no harm unless a sum is itself that small.
"""

from __future__ import annotations

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..._circuit import DEAD, EMPTY, Circuit
from ..._inputs import Batch
from ..._runtime import finite_or_zero, has_values, on_device
from .layers import network
from .scores import Scores
from .sweep import TensorSweep

_MAX_OVERHEAD = 2
"""The shortcut is taken only if its matrix has at most this many times the elements of the network."""


def _pair_sets(circuit: Circuit) -> Any:
    """Return the ``[states, states]`` set that weighs the transition from one state to another, or ``DEAD``."""
    # The states whose messages each slot sums.
    members = [[state] for state in range(circuit.num_states)]
    for left, right in circuit.gates.tolist():
        members.append(members[left] + members[right])
    sizes = np.array(list(map(len, members)), np.int64)[circuit.arc_source]
    sources = [state for slot in circuit.arc_source.tolist() for state in members[slot]]
    sets = np.full((circuit.num_states, circuit.num_states), DEAD, np.int64)
    sets[sources, np.repeat(circuit.arc_target, sizes)] = np.repeat(circuit.arc_set, sizes)
    return sets


class DenseSweep(TensorSweep):
    """A sweep whose step is one matrix product. Its results may be used only if :meth:`is_exact` says so.

    The product is written as a multiplication and a sum, because ``matmul`` may drop digits under autocast or TF32.
    Every pair of states counts as an arc here.

    Args:
        sets: ``[states, states]``: what :func:`_pair_sets` built.
    """

    def __init__(self, scores: Scores, sets: Tensor) -> None:
        weights = scores.shared[:, sets].masked_fill(sets == DEAD, -math.inf)
        self._peaks = finite_or_zero(weights.amax(1))
        self._matrix = (weights - self._peaks[:, None]).exp()
        self._possible = weights > -math.inf
        # The [steps, batch, states] results of the products, by the first step of their chunk.
        self._sums: dict[int, Tensor] = {}
        super().__init__(scores)
        self._arc_set = sets.flatten().clamp(min=EMPTY)

    def _advance(self, steps: range, tape: Tensor, peaks: Tensor) -> None:
        """Fill a chunk's tape and peaks as the general sweep does, and keep the results of the products."""
        sums = self._sums[steps.start] = torch.empty_like(tape[1:])
        inputs = tape[:-1, :, :, None], tape[1:], self._scores.states(steps) + self._peaks, sums, peaks
        for before, after, state_scores, step_sums, peak in zip(*inputs, strict=True):
            fresh = torch.sum(self._matrix * before.exp(), 1, out=step_sums).log().add_(state_scores)
            self._normalise(fresh, peak, after)

    def is_exact(self) -> bool:
        """Whether every sum that should not be 0 is well clear of underflow. The answer waits for the device."""
        for steps, tape in self._tapes_backwards():
            sums = self._sums[steps.start]
            small = (sums < torch.finfo(sums.dtype).tiny * 1e10) & self._possible.any(1)
            step, row, state = small.nonzero().unbind(1)
            if (self._possible[row, :, state] & (tape[step, row] > -math.inf)).any():
                return False
        return True

    def _flow_back(self, steps: range, tape: Tensor, flow: Tensor) -> Tensor:
        """Add to ``flow`` as the general sweep does, and return each pair's ``[steps, batch, states ** 2]`` flow."""
        sums = self._sums[steps.start].clamp(min=torch.finfo(tape.dtype).tiny)
        shares = (self._matrix / sums[:, :, None]).mul_(tape[:-1, :, :, None].exp())
        states = flow[:, :, : self._network.num_states]
        inputs = shares.unbind(), states[:-1].unbind(), states[1:, :, None].unbind()
        for step_shares, before, after in reversed(list(zip(*inputs, strict=True))):
            before += step_shares.mul_(after).sum(2)
        return shares.flatten(2)


def best_sweep(batch: Batch) -> TensorSweep:
    """Run the forward pass: by matrix products where they apply and turn out exact, and otherwise over the network."""
    scores, states = Scores(batch), batch.circuit.num_states
    small = states**2 <= _MAX_OVERHEAD * batch.circuit.table(network).size
    if small and not batch.is_wide() and scores.fit_on_tape:
        sweep = DenseSweep(scores, on_device(batch.circuit, _pair_sets, batch.potentials))
        if not has_values(batch.potentials) or sweep.is_exact():
            return sweep
    return TensorSweep(scores)
