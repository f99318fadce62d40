"""The passes over the network in operations that autograd can follow.

They give derivatives of any order, and marginals that stay logarithms throughout. They need more time and memory than
``sweep``, which works in place.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Sequence

import torch
from torch import Tensor

from ..._inputs import Batch
from ..._runtime import finite_or_zero, log_index_add, log_sum, recorded, recording
from ..protocol import Gradient
from .lattice import log_alignments
from .layers import Layer
from .scores import Scores


def _steps(scores: Scores, backwards: bool = False) -> Iterator[tuple[Tensor, Tensor, Tensor]]:
    """Yield what each step reads, from the first step or from the last.

    Yields:
        ``[batch, 1]``: whether the row has the step; the ``[batch, arc terms]`` scores of the arcs; and the
        ``[batch, states]`` potentials of the labels that lead into the states.
    """
    order = slice(None, None, -1 if backwards else 1)
    for steps in scores.chunks[order]:
        kept = scores.packing.kept[:, steps.start : steps.stop, None].unbind(1)
        yield from list(zip(kept, scores.arcs(steps), scores.states(steps), strict=True))[order]


def _sums(layer: Layer, slots: Tensor, weights: Tensor | float = 0.0) -> Tensor:
    """Return a layer's ``[batch, sums]`` log-sums of the ``[batch, slots]`` values, with a log-weight on each term."""
    terms = slots.gather(1, layer.source.expand(len(slots), -1)) + weights
    return torch.cat([log_sum(slab, 1) for slab in layer.split(terms)], 1)


def _shifted(fresh: Tensor, kept: Tensor, messages: Tensor) -> Tensor:
    """Return the fresh ``[batch, states]`` messages less their largest, or the old ones in a row that has ended."""
    return (fresh - finite_or_zero(fresh.amax(1, keepdim=True))).where(kept, messages)


def _forward(scores: Scores) -> tuple[list[Tensor], Tensor, Tensor]:
    """Run the forward pass. Its shifts are constants to autograd and are dropped, which changes no derivative.

    Returns:
        The ``[batch, states]`` messages after each step and the ``[batch]`` log Z, each less its shifts; and
        ``[batch]``: whether the row has a feasible labelling and reads neither NaN nor ``+inf``.
    """
    network, messages = scores.network, [scores.initial()]
    for kept, arc_scores, state_scores in _steps(scores):
        slots = torch.nn.functional.pad(messages[-1], (0, network.num_slots - network.num_states), value=-math.inf)
        for layer in network.gates:
            slots = slots.slice_scatter(_sums(layer, slots), 1, layer.slots.start, layer.slots.stop)
        messages.append(_shifted(_sums(network.arcs, slots, arc_scores) + state_scores, kept, messages[-1]))
    log_z = log_sum(messages[-1] + scores.closing, 1)
    return messages[1:], log_z, log_z.isfinite() & ~scores.broken


def _backward(scores: Scores) -> list[Tensor]:
    """Return for each step the ``[batch, states]`` log-sum over all that can follow it, less a constant in each row."""
    network, messages = scores.network, [scores.closing]
    nothing = scores.closing.new_full((len(scores.closing), network.num_slots), -math.inf)
    for kept, arc_scores, state_scores in _steps(scores, backwards=True):
        arcs = (messages[-1] + state_scores)[:, network.arcs.target] + arc_scores
        slots = log_index_add(nothing, network.arcs.source, arcs)
        for layer in reversed(network.gates):
            slots = log_index_add(slots, layer.source, slots[:, layer.target])
        messages.append(_shifted(slots[:, : network.num_states], kept, messages[-1]))
    # Into the order of the steps, and without the messages before the first step.
    return messages[-2::-1]


def log_marginals(batch: Batch) -> Tensor:
    """Return the differentiable ``[batch, time, labels]`` log-marginals, exact even where a marginal underflows.

    They are ``-inf`` where a label is impossible or the position is masked, and NaN at the kept positions of a row that
    reads NaN or ``+inf``.
    """
    scores = Scores(batch)
    before, _, sound = _forward(scores)
    if not before:
        return batch.of_labels(batch.potentials).clone()
    joint = torch.stack(before, 1) + torch.stack(_backward(scores), 1)
    nothing = joint.new_full((*joint.shape[:2], scores.num_labels), -math.inf)
    labels = log_index_add(nothing, scores.network.state_label, joint)
    total = log_sum(labels, 2)[..., None]
    logs = (labels - total.where(total > -math.inf, 0)).where(sound[:, None, None], -math.inf)
    return scores.packing.unpack(logs.masked_fill(scores.broken[:, None, None], math.nan), -math.inf)


