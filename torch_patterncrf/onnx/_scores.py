"""A batch by step, and the scores that the circuit reads there: ``pack`` and ``Scores`` in ONNX operators."""

from __future__ import annotations

import math

import numpy as np

from .._backends.tensor.layers import SetTree, network
from .._circuit import Circuit, Fit
from ._graph import INT64, Graph, Value


class Rows:
    """Moves the kept positions of each row to its front, and time to the first axis.

    There is one step more than there are positions, so that the messages *before* each step include a row's last
    ones, and there is at least one row. No loop is then empty, which runtimes refuse.

    Attributes:
        column: The shape ``[rows, 1]``, which expands a vector to every row.
        steps: ``[steps, 1, 1]``: 0, 1, 2 and so on.
        lengths: ``[rows, 1]``.
        kept: ``[steps, rows, 1]``: whether the row has that step.
        mask: ``[batch, time]``.
        potentials: ``[steps, rows, columns]``; anything where not kept.
    """

    def __init__(self, op: Graph, potentials: Value, mask: Value | None) -> None:
        self._op, self._shape = op, op.Shape(potentials, end=2)
        self.mask = op.Expand(True, self._shape) if mask is None else mask
        shape = op.Max(op.Add(self._shape, [0, 1]), 1)
        padding = op.Concat([0, 0], op.Sub(shape, self._shape), axis=0)
        num_rows, num_steps = op.Gather(shape, 0), op.Gather(shape, 1)
        self._count, self.column, steps = (
            num_rows,
            op.Concat(op.Unsqueeze(num_rows, [0]), [1], axis=0),
            op.Range(0, num_steps, 1),
        )
        self._row, self.steps = op.Unsqueeze(op.Range(0, num_rows, 1), [1]), op.Unsqueeze(steps, [1, 2])

        on = op.Pad(op.Cast(self.mask, to=INT64), padding)
        self._seen, self.lengths = op.CumSum(on, 1), op.ReduceSum(on, [1])
        self.kept = op.Less(self.steps, self.lengths)
        step = op.Where(op.Equal(on, 1), op.Sub(self._seen, 1), op.Add(self.lengths, op.Sub(steps, self._seen)))
        place = op.ScatterElements(on, step, op.Add(op.Mul(self._row, num_steps), steps), axis=1)
        flat = op.flattened(op.Pad(potentials, padding, 0.0, [0, 1]), 2)
        self.potentials = op.Gather(flat, op.Transpose(place, perm=[1, 0]))

    def _flat_index(self, step: Value, shift: int) -> Value:
        op = self._op
        return op.Add(op.Mul(op.Max(op.Add(step, shift), 0), self._count), self._row)

    def at_end(self, values: Value, shift: int = 0) -> Value:
        """``[rows, n]`` of ``[steps, rows, n]``: those just after each row's last step, or with -1, at it."""
        op = self._op
        return op.Gather(op.flattened(values, 2), op.Squeeze(self._flat_index(self.lengths, shift), [1]))

    def by_position(self, values: Value, shift: int = 0) -> Value:
        """``[batch, time, n]`` of ``[steps, rows, n]``: those just after each position's step, or with -1, at it."""
        op = self._op
        return op.Gather(op.flattened(values, 2), op.Slice(self._flat_index(self._seen, shift), [0, 0], self._shape))

    def by_row(self, values: Value) -> Value:
        """``[batch, n]`` of ``[rows, n]``."""
        return self._op.Slice(values, [0], self._op.Gather(self._shape, [0]))


