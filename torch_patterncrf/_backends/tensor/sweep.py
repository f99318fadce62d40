"""The forward pass over the network, and the backward passes that give marginals and samples without autograd.

The loops over time do only what depends on the previous step, in buffers that are made once for each chunk of steps.
Everything else is done for the whole chunk at once.
"""

from __future__ import annotations

import math
from collections.abc import Iterator

import torch
from torch import Tensor

from ..._language import IGNORE_INDEX
from ..protocol import Gradient
from .layers import Layer, SetTree
from .scores import Scores


def _lowest(values: Tensor) -> float:
    """Return the lowest finite number of the values' dtype.

    Clamping a subtrahend to it keeps ``-inf - -inf`` from being NaN, and changes nothing else.
    """
    return torch.finfo(values.dtype).min


class _Summation:
    """One layer bound to its buffers, so that each step only runs a gather and one ``logsumexp`` for each slab.

    Args:
        slots: ``[batch, slots]``: the buffer that the terms are read from.
        sums: ``[batch, sums]``: the buffer that the results are written to.
    """

    def __init__(self, layer: Layer, slots: Tensor, sums: Tensor) -> None:
        self._source, self._slots = layer.source.expand(len(slots), -1), slots
        self._terms = slots.new_empty(self._source.shape)
        counts = [count for _, count in layer.slabs]
        self._slabs = list(zip(layer.split(self._terms), sums.split(counts, 1), strict=True))

    def __call__(self, weights: Tensor | None = None) -> None:
        """Compute the sums from what the slots hold now, with ``[batch, terms]`` log-weights added to the terms."""
        torch.gather(self._slots, 1, self._source, out=self._terms)
        if weights is not None:
            self._terms += weights
        for terms, sums in self._slabs:
            torch.logsumexp(terms, 1, out=sums)


