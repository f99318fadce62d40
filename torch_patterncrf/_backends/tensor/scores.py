"""The weights of the network's arcs at each step, from a batch's potentials."""

from __future__ import annotations

import math

import torch
from torch import Tensor

from ..._inputs import Batch, pack
from ..._runtime import common_offset, on_device
from .layers import Network, SetTree, network

_CHUNK_ELEMENTS = 2**23
"""The number of elements, over all rows and steps, that the tensors of one chunk aim to stay below."""
_MIN_CHUNK_STEPS = 8
"""The fewest steps in a full chunk, unless the rows are short. Each chunk has a fixed cost in launches."""
_TAPE_ELEMENTS = 2**26
"""The most messages that a sweep keeps. A larger batch is checkpointed."""


def _without_labels(batch: Batch, potentials: Tensor) -> Tensor:
    """Return wide potentials with the single labels' columns cut off if they are the first, and otherwise set to 0."""
    if (columns := batch.model.label_columns) is None:
        return potentials[..., batch.model.num_labels :]
    return potentials.index_fill(2, torch.tensor(columns, device=potentials.device), 0)


class Scores:
    """The log-weights that the network reads for one batch, ordered by step. They are differentiable.

    Those that change from step to step are made for one *chunk* of consecutive steps at a time. For all steps at once
    they could be larger than wide potentials.

    Attributes:
        network: The circuit's layers, on the batch's device.
        packing: The way from positions to steps and back.
        broken: ``[batch]``: whether the row reads NaN or ``+inf``. Those scores count as 0 here.
        offset: ``[batch]``: the total that was taken off the row's label potentials, which log Z must get back.
        closing: ``[batch, states]``: the score of ending in each state.
        shared: ``[batch, step sets]``: the part of each set's score that comes from the weights, at every step.
        chunks: The range of steps in each chunk.
        fit_on_tape: Whether the tape can hold the messages of all steps. If not, each chunk is a segment: only its
            first messages are kept, and the others are computed again when they are needed.
    """

    def __init__(self, batch: Batch) -> None:
        self.network: Network = on_device(batch.circuit, network, batch.potentials)
        self.packing, potentials, weight, self.broken = pack(batch)
        rows, time, _ = potentials.shape
        self.fit_on_tape = rows * time * self.network.num_states <= _TAPE_ELEMENTS
        self.num_labels = batch.circuit.num_labels
        self.num_columns = batch.circuit.num_columns

        labels = batch.of_labels(potentials)
        offset = common_offset(labels)
        self._labels = (labels - offset).transpose(0, 1)
        self.offset = offset.sum((1, 2))

        self.shared = self._set_scores(self.network.step_sets, weight)
        self._shared_arcs = self.shared.index_select(1, self.network.arc_set)
        self._longer = _without_labels(batch, potentials).transpose(0, 1) if batch.is_wide() else None
        ends = self._set_scores(self.network.end_sets, weight)
        if self._longer is not None and time:
            step = (self.packing.lengths - 1).clamp(min=0)
            last = self._longer[step, torch.arange(rows, device=step.device)]
            ends = ends + self._set_scores(self.network.end_sets, last)
        self.closing = ends.index_select(1, self.network.state_closing).masked_fill(self.network.unfinished, -math.inf)

        # For one row, a chunk's share of the limit, and at most half of what wide potentials would take.
        elements = min(_CHUNK_ELEMENTS // max(rows, 1), time * self.num_columns // 2)
        size = max(elements // self.network.size, min(_MIN_CHUNK_STEPS, time // 8), 1)
        self.chunks = [range(start, min(start + size, time)) for start in range(0, time, size)]

    def _set_scores(self, tree: SetTree, scores: Tensor) -> Tensor:
        """Return the ``[..., sets]`` total of each set, from the ``[..., n]`` scores of the last n columns.

        The columns before those count as 0.
        """
        total = torch.nn.functional.pad(scores, (self.num_columns - scores.shape[-1], 1))[..., tree.column]
        for descendants, ancestors in reversed(tree.rounds):
            total = total.index_add(-1, descendants, total[..., ancestors])
        return total

    def initial(self) -> Tensor:
        """Return the ``[batch, states]`` messages before the first step: 0 for the initial state, else ``-inf``."""
        messages = torch.full_like(self.closing, -math.inf)
        messages[:, 0] = 0
        return messages

    def arcs(self, steps: range) -> Tensor:
        """Return the ``[steps, batch, arc terms]`` scores of the arcs, without the potential of the label they read."""
        if self._longer is None:
            return self._shared_arcs.expand(len(steps), -1, -1)
        varying = self._set_scores(self.network.step_sets, self._longer[steps.start : steps.stop])
        return varying[..., self.network.arc_set] + self._shared_arcs

    def states(self, steps: range) -> Tensor:
        """Return, as ``[steps, batch, states]``, the potential of the label that leads into each state."""
        return self._labels[steps.start : steps.stop][..., self.network.state_label]

    def broken_to_nan(self, totals: Tensor) -> Tensor:
        """Return the ``[..., batch]`` totals with NaN in the rows that read NaN or ``+inf``."""
        return totals.masked_fill(self.broken, math.nan)
