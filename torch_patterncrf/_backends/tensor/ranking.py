"""The k best labellings, by running the network on lists of the k best scores. For k = 1 it is Viterbi's algorithm.

Each score in a list carries its *origin*, ``rank * states + state``: the score in the previous step's lists that it
extends. Following the origins back from the end spells out a labelling.
"""

from __future__ import annotations

import math

import torch
from torch import Tensor

from ..._inputs import Batch
from ..._language import IGNORE_INDEX
from ..._runtime import finite_or_zero
from .layers import Layer
from .scores import Scores


def _best(scores: Tensor, k: int) -> tuple[Tensor, Tensor]:
    """Return the k largest scores along dimension 1, in descending order, and their indices."""
    return scores.max(1, keepdim=True) if k == 1 else scores.topk(k, 1)


def _merge(layer: Layer, scores: Tensor, origins: Tensor, weights: Tensor | None = None) -> tuple[Tensor, Tensor]:
    """Run one layer: for each sum, keep the k best scores from the lists of its terms.

    Args:
        scores: ``[batch, k, slots]``: each slot's list.
        origins: ``[batch, k, slots]``: the origin of each of those scores.
        weights: ``[batch, terms]``: the log-weight of each term.

    Returns:
        The ``[batch, k, sums]`` scores and their origins.
    """
    rows, k, _ = scores.shape
    source = layer.source.expand(rows, k, -1)
    terms = scores.gather(2, source) if weights is None else scores.gather(2, source) + weights[:, None]
    kept, came_from = [], []
    for slab, slab_origins in zip(layer.split(terms), layer.split(origins.gather(2, source)), strict=True):
        best, index = _best(slab.flatten(1, 2), k)
        kept.append(best)
        came_from.append(slab_origins.flatten(1, 2).gather(1, index))
    return torch.cat(kept, 2), torch.cat(came_from, 2)


def best_labellings(batch: Batch, k: int) -> tuple[Tensor, Tensor]:
    """Return each row's ``k`` best labellings, best first, as ``[k, batch, time]``, and their ``[k, batch]`` scores.

    A labelling takes exactly one path through the circuit, so they are distinct. Past a row's last feasible labelling
    the labels are -100 and the score is ``-inf``. The scores of a row are all off by one constant, and are NaN if the
    row reads NaN or ``+inf``.
    """
    scores = Scores(batch)
    network, packing = scores.network, scores.packing
    (rows, time), num_states, device = packing.kept.shape, network.num_states, packing.kept.device
    # The lists need not be longer than the number of labellings. The results are padded to the wanted length.
    wanted, k = k, min(k, scores.num_labels ** min(time, 64))

    slots = batch.potentials.new_full((rows, k, network.num_slots), -math.inf)
    states = slots[..., :num_states]
    states[:, 0] = scores.initial()
    own_origins = torch.arange(k * num_states, dtype=torch.int32, device=device).view(k, num_states)
    origins = torch.nn.functional.pad(own_origins, (0, network.num_slots - num_states)).repeat(rows, 1, 1)
    history = []
    for steps in scores.chunks:
        for step, arc_scores, state_scores in zip(steps, scores.arcs(steps), scores.states(steps), strict=True):
            for layer in network.gates:
                slots[..., layer.slots], origins[..., layer.slots] = _merge(layer, slots, origins)
            fresh, came_from = _merge(network.arcs, slots, origins, arc_scores)
            kept = packing.kept[:, step, None, None]
            fresh = (fresh + state_scores[:, None]).where(kept, states)
            states.copy_(fresh - finite_or_zero(fresh.amax((1, 2), keepdim=True)))
            history.append(came_from.where(kept, own_origins).flatten(1))

    best, origin = _best((states + scores.closing[:, None]).flatten(1), k)
    labels = origin.new_empty(rows, time, k)
    for step in reversed(range(time)):
        labels[:, step] = network.state_label[origin % num_states]
        origin = history[step].gather(1, origin).long()
    labels = packing.unpack(labels, IGNORE_INDEX).masked_fill((best == -math.inf)[:, None], IGNORE_INDEX)
    labels = torch.nn.functional.pad(labels, (0, wanted - k), value=IGNORE_INDEX)
    best = torch.nn.functional.pad(best, (0, wanted - k), value=-math.inf)
    return labels.permute(2, 0, 1).contiguous(), scores.broken_to_nan(best.T.contiguous())
