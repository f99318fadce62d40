"""The ``torch`` backend's passes over the circuit's layers, each as one ``Scan``.

A runtime pays for every node of a loop at every step, so the bodies hold only what depends on the previous step.
"""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np
from onnxscript import ir

from .._backends.tensor.layers import Layer
from .._circuit import Indices
from .._language import IGNORE_INDEX
from ._graph import Graph, Value
from ._scores import Scores


class _Block:
    """``count`` sums of ``width`` terms each. Padding is a term of weight ``-inf``.

    Attributes:
        slots: ``[count]``: those that the sums fill.
        source: ``[width, count]`` slots; ``[width, 1]`` if all sums read the same ones, as in a linear chain.
        sets: ``[width, count]`` step sets for arcs, ``None`` for gates.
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
            if (padding | (source == (common := self.source.max(1, keepdims=True)))).all():
                self.source = common
        elif padding.any():
            self._weights = op.constant(np.where(padding, -math.inf, 0))

    def terms(self, slots: Value, set_scores: Sequence[Value]) -> Value:
        """``[rows, width, count]``. ``set_scores`` holds the step's own, if the potentials are wide."""
        op = self._op
        terms = op.Gather(slots, self.source, axis=1)
        weights = op.Gather(set_scores[0], self.sets, axis=1) if set_scores and self.sets is not None else self._weights
        return terms if weights is None else op.Add(terms, weights)

    def chosen(self, ranks: Value) -> Value:
        """``[..., count]``: the slot that each sum's term of the given rank reads."""
        op, count = self._op, self.source.shape[1]
        return op.Gather(self.source.ravel(), ranks if count == 1 else op.Add(op.Mul(ranks, count), np.arange(count)))

    def poured(self, flow: Value, term_flow: Value) -> Value:
        """The ``[rows, slots]`` flow, with that of each term added to its source."""
        op = self._op
        merged = op.ReduceSum(term_flow, [2], keepdims=0) if self.source.shape[1] == 1 else op.flattened(term_flow, 1)
        with op.outside_loops():
            index = op.Expand(self.source.ravel(), self._rows.column)
        return op.ScatterElements(flow, index, merged, axis=1, reduction="add")


def _blocks(scores: Scores, layer: Layer, sets: Indices | None = None) -> list[_Block]:
    blocks, start = [], 0
    for width, count in layer.blocks:
        terms = start + np.arange(width * count).reshape(width, count)
        blocks.append(
            _Block(scores, layer.target[terms[0]], layer.source[terms], None if sets is None else sets[terms])
        )
        start += terms.size
    return blocks


def _peak(op: Graph, terms: Value) -> Value:
    """The largest along axis 1, made finite, since ``-inf - -inf`` would be NaN."""
    return op.Max(op.ReduceMax(terms, [1]), op.lowest)


def _log_sum(op: Graph, terms: Value) -> Value:
    """Along axis 1. ``ReduceLogSumExp`` does not say what it does with ``-inf``."""
    peak = _peak(op, terms)
    return op.flattened(op.Add(op.Log(op.ReduceSum(op.Exp(op.Sub(terms, peak)), [1])), peak), 1)


def _split(op: Graph, flow: Value | float, terms: Value) -> Value:
    """The flow in proportion to the log-terms along axis 1; nothing if all are ``-inf``."""
    sizes = op.Exp(op.Sub(terms, _peak(op, terms)))
    return op.Mul(sizes, op.Div(flow, op.Max(op.ReduceSum(sizes, [1]), 1.0)))


