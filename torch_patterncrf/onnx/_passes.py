"""The ``torch`` backend's passes over the circuit's layers, each as one ``Scan``.

A runtime pays for every node of a loop at every step, so the bodies hold only what depends on the previous step.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from onnxscript import ir

from .._backends import Layer
from .._circuit import Indices
from .._language import IGNORE_INDEX
from ._graph import Graph, Value
from ._scores import Rows, Scores

_FEW_ITEMS = 64
"""For up to so many items, a further node in a loop costs more than a slow one."""


def _picked(op: Graph, rows: Rows, values: Value, index: Indices) -> Value:
    """Return ``values[:, index]`` for ``[rows, n]`` values within a loop.

    onnxruntime's ``Gather`` copies item by item, which is several times slower than ``GatherElements``.
    """
    if index.size <= _FEW_ITEMS:
        return op.Gather(values, index, axis=1)
    with op.outside_loops():
        flat = op.Expand(index.ravel(), rows.per_row)
    picked = op.GatherElements(values, flat, axis=1)
    return picked if index.ndim == 1 else op.Reshape(picked, [0, *index.shape])


class _Slab:
    """One slab of a layer: ``count`` sums of ``width`` terms each.

    The graph has no slot for padding to read. A padding term reads some other slot, with a weight of ``-inf``.

    Attributes:
        slots: ``[count]``: the slots that the sums fill.
        source: ``[width, count]``: the slot that each term reads. It is ``[width, 1]`` if all sums read the same slots,
            as in a linear chain.
        sets: ``[width, count]``: the step set that weighs each term of the arc layer; ``None`` in a gate layer.
    """

    def __init__(self, scores: Scores, slots: Indices, source: Indices, sets: Indices | None) -> None:
        self._op = op = scores.op
        self._rows = scores.rows
        self.slots, self.sets, self._weights = slots, None, None
        padding = source == scores.network.num_slots - 1
        self.source = np.where(padding, 0, source)
        if sets is not None:
            self.sets = np.where(padding, len(scores.network.step_sets.column), sets)
            self._weights = None if scores.is_wide else op.Gather(scores.sets, self.sets)
            common = self.source.max(1, keepdims=True)
            if (padding | (source == common)).all():
                self.source = common
        elif padding.any():
            self._weights = op.constant(np.where(padding, -math.inf, 0))

    @property
    def width(self) -> int:
        return len(self.source)

    def terms(self, slots: Value, set_scores: Sequence[Value]) -> Value:
        """Return the ``[rows, width, count]`` log-values of the terms at one step.

        Args:
            slots: ``[rows, slots]``.
            set_scores: With wide potentials, one value: this step's ``[rows, step sets + 1]`` scores. Otherwise it is
                empty, because the weights are the same at every step.
        """
        op = self._op
        terms = _picked(op, self._rows, slots, self.source)
        weights = self._weights
        if set_scores and self.sets is not None:
            weights = _picked(op, self._rows, set_scores[0], self.sets)
        return terms if weights is None else op.Add(terms, weights)

    def poured(self, flow: Value, term_flow: Value) -> Value:
        """Add each term's ``[rows, width, count]`` flow to the ``[rows, slots]`` flow of the slot that it reads."""
        op = self._op
        merged = op.ReduceSum(term_flow, [2], keepdims=0) if self.source.shape[1] == 1 else op.flattened(term_flow, 1)
        with op.outside_loops():
            index = op.Expand(self.source.ravel(), self._rows.per_row)
        return op.ScatterElements(flow, index, merged, axis=1, reduction="add")


def _slabs(scores: Scores, layer: Layer, sets: Indices | None = None) -> list[_Slab]:
    """Split a layer into its slabs. ``sets`` is the ``[terms]`` step set of each term, for the arc layer only."""
    slabs, start = [], 0
    for width, count in layer.slabs:
        terms = start + np.arange(width * count, dtype=np.int64).reshape(width, count)
        own_sets = None if sets is None else sets[terms]
        slabs.append(_Slab(scores, layer.target[terms[0]], layer.source[terms], own_sets))
        start += terms.size
    return slabs


def _peak(op: Graph, terms: Value) -> Value:
    """Return the largest term along axis 1, which is kept. It is made finite, since ``-inf - -inf`` would be NaN."""
    return op.at_least(op.ReduceMax(terms, [1]), op.lowest)


def _log_sum(op: Graph, terms: Value) -> Value:
    """Return the log-sum of the terms along axis 1, as ``[rows, n]``.

    ONNX has ``ReduceLogSumExp``, but does not say what that does with ``-inf``.
    """
    peak = _peak(op, terms)
    return op.flattened(op.Add(op.Log(op.ReduceSum(op.Exp(op.Sub(terms, peak)), [1])), peak), 1)


def _split(op: Graph, flow: Value | float, terms: Value) -> Value:
    """Divide the flow among the terms along axis 1 in proportion to their exponentials; a term of ``-inf`` gets 0."""
    sizes = op.Exp(op.Sub(terms, _peak(op, terms)))
    return op.Mul(sizes, op.Div(flow, op.at_least(op.ReduceSum(sizes, [1]), 1.0)))


