"""Derivatives of log Z of any order: the network again, this time under autograd."""

from __future__ import annotations

import math

import torch
from torch import Tensor

from ..._inputs import Batch
from ..._runtime.logspace import finite_or_zero, log_sum
from ..._runtime.modes import recorded, recording
from ..protocol import Gradient
from .layers import Layer
from .scores import Scores


def _sums(layer: Layer, slots: Tensor, weights: Tensor | float = 0.0) -> Tensor:
    terms = slots.gather(1, layer.source.expand(len(slots), -1)) + weights
    return torch.cat([log_sum(block, 1) for block in layer.split(terms)], 1)


def _log_z_less_constants(batch: Batch) -> tuple[Tensor, Tensor]:
    """A scalar with the derivatives of the sum of log Z over the rows where that is finite, and those rows."""
    scores = Scores(batch)
    network, messages = scores.network, scores.initial()
    for steps in scores.chunks:
        for step, arc_scores, state_scores in zip(steps, scores.arcs(steps), scores.states(steps), strict=True):
            slots = torch.nn.functional.pad(messages, (0, network.num_slots - network.num_states), value=-math.inf)
            for layer in network.gates:
                slots = slots.slice_scatter(_sums(layer, slots), 1, layer.slots.start, layer.slots.stop)
            fresh = _sums(network.arcs, slots, arc_scores) + state_scores
            fresh = fresh - finite_or_zero(fresh.amax(1, keepdim=True))
            messages = fresh.where(scores.packing.kept[:, step, None], messages)
    log_z = log_sum(messages + scores.closing, 1)
    sound = log_z.isfinite() & ~scores.broken
    return log_z.where(sound, 0).sum(), sound


def hessian_product(batch: Batch, direction: Gradient) -> Gradient:
    """Each row's Hessian of log Z times a direction; itself differentiable if grad mode is on.

    ``direction.potentials`` may have a column for every pattern even if the batch has one per label.
    """
    differentiable = torch.is_grad_enabled()
    columns = batch.potentials.shape[2]
    with recording():
        if direction.potentials.shape[2] > columns:
            batch = batch._replace(potentials=batch.potentials.clone()).widened()
        weight = batch.potentials.new_zeros(()) if batch.weight is None else batch.weight.clone()
        inputs = [
            tensor.view_as(tensor) if differentiable and tensor.requires_grad else recorded(tensor)
            for tensor in (batch.potentials, weight.expand_as(direction.weight))
        ]
        mask = None if batch.mask is None else batch.mask.clone()
        total, sound = _log_z_less_constants(batch._replace(potentials=inputs[0], weight=inputs[1], mask=mask))
        gradient = torch.autograd.grad(total, inputs, create_graph=True, materialize_grads=True)
        by_position = gradient[0][..., : direction.potentials.shape[2]]
        # A broken row has NaN marginals, and what comes back from them must not reach the weights.
        along = [part.where(sound.view(-1, *[1] * (part.dim() - 1)), 0) for part in direction]
        inner = (by_position * along[0]).sum() + (gradient[1] * along[1]).sum()
        product = torch.autograd.grad(inner, inputs, create_graph=differentiable, materialize_grads=True)
    return Gradient(product[0][..., :columns], product[1])