class Passes:
    """The queries of one batch."""

    def __init__(self, scores: Scores) -> None:
        self._scores, self._op, self._rows, self._network = scores, scores.op, scores.rows, scores.network
        self._gates = [_blocks(scores, layer) for layer in self._network.gates]
        self._arcs = _blocks(scores, self._network.arcs, self._network.arc_set)
        self._set_scores = [scores.sets] if scores.is_wide else []
        self._states = np.arange(self._network.num_states)

    def _forward(self, best: bool) -> tuple[Value, Value, list[Value]]:
        """Sum or maximise. Each step first shifts the messages so that their largest is 0.

        Returns:
            The ``[steps, rows, slots]`` tape of each step's inputs; the ``[rows, states]`` scores of ending in each
            state; and the ``[steps, rows, 1]`` shifts or, if ``best``, the rank of each block's best terms.
        """
        op, ranks = self._op, []

        def add(terms: Value) -> Value:
            if not best:
                return _log_sum(op, terms)
            ranks.append(op.ArgMax(terms, axis=1, keepdims=0))
            return op.ReduceMax(terms, [1], keepdims=0)

        def step(messages: Value, state_scores: Value, *set_scores: Value) -> list[Value]:
            peak = _peak(op, messages)
            slots = op.Sub(messages, peak)
            for layer in self._gates:
                slots = op.joined([slots, *(add(block.terms(slots, ())) for block in layer)])
            sums = op.joined([add(block.terms(slots, set_scores)) for block in self._arcs])
            return [op.Add(sums, state_scores), slots, *(ranks or [peak])]

        initial = op.Expand(np.where(self._states == 0, 0, -math.inf), self._rows.column)
        tape, *rest = op.scan(step, initial, [self._scores.states, *self._set_scores])
        return tape, op.Add(self._of_states(self._rows.at_end(tape)), self._scores.closing), rest

    def _of_states(self, slots: Value) -> Value:
        return self._op.Slice(slots, [0], [len(self._states)], [-1]) if self._gates else slots

    def log_partition(self) -> Value:
        """``[batch]``."""
        op, rows = self._op, self._rows
        _, last, (peaks,) = self._forward(best=False)
        shifts = op.Where(op.LessOrEqual(rows.steps, rows.lengths), peaks, 0.0)
        # A runtime adds these one by one, which in float32 loses the last digits of a long row.
        parts = op.Concat(shifts, self._scores.offset, op.Unsqueeze(_log_sum(op, last), [0]), axis=0)
        total = op.Cast(op.ReduceSum(op.Cast(parts, to=ir.DataType.DOUBLE), [0], keepdims=0), to=op.real)
        return op.Squeeze(rows.by_row(op.Where(self._scores.broken, math.nan, total)), [1])

    def decode(self) -> Value:
        """``[batch, time]``; -100 where masked, and all along a row that has no best labelling."""
        op, rows = self._op, self._rows
        _, last, ranks = self._forward(best=True)
        rank = iter(ranks)
        *gates, previous = (
            op.joined([block.chosen(next(rank)) for block in layer]) for layer in (*self._gates, self._arcs)
        )
        if gates:
            origin = op.Expand(self._states, op.Shape(previous))
            for source in gates:
                origin = op.joined([origin, op.GatherElements(origin, source, axis=2)])
            previous = op.GatherElements(origin, previous, axis=2)

        def step(state: Value, sources: Value) -> list[Value]:
            earlier = op.GatherElements(sources, state, axis=1)
            return [earlier, op.Identity(earlier)]

        (path,) = op.scan(step, op.ArgMax(last, axis=1), [op.Where(rows.kept, previous, self._states)], reverse=True)
        labels = op.Gather(self._network.state_label, op.Squeeze(rows.by_position(path), [2]))
        found = op.And(op.Less(-math.inf, op.ReduceMax(last, [1])), op.Not(self._scores.broken))
        return op.Where(op.And(rows.mask, rows.by_row(found)), labels, IGNORE_INDEX)

    def marginals(self, per_pattern: bool) -> Value:
        """``[batch, time, patterns]`` or ``[batch, time, labels]``."""
        op, rows, scores, network = self._op, self._rows, self._scores, self._network
        tape, last, _ = self._forward(best=False)
        last_flow = _split(op, 1.0, last)
        flow = self._flow_back(tape, last_flow, per_pattern)
        # Each step's flow is 1, but for the rounding that builds up along a long row.
        flow = op.Div(flow, op.Max(op.ReduceSum(flow, [2]), 0.5))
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

        Returns:
            ``[steps, rows, step sets]`` flows in each step, or ``[steps, rows, states]`` flows before it.
        """
        op, rows, network = self._op, self._rows, self._network

        def step(later: Value, slots: Value, flow: Value, *set_scores: Value) -> list[Value]:
            arc_flows = []
            for layer in self._arcs, *reversed(self._gates):
                sums = later if layer is self._arcs else flow
                for block in layer:
                    term_flow = _split(op, op.Gather(sums, block.slots[None], axis=1), block.terms(slots, set_scores))
                    flow = block.poured(flow, term_flow)
                    if by_set and layer is self._arcs:
                        arc_flows.append(op.flattened(term_flow, 1))
            if not by_set:
                return [flow, op.Identity(flow)]
            return [flow, op.sums_by(network.arc_set, op.joined(arc_flows), len(network.step_sets.column))]

        last_flow = op.padded(last_flow, 0, network.num_slots - 1 - network.num_states)
        entering = op.Where(op.Equal(rows.steps, rows.lengths), last_flow, 0.0)
        (flow,) = op.scan(step, op.Expand(0.0, op.Shape(last_flow)), [tape, entering, *self._set_scores], reverse=True)
        return flow if by_set else self._of_states(flow)