def _pulled_back(batch: Batch, inner: Callable[[Batch, Sequence[Tensor]], Tensor]) -> Gradient:
    """Differentiate a sum over the rows by the potentials and by each row's own copy of the weights.

    The result is itself differentiable if grad mode is on.

    Args:
        inner: Computes the scalar sum. It gets a batch that autograd records, and the list of that batch's potentials
            and ``[batch, patterns]`` weights.
    """
    differentiable = torch.is_grad_enabled()
    with recording():
        weight = batch.potentials.new_zeros(()) if batch.weight is None else batch.weight.clone()
        inputs = [
            tensor.view_as(tensor) if differentiable and tensor.requires_grad else recorded(tensor)
            for tensor in (batch.potentials, weight.expand(len(batch.potentials), batch.model.num_columns))
        ]
        mask = None if batch.mask is None else batch.mask.clone()
        # The empty sum adds nothing. It keeps the total differentiable when there are no rows or no steps.
        total = inner(batch._replace(potentials=inputs[0], weight=inputs[1], mask=mask), inputs) + inputs[0][:0].sum()
        return Gradient(*torch.autograd.grad(total, inputs, create_graph=differentiable, materialize_grads=True))


def _slope(values: Tensor, sound: Tensor, inputs: Sequence[Tensor], direction: Gradient) -> Tensor:
    """Return the derivative along a direction of the sum of those ``[batch]`` values that are ``sound``."""
    gradient = torch.autograd.grad(values.where(sound, 0).sum(), inputs, create_graph=True, materialize_grads=True)
    # A broken row has NaN marginals, and what comes back from them must not reach the weights.
    by_position = direction.potentials.where(sound[:, None, None], 0)
    return (gradient[0] * by_position).sum() + (gradient[1] * direction.weight.where(sound[:, None], 0)).sum()


def hessian_product(batch: Batch, direction: Gradient) -> Gradient:
    """Multiply each row's Hessian of log Z by a direction, and return the result in the shapes of the gradient.

    Args:
        direction: ``[batch, time, columns]`` for the potentials and ``[batch, patterns]`` for the weights. It may be
            wide even if the batch is not.
    """

    def inner(recorded: Batch, inputs: Sequence[Tensor]) -> Tensor:
        _, log_z, sound = _forward(Scores(recorded))
        return _slope(
            log_z,
            sound,
            inputs,
            direction._replace(potentials=recorded.spread(direction.potentials, inputs[0].shape[2])),
        )

    columns = batch.potentials.shape[2]
    if direction.potentials.shape[2] <= columns:
        return _pulled_back(batch, inner)
    by_position, by_row = _pulled_back(batch.widened(), inner)
    # A copy, because a view would keep the columns of all patterns alive for as long as the caller's gradient.
    return Gradient(batch.of_labels(by_position).clone(), by_row)


def token_hessian_product(batch: Batch, tokens: Tensor, direction: Gradient) -> Gradient:
    """The same for the loss of ``[batch, tokens]`` targets. The direction must be as wide as the batch."""

    def inner(recorded: Batch, inputs: Sequence[Tensor]) -> Tensor:
        recorded, _ = recorded._replace(backend="torch").centred()
        (_, log_z, sound), total = _forward(Scores(recorded)), log_alignments(recorded, tokens.clone())
        return _slope(log_z - total, sound & total.isfinite(), inputs, direction)

    return _pulled_back(batch, inner)


def log_marginals_product(batch: Batch, upstream: Tensor) -> Gradient:
    """Return each row's gradient of its finite log-marginals, summed with the factors in ``upstream``.

    Args:
        upstream: ``[batch, time, labels]``.
    """

    def inner(recorded: Batch, inputs: Sequence[Tensor]) -> Tensor:
        logs = log_marginals(recorded)
        return (logs.where(logs.isfinite(), 0) * upstream.where(logs.isfinite(), 0)).sum()

    return _pulled_back(batch, inner)