class TensorSweep:
    """The forward pass over one batch, which runs on construction and leaves a tape for marginals and samples.

    The messages are logarithms, shifted at each step so that the largest is 0. All rows run to the last step of the
    batch, and what a row computes past its own end is ignored.

    Attributes:
        log_z: ``[batch]``; NaN in a row that reads NaN or ``+inf``.
    """

    def __init__(self, scores: Scores) -> None:
        self._scores, self._network, self._arc_set = scores, scores.network, scores.network.arc_set
        lengths, kept, _ = scores.packing
        rows = torch.arange(len(lengths), device=lengths.device)

        self._tapes: list[Tensor] = []
        messages = last = scores.initial()
        shifts = [scores.offset[None]]
        for steps in scores.chunks:
            tape, peaks = self._forward(messages, steps)
            self._tapes.append(tape if scores.fit_on_tape else tape[:1].clone())
            shifts.append(peaks.where(kept[:, steps.start : steps.stop].T, 0))
            reached = tape[(lengths - steps.start).clamp(0, len(steps)), rows]
            messages, last = tape[-1], reached.where((lengths > steps.start)[:, None], last)
        self._last = last + scores.closing
        # The last term is -inf in an infeasible row, whatever the shifts are.
        self.log_z = scores.broken_to_nan(torch.cat(shifts).T.contiguous().sum(1) + self._last.logsumexp(1))

    def _forward(self, messages: Tensor, steps: range) -> tuple[Tensor, Tensor]:
        """Run one chunk from the ``[batch, states]`` messages before it.

        Returns:
            The ``[steps + 1, batch, states]`` tape, which starts with the given messages, and the ``[steps, batch]``
            shifts that were taken off at each step.
        """
        tape = messages.new_empty(len(steps) + 1, *messages.shape)
        peaks = messages.new_empty(len(steps), len(messages), 1)
        tape[0] = messages
        self._advance(steps, tape, peaks)
        return tape, peaks[..., 0]

    def _advance(self, steps: range, tape: Tensor, peaks: Tensor) -> None:
        """Fill ``tape[1:]`` from ``tape[0]``, and write each step's shift to the ``[steps, batch, 1]`` peaks."""
        network = self._network
        slots = tape.new_full((tape.shape[1], network.num_slots), -math.inf)
        states, fresh = slots[:, : network.num_states], torch.empty_like(tape[0])
        gates = [_Summation(layer, slots, slots[:, layer.slots]) for layer in network.gates]
        arcs = _Summation(network.arcs, slots, fresh)
        inputs = tape[:-1], tape[1:], self._scores.arcs(steps), self._scores.states(steps), peaks
        for before, after, arc_scores, state_scores, peak in zip(*inputs, strict=True):
            states.copy_(before)
            for summation in gates:
                summation()
            arcs(arc_scores)
            self._normalise(fresh.add_(state_scores), peak, after)

    @staticmethod
    def _normalise(fresh: Tensor, peak: Tensor, out: Tensor) -> None:
        """Shift the ``[batch, states]`` messages into ``out`` so that their largest is 0; ``peak`` gets the shift."""
        torch.amax(fresh, 1, keepdim=True, out=peak).clamp_(min=_lowest(fresh))
        torch.sub(fresh, peak, out=out)

    def _tapes_backwards(self) -> Iterator[tuple[range, Tensor]]:
        """Yield each chunk's steps and tape, last chunk first. A tape that was not kept is computed again."""
        for steps, tape in zip(reversed(self._scores.chunks), reversed(self._tapes), strict=True):
            yield steps, self._forward(tape[0], steps)[0] if len(tape) == 1 else tape

    def _terms(self, steps: range, tape: Tensor) -> list[tuple[Layer, Tensor]]:
        """Compute a chunk's terms again from its tape, for all steps at once.

        Returns:
            Each layer with its ``[steps, batch, terms]`` log-values: the arc layer, then the gate layers from last to
            first.
        """
        network, layers = self._network, []
        slots = torch.nn.functional.pad(tape[:-1], (0, network.num_slots - network.num_states), value=-math.inf)
        for layer in network.gates:
            terms = slots.gather(2, layer.source.expand(*slots.shape[:2], -1))
            slots[..., layer.slots] = torch.cat([slab.logsumexp(2) for slab in layer.split(terms)], 2)
            layers.append((layer, terms))
        terms = slots.gather(2, network.arcs.source.expand(*slots.shape[:2], -1)).add_(self._scores.arcs(steps))
        return [(network.arcs, terms), *reversed(layers)]

    def marginals(self, per_pattern: bool) -> Gradient:
        """Return the gradient of log Z: ``[batch, time, patterns or labels]`` and ``[batch, patterns]``.

        A flow of 1 enters at each row's last states and runs backwards, splitting at each sum in proportion to its
        terms. A column's marginal is the flow through the arcs whose set holds that column.
        """
        network, packing = self._network, self._scores.packing
        rows, time = packing.kept.shape
        num_states = network.num_states
        columns = self._scores.num_columns if per_pattern else self._scores.num_labels
        marginals = self._last.new_zeros(rows, time, columns)

        last_flow = self._last.softmax(1).masked_fill_((self._last == -math.inf) | self._scores.broken[:, None], 0)
        closing_flow = self._column_flow(network.end_sets, network.state_closing, last_flow)
        arc_totals = last_flow.new_zeros(rows, len(self._arc_set))
        carried = torch.zeros_like(last_flow)
        last_step = torch.arange(time, device=carried.device)[:, None, None] == packing.lengths[:, None] - 1
        for steps, tape in self._tapes_backwards():
            is_last = last_step[steps.start : steps.stop]
            flow = carried.new_zeros(len(steps) + 1, rows, network.num_slots)
            flow[1:, :, :num_states] = last_flow * is_last
            flow[-1, :, :num_states] += carried
            arc_flow = self._flow_back(steps, tape, flow)
            # The flow at each step should total 1, so dividing removes the rounding that builds up along a long row.
            # The clamp is for the steps that have no flow, such as those past a row's end.
            total = flow[:, :, :num_states].sum(2, keepdim=True).clamp_(min=0.5)
            state_flow = flow[:, :, :num_states] / total
            carried = state_flow[0]
            arc_flow /= total[1:]
            arc_totals += arc_flow.sum(0)
            chunk = marginals[:, steps.start : steps.stop].transpose(0, 1)
            if per_pattern:
                chunk.copy_(self._column_flow(network.step_sets, self._arc_set, arc_flow))
                chunk.addcmul_(closing_flow, is_last)
            else:
                chunk.scatter_add_(2, network.state_label.expand_as(state_flow[1:]), state_flow[1:])
        counts = self._column_flow(network.step_sets, self._arc_set, arc_totals) + closing_flow
        return Gradient(packing.unpack(marginals, 0), counts)

    def _flow_back(self, steps: range, tape: Tensor, flow: Tensor) -> Tensor:
        """Pass the flow back through one chunk, and return the ``[steps, batch, arc terms]`` flow along the arcs.

        Args:
            flow: ``[steps + 1, batch, slots]``. It holds the flow that enters from outside the chunk's steps, at the
                ends of rows and from the next chunk. The flow that passes through each slot is added to it in place.
        """
        at_step = flow.unbind()
        plan = []
        for layer, terms in self._terms(steps, tape):
            shares = torch.cat([slab.softmax(2).flatten(2) for slab in layer.split(terms)], 2)
            shares.masked_fill_(terms == -math.inf, 0)  # The softmax of nothing but -inf is NaN.
            indices = layer.target.expand(flow.shape[1], -1), layer.source.expand(flow.shape[1], -1)
            plan.append((shares, *indices))
        for step in reversed(range(len(flow) - 1)):
            sums = at_step[step + 1]
            for shares, target, source in plan:
                sums = at_step[step].scatter_add_(1, source, shares[step].mul_(sums.gather(1, target)))
        return plan[0][0]

    def _column_flow(self, tree: SetTree, sets: Tensor, flow: Tensor) -> Tensor:
        """Return the ``[..., columns]`` flow of each column, which is the total flow of the sets that hold it.

        Args:
            sets: ``[n]``: the set in ``tree`` that each of the flows passes through.
            flow: ``[..., n]``.
        """
        flow = flow.new_zeros(*flow.shape[:-1], len(tree.column)).scatter_add_(-1, sets.expand_as(flow), flow)
        for descendants, ancestors in tree.rounds:
            moved = flow[..., descendants]
            flow.scatter_add_(-1, ancestors.expand_as(moved), moved)
        columns = flow.new_zeros(*flow.shape[:-1], self._scores.num_columns + 1)
        return columns.scatter_add_(-1, tree.column.expand_as(flow), flow)[..., :-1]

    def sample(self, num_samples: int, generator: torch.Generator | None) -> Tensor:
        """Draw ``[samples, batch, time]`` labels by walking back from a last state, choosing one term of each sum."""
        packing = self._scores.packing
        rows, time = packing.kept.shape
        labels = packing.lengths.new_empty(rows, time, num_samples)
        slot = _draw(self._last[:, None].expand(-1, num_samples, -1), generator)
        for steps, tape in self._tapes_backwards():
            layers = self._terms(steps, tape)
            for step in reversed(steps):
                labels[:, step] = self._network.state_label[slot]
                earlier = slot
                for layer, terms in layers:
                    earlier = _choose_source(layer, terms[step - steps.start], earlier, generator)
                slot = earlier.where(packing.kept[:, step, None], slot)
        return packing.unpack(labels, IGNORE_INDEX).permute(2, 0, 1).contiguous()


