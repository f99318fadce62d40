"""The weights of the network's arcs at each step, from a batch's potentials."""

from __future__ import annotations

import math

import torch
from torch import Tensor

from ..._inputs import Batch, pack
from ..._runtime.derived import on_device
from ..._runtime.logspace import common_offset
from .layers import Network, SetTree, network

_CHUNK_ELEMENTS = 2**23
_MIN_CHUNK_STEPS = 8
_TAPE_ELEMENTS = 2**26


class Scores:
    """Differentiable log-weights, made a chunk of steps at a time so that none is as large as all the patterns'.

    Attributes:
        offset: ``[batch]``: what each row's label scores had in common, which was taken off them.
        closing: ``[batch, states]``: the score of ending in each state.
        shared: ``[batch, step sets]``: the part of their scores that comes from the weights.
        chunks: The steps, in ranges.
        fit_on_tape: If false, only each chunk's first messages are kept, and the rest are computed again.
    """

    def __init__(self, batch: Batch) -> None:
        self.network: Network = on_device(batch.circuit, network, batch.potentials)
        self.packing, potentials, weight, self.broken = pack(batch)
        rows, time, _ = potentials.shape
        self.fit_on_tape = rows * time * self.network.num_states <= _TAPE_ELEMENTS
        self.num_labels = num_labels = batch.circuit.num_labels
        self.num_columns = batch.circuit.num_columns

        labels = potentials[..., :num_labels]
        offset = common_offset(labels)
        self._labels = (labels - offset).transpose(0, 1)
        self.offset = offset.sum((1, 2))

        self.shared = self._set_scores(self.network.step_sets, weight)
        self._shared_arcs = self.shared.index_select(1, self.network.arc_set)
        self._longer = potentials[..., num_labels:].transpose(0, 1) if batch.is_wide() else None
        ends = self._set_scores(self.network.end_sets, weight)
        if self._longer is not None and time:
            step = (self.packing.lengths - 1).clamp(min=0)
            last = self._longer[step, torch.arange(rows, device=step.device)]
            ends = ends + self._set_scores(self.network.end_sets, last)
        self.closing = ends.index_select(1, self.network.state_closing).masked_fill(self.network.unfinished, -math.inf)

        elements = min(_CHUNK_ELEMENTS // max(rows, 1), time * self.num_columns // 2)
        size = max(elements // self.network.size, min(_MIN_CHUNK_STEPS, time // 8), 1)
        self.chunks = [range(start, min(start + size, time)) for start in range(0, time, size)]

    def _set_scores(self, tree: SetTree, scores: Tensor) -> Tensor:
        """``[..., sets]`` totals, from the scores of the last so many columns."""
        total = torch.nn.functional.pad(scores, (self.num_columns - scores.shape[-1], 1))[..., tree.column]
        for descendants, ancestors in reversed(tree.rounds):
            total = total.index_add(-1, descendants, total[..., ancestors])
        return total

    def initial(self) -> Tensor:
        """``[batch, states]``: the messages before the first step."""
        messages = torch.full_like(self.closing, -math.inf)
        messages[:, 0] = 0
        return messages

    def arcs(self, steps: range) -> Tensor:
        """``[steps, batch, arc terms]``, without the label's own potential."""
        if self._longer is None:
            return self._shared_arcs.expand(len(steps), -1, -1)
        varying = self._set_scores(self.network.step_sets, self._longer[steps.start : steps.stop])
        return varying[..., self.network.arc_set] + self._shared_arcs

    def states(self, steps: range) -> Tensor:
        """``[steps, batch, states]``: the potential of the label that leads into each state."""
        return self._labels[steps.start : steps.stop][..., self.network.state_label]

    def broken_to_nan(self, totals: Tensor) -> Tensor:
        """``[..., batch]`` totals with NaN in the rows that read NaN or ``+inf``."""
        return totals.masked_fill(self.broken, math.nan)