class Scores:
    """Log-weights that are finite or ``-inf``.

    Attributes:
        is_wide: Whether patterns longer than one label have potentials of their own.
        broken: ``[rows, 1]``: the rows that read NaN or ``+inf``. Those scores are 0 here.
        offset: ``[steps, rows, 1]``: what the label scores had in common, which was taken off them.
        states: ``[steps, rows, states]``: the potential of the label that leads into each state.
        sets: ``[step sets + 1]``, or if wide ``[steps, rows, step sets + 1]``. The last one is ``-inf``, for padding.
        closing: ``[states]`` or ``[rows, states]``: the score of ending in each state.
    """

    def __init__(
        self, op: Graph, circuit: Circuit, potentials: Value, weight: Value | None, mask: Value | None
    ) -> None:
        assert potentials.shape is not None
        self.op, self.circuit, self.network = op, circuit, circuit.table(network)
        self.rows = rows = Rows(op, potentials, mask)
        self.is_wide = potentials.shape[2] != circuit.num_labels

        labels, faults = self._cleared(
            op.Where(self._fits(circuit.fit) if self.is_wide else rows.kept, rows.potentials, 0.0)
        )
        faults = op.ReduceSum(op.ReduceSum(faults, [2]), [0], keepdims=0)
        if weight is None:
            columns = op.Expand(0.0, [circuit.num_columns])
        else:
            columns, weight_faults = self._cleared(weight)
            faults = op.Add(faults, self._read_by_row(weight_faults, circuit.fit))
        self.broken = op.Less(0.0, faults)

        last_columns = columns
        if self.is_wide:
            longer = op.Slice(labels, [circuit.num_labels], [circuit.num_columns], [2])
            labels = op.Slice(labels, [0], [circuit.num_labels], [2])
            columns = op.Add(op.padded(longer, circuit.num_labels, 0), columns)
            last_columns = rows.at_end(columns, -1)
        self.offset = self._common_offset(labels)
        self.states = op.Gather(op.Sub(labels, self.offset), self.network.state_label, axis=2)
        self.sets = self._set_scores(self.network.step_sets, columns)
        closing = np.where(self.network.unfinished, len(self.network.end_sets.column), self.network.state_closing)
        self.closing = op.Gather(self._set_scores(self.network.end_sets, last_columns), closing, axis=-1)

    def _cleared(self, scores: Value) -> tuple[Value, Value]:
        """The scores with 0 for NaN and ``+inf``, and 1 where those were."""
        op = self.op
        sound = op.Less(scores, math.inf)
        return op.Where(sound, scores, 0.0), op.Cast(op.Not(sound), to=op.real)

    def _fits(self, fit: Fit) -> Value:
        """``[steps, rows, columns]``: whether each pattern can end at each step."""
        op, rows = self.op, self.rows
        in_range = op.And(op.LessOrEqual(fit.first, rows.steps), op.LessOrEqual(rows.steps, fit.last))
        return op.And(op.And(in_range, rows.kept), op.Or(op.Equal(op.Add(rows.steps, 1), rows.lengths), ~fit.closes))

    def _read_by_row(self, values: Value, fit: Fit) -> Value:
        """``[rows, 1]`` sums of ``[columns]`` values, over the patterns that fit somewhere in the row."""
        op, lengths, span = self.op, self.rows.lengths, 2**31
        # A million columns have only a few ranges of last steps between them.
        ranges = fit.first.astype(np.int64) * span + np.where(fit.closes, fit.last, span - 1)
        ranges, index = np.unique(ranges, return_inverse=True)
        read = op.And(op.Less(ranges // span, lengths), op.LessOrEqual(lengths, ranges % span + 1))
        return op.ReduceSum(op.Where(read, op.sums_by(index, values, len(ranges)), 0.0), [1])

    def _common_offset(self, labels: Value) -> Value:
        """See :func:`common_offset`."""
        op = self.op
        lowest = op.ReduceMin(op.Where(op.Equal(labels, -math.inf), math.inf, labels), [2])
        offset = op.Add(op.Max(lowest, 0.0), op.Min(op.ReduceMax(labels, [2]), 0.0))
        return op.Where(op.Less(op.Abs(offset), math.inf), offset, 0.0)

    def _set_scores(self, tree: SetTree, columns: Value) -> Value:
        """``[..., sets + 1]`` totals of ``[..., columns]`` scores, and then ``-inf``."""
        op = self.op
        total = op.Gather(op.padded(columns, 0, 1), tree.column, axis=-1)
        for descendants, ancestors in reversed(tree.rounds):
            total = op.index_add(total, descendants, op.Gather(total, ancestors, axis=-1))
        return op.padded(total, 0, 1, -math.inf)

    def column_flow(self, tree: SetTree, flow: Value) -> Value:
        """``[..., columns]`` from the ``[..., sets]`` flow: a column scores with each set that holds it."""
        op, count = self.op, self.circuit.num_columns
        for descendants, ancestors in tree.rounds:
            flow = op.index_add(flow, ancestors, op.Gather(flow, descendants, axis=-1))
        return op.Slice(op.sums_by(tree.column, flow, count + 1), [0], [count], [-1])