def _draw(logits: Tensor, generator: torch.Generator | None) -> Tensor:
    """Draw an index along the last dimension, in proportion to the exponentials of the logits, by the Gumbel trick."""
    race = logits.new_empty(logits.shape).exponential_(generator=generator)
    # Centred first: beside a large logit the noise would round away.
    centred = logits - logits.amax(-1, keepdim=True).clamp_(min=_lowest(logits))
    return (centred - race.clamp_(min=torch.finfo(race.dtype).tiny).log_()).argmax(-1)


def _choose_source(layer: Layer, terms: Tensor, slot: Tensor, generator: torch.Generator | None) -> Tensor:
    """Take the samples one layer back: each draws a term of its slot's sum, and moves to the slot that the term reads.

    Args:
        terms: ``[batch, terms]``: the layer's log-values at this step.
        slot: ``[batch, samples]``: where each sample is. One at a slot that this layer does not fill stays there.
    """
    inside = (slot >= layer.slots.start) & (slot < layer.slots.stop)
    index = (slot - layer.slots.start).where(inside, 0)[..., None]
    rank = torch.arange(layer.slabs[-1][0], device=slot.device)
    exists = rank < layer.width[index]
    term = layer.first[index] + (rank * layer.stride[index]).where(exists, 0)
    logits = terms.gather(1, term.flatten(1)).view_as(term).where(exists, -math.inf)
    chosen = term.gather(2, _draw(logits, generator)[..., None])[..., 0]
    return layer.source[chosen].where(inside, slot)