class _Choices(NamedTuple):
    """Where the best term of each slot's sum reads: at ``source[first + stride * ranks[place]]``."""

    source: Indices
    first: Indices
    """``[slots]``, as are the other two."""
    place: Indices
    stride: Indices
    """It is 0 for a sum of one term."""


class Passes:
    """Writes the nodes that answer a query for one batch: log Z, the best labelling or the marginals."""

    def __init__(self, scores: Scores) -> None:
        self._scores, self._op, self._rows, self._network = scores, scores.op, scores.rows, scores.network
        self._gates = [_slabs(scores, layer) for layer in self._network.gates]
        self._arcs = _slabs(scores, self._network.arcs, self._network.arc_set)
        self._set_scores = [scores.sets] if scores.is_wide else []
        self._states = np.arange(self._network.num_states, dtype=np.int64)
        self._slabs = [slab for layer in (*self._gates, self._arcs) for slab in layer]

    def _forward(self, best: bool) -> tuple[Value, Value, list[Value]]:
        """Write the forward pass, which sums or, with ``best``, maximises.

        Each step first shifts the messages so that their largest is 0.

        Returns:
            Three things. The first is the ``[steps, rows, slots]`` tape of what the arcs read at each step. The second
            is the ``[rows, states]`` score of all that ends in each state, less the shifts. The third is a list: of the
            ``[steps, rows, 1]`` shifts alone or, with ``best``, of the ``[steps, rows, sums]`` index of the best
            term in each sum that has several. If no sum has, that list is empty.
        """
        op, ranks = self._op, []
        # Where the states far outnumber the labels, their potentials for all steps at once would be large.
        by_label = len(self._states) > max(_FEW_ITEMS, 4 * self._scores.circuit.num_labels)

        def add(slab: _Slab, terms: Value) -> Value:
            if slab.width == 1:
                return op.flattened(terms, 1)
            if not best:
                return _log_sum(op, terms)
            ranks.append(op.ArgMax(terms, axis=1, keepdims=0))
            return op.ReduceMax(terms, [1], keepdims=0)

        def step(messages: Value, own: Value, *set_scores: Value) -> list[Value]:
            peak = _peak(op, messages)
            slots = op.Sub(messages, peak)
            for layer in self._gates:
                slots = op.joined([slots, *(add(slab, slab.terms(slots, ())) for slab in layer)])
            sums = op.joined([add(slab, slab.terms(slots, set_scores)) for slab in self._arcs])
            if by_label:
                own = _picked(op, self._rows, own, self._network.state_label)
            if len(ranks) > 1:
                ranks[:] = [op.joined(ranks)]
            return [op.Add(sums, own), slots, *(ranks if best else [peak])]

        initial = op.Expand(np.where(self._states == 0, 0, -math.inf), self._rows.per_row)
        labels = self._scores.labels
        own = labels if by_label else op.Gather(labels, self._network.state_label, axis=2)
        tape, *rest = op.scan(step, initial, [own, *self._set_scores])
        return tape, op.Add(self._of_states(self._rows.at_end(tape)), self._scores.closing), rest

    def _of_states(self, slots: Value) -> Value:
        """Return the ``[..., states]`` part of ``[..., slots]`` values."""
        return self._op.Slice(slots, [0], [len(self._states)], [-1]) if self._gates else slots

    def log_partition(self) -> Value:
        """Return the ``[batch]`` log Z, which is NaN in a row that reads NaN or ``+inf``."""
        op, rows = self._op, self._rows
        _, last, (peaks,) = self._forward(best=False)
        shifts = op.Where(op.LessOrEqual(rows.steps, rows.lengths), peaks, 0.0)
        # A runtime adds these one by one, which in float32 loses the last digits of a long row.
        parts = op.Concat(shifts, self._scores.offset, op.Unsqueeze(_log_sum(op, last), [0]), axis=0)
        total = op.Cast(op.ReduceSum(op.Cast(parts, to=ir.DataType.DOUBLE), [0], keepdims=0), to=op.real)
        return op.Squeeze(rows.by_row(op.Where(self._scores.broken, math.nan, total)), [1])

    def decode(self) -> Value:
        """Return the best ``[batch, time]`` labels, with -100 where masked and all along a row that has none."""
        op, rows = self._op, self._rows
        _, last, ranks = self._forward(best=True)
        arcs, gates = self._choices()

        def back(slot: Value, choices: _Choices, own_ranks: Sequence[Value]) -> Value:
            """The slot that each row's best term reads, in the sum that fills the given ``[rows, 1]`` slot."""
            first = op.Gather(choices.first, slot)
            for ranked in own_ranks:
                rank = op.GatherElements(ranked, op.Gather(choices.place, slot), axis=1)
                first = op.Add(first, op.Mul(rank, op.Gather(choices.stride, slot)))
            return op.Gather(choices.source, first)

        def step(state: Value, is_kept: Value, *own_ranks: Value) -> list[Value]:
            slot = back(state, arcs, own_ranks)
            for _ in self._gates:
                slot = back(slot, gates, own_ranks)
            earlier = op.Where(is_kept, slot, state)
            return [earlier, op.Identity(earlier)]

        def step_of_a_chain(state: Value, sources: Value) -> list[Value]:
            earlier = op.GatherElements(sources, state, axis=1)
            return [earlier, op.Identity(earlier)]

        final = op.ArgMax(last, axis=1)
        if ranks and len(self._slabs) == 1 and self._arcs[0].source.shape[1] == 1:
            # All states choose among the same ones, so the choices of all steps take only one lookup.
            previous = op.Where(rows.kept, op.Gather(self._arcs[0].source.ravel(), ranks[0]), self._states)
            (path,) = op.scan(step_of_a_chain, final, [previous], reverse=True)
        else:
            (path,) = op.scan(step, final, [rows.kept, *ranks], reverse=True)
        labels = op.Gather(self._network.state_label, op.Squeeze(rows.by_position(path), [2]))
        found = op.And(op.Less(-math.inf, op.ReduceMax(last, [1])), op.Not(self._scores.broken))
        return op.Where(op.And(rows.mask, rows.by_row(found)), labels, IGNORE_INDEX)

    def _choices(self) -> tuple[_Choices, _Choices]:
        """The tables for going back through the arcs, and through a gate. In the second, a state stays where it is."""
        count = self._network.num_slots
        tables = [np.zeros((3, count), np.int64) for _ in range(2)]
        tables[1][0], sources, start, place = np.arange(count), [np.arange(count, dtype=np.int64)], count, 0
        for slab in self._slabs:
            sums, stride = np.arange(len(slab.slots)), slab.source.shape[1]
            first, places, strides = tables[slab not in self._arcs]
            first[slab.slots] = start + sums % stride
            if slab.width > 1:
                places[slab.slots], strides[slab.slots], place = place + sums, stride, place + len(sums)
            sources.append(slab.source.ravel())
            start += slab.source.size
        source = np.concatenate(sources)
        return _Choices(source, *tables[0]), _Choices(source, *tables[1])

    def marginals(self, per_pattern: bool) -> Value:
        """Return the ``[batch, time, patterns or labels]`` marginals, with 0 where masked.

        A row that reads NaN or ``+inf`` gets NaN at its kept positions.
        """
        op, rows, scores, network = self._op, self._rows, self._scores, self._network
        tape, last, _ = self._forward(best=False)
        last_flow = _split(op, 1.0, last)
        flow = self._flow_back(tape, last_flow, per_pattern)
        # The flow at each step should total 1, so dividing removes the rounding that builds up along a long row.
        flow = op.Div(flow, op.at_least(op.ReduceSum(flow, [2]), 0.5))
        if per_pattern:
            ends = op.sums_by(network.state_closing, last_flow, len(network.end_sets.column))
            is_last = op.Equal(op.Add(rows.steps, 1), rows.lengths)
            closing = op.Where(is_last, scores.column_flow(network.end_sets, ends), 0.0)
            marginals = rows.by_position(op.Add(scores.column_flow(network.step_sets, flow), closing), -1)
        else:
            marginals = rows.by_position(op.sums_by(network.state_label, flow, scores.circuit.num_labels))
        marginals = op.Where(op.Unsqueeze(rows.by_row(scores.broken), [2]), math.nan, marginals)
        return op.Where(op.Unsqueeze(rows.mask, [2]), marginals, 0.0)

    def _flow_back(self, tape: Value, last_flow: Value, by_set: bool) -> Value:
        """Let probability flow back from the last states, splitting at each sum in proportion to its terms.

        Args:
            tape: ``[steps, rows, slots]``, from the forward pass.
            last_flow: ``[rows, states]``: the probability that the row ends in each state.

        Returns:
            With ``by_set``, the ``[steps, rows, step sets]`` flow through the arcs of each set at each step. Otherwise,
            the ``[steps, rows, states]`` flow through each state before each step.
        """
        op, rows, network = self._op, self._rows, self._network

        def step(later: Value, slots: Value, flow: Value, *set_scores: Value) -> list[Value]:
            arc_flows = []
            for layer in self._arcs, *reversed(self._gates):
                sums = later if layer is self._arcs else flow
                for slab in layer:
                    term_flow = _picked(op, rows, sums, slab.slots[None])
                    if slab.width > 1:
                        term_flow = _split(op, term_flow, slab.terms(slots, set_scores))
                    flow = slab.poured(flow, term_flow)
                    if by_set and layer is self._arcs:
                        arc_flows.append(op.flattened(term_flow, 1))
            if not by_set:
                return [flow, op.Identity(flow)]
            return [flow, op.sums_by(network.arc_set, op.joined(arc_flows), len(network.step_sets.column))]

        last_flow = op.padded(last_flow, 0, network.num_slots - 1 - network.num_states)
        entering = op.Where(op.Equal(rows.steps, rows.lengths), last_flow, 0.0)
        (flow,) = op.scan(step, op.Expand(0.0, op.Shape(last_flow)), [tape, entering, *self._set_scores], reverse=True)
        return flow if by_set else self._of_states(flow)
