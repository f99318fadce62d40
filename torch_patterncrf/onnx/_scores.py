"""Orders a batch by step, and makes the scores that the circuit reads there, in ONNX operators.

:class:`Rows` does the work of ``_inputs.Packing``, and :class:`Scores` that of the ``torch`` backend's ``Scores``.
"""

from __future__ import annotations

import math

import numpy as np

from .._backends import SetTree, network
from .._circuit import Circuit, Fit
from ._graph import INT64, Graph, Value


class Rows:
    """Moves the kept positions of each row to its front, and time to the first axis.

    The axis ``steps`` is one longer than ``time``, so that the messages *before* each step include a row's last ones.
    The axis ``rows`` is as long as ``batch``, but at least 1. No loop is then empty, which runtimes would refuse.

    Attributes:
        per_row: The shape ``[rows, 1]``. Expanding a vector to it repeats the vector for every row.
        steps: ``[steps, 1, 1]``: 0, 1, 2 and so on.
        lengths: ``[rows, 1]``: the number of kept positions in each row.
        kept: ``[steps, rows, 1]``: whether the row has that step.
        mask: ``[batch, time]``: the caller's mask, or one that is true everywhere.
        potentials: ``[steps, rows, columns]``. Past the end of a row they may hold anything.
    """

    def __init__(self, op: Graph, potentials: Value, mask: Value | None) -> None:
        self._op, self._shape = op, op.Shape(potentials, end=2)
        self.mask = op.Expand(True, self._shape) if mask is None else mask
        shape = op.Max(op.Add(self._shape, [0, 1]), 1)
        padding = op.Concat([0, 0], op.Sub(shape, self._shape), axis=0)
        num_rows, num_steps = op.Gather(shape, 0), op.Gather(shape, 1)
        self._count = num_rows
        self.per_row = op.Concat(op.Unsqueeze(num_rows, [0]), [1], axis=0)
        steps = op.Range(0, num_steps, 1)
        self._row, self.steps = op.Unsqueeze(op.Range(0, num_rows, 1), [1]), op.Unsqueeze(steps, [1, 2])

        on = op.Pad(op.Cast(self.mask, to=INT64), padding)
        self._seen, self.lengths = op.CumSum(on, 1), op.ReduceSum(on, [1])
        self.kept = op.Less(self.steps, self.lengths)
        # A kept position goes to its step, and a masked one behind the row's end. The scatter inverts that, and gives
        # each step the index of its position in the flattened potentials.
        step = op.Where(op.Equal(on, 1), op.Sub(self._seen, 1), op.Add(self.lengths, op.Sub(steps, self._seen)))
        origin = op.ScatterElements(on, step, op.Add(op.Mul(self._row, num_steps), steps), axis=1)
        flat = op.flattened(op.Pad(potentials, padding, 0.0, [0, 1]), 2)
        self.potentials = op.Gather(flat, op.Transpose(origin, perm=[1, 0]))

    def _flat_index(self, step: Value, shift: int) -> Value:
        """Return the index of each row's ``step + shift``, or of step 0 if that is negative, in ``[steps * rows]``."""
        op = self._op
        return op.Add(op.Mul(op.Max(op.Add(step, shift), 0), self._count), self._row)

    def at_end(self, values: Value, shift: int = 0) -> Value:
        """Pick from ``[steps, rows, n]`` values the ``[rows, n]`` ones just after each row's last step.

        With a ``shift`` of -1, it picks those at the last step.
        """
        op = self._op
        return op.Gather(op.flattened(values, 2), op.Squeeze(self._flat_index(self.lengths, shift), [1]))

    def by_position(self, values: Value, shift: int = 0) -> Value:
        """Pick from ``[steps, rows, n]`` values the ``[batch, time, n]`` ones just after each position's step.

        With a ``shift`` of -1, it picks those at the position's step. The caller must clear the masked positions.
        """
        op = self._op
        return op.Gather(op.flattened(values, 2), op.Slice(self._flat_index(self._seen, shift), [0, 0], self._shape))

    def by_row(self, values: Value) -> Value:
        """Cut ``[rows, n]`` values to ``[batch, n]``, which drops the row that was added to an empty batch."""
        return self._op.Slice(values, [0], self._op.Gather(self._shape, [0]))


class Scores:
    """The log-weights that the network reads for one batch, ordered by step. All are finite or ``-inf``.

    Attributes:
        is_wide: Whether the potentials have a column for every pattern.
        broken: ``[rows, 1]``: whether the row reads NaN or ``+inf``. Those scores are 0 here.
        offset: ``[steps, rows, 1]``: what the label potentials had in common, which was taken off them.
        labels: ``[steps, rows, labels]``: the labels' potentials without that.
        sets: The score of each step set: ``[step sets + 1]``, or if wide ``[steps, rows, step sets + 1]``. The last one
            is ``-inf``, for padding.
        closing: The score of ending in each state: ``[states]``, or if wide ``[rows, states]``.
    """

    def __init__(
        self, op: Graph, circuit: Circuit, potentials: Value, weight: Value | None, mask: Value | None
    ) -> None:
        assert potentials.shape is not None
        self.op, self.circuit, self.network = op, circuit, circuit.table(network)
        self.rows = rows = Rows(op, potentials, mask)
        self.is_wide = potentials.shape[2] != circuit.num_labels

        read = self._fits(circuit.fit) if self.is_wide else rows.kept
        labels, faults = self._cleared(op.Where(read, rows.potentials, 0.0))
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
        self.labels = op.Sub(labels, self.offset)
        self.sets = self._set_scores(self.network.step_sets, columns)
        closing = np.where(self.network.unfinished, len(self.network.end_sets.column), self.network.state_closing)
        self.closing = op.Gather(self._set_scores(self.network.end_sets, last_columns), closing, axis=-1)

    def _cleared(self, scores: Value) -> tuple[Value, Value]:
        """Return the scores with 0 for each NaN and ``+inf``, and a tensor of 0 and 1 that marks where those were."""
        op = self.op
        sound = op.Less(scores, math.inf)
        return op.Where(sound, scores, 0.0), op.Cast(op.Not(sound), to=op.real)

    def _fits(self, fit: Fit) -> Value:
        """Return whether each pattern can end at each step, as ``[steps, rows, columns]``."""
        op, rows = self.op, self.rows
        in_range = op.And(op.LessOrEqual(fit.first, rows.steps), op.LessOrEqual(rows.steps, fit.last))
        return op.And(op.And(in_range, rows.kept), op.Or(op.Equal(op.Add(rows.steps, 1), rows.lengths), ~fit.closes))

    def _read_by_row(self, values: Value, fit: Fit) -> Value:
        """Return ``[rows, 1]`` sums of the ``[columns]`` values, over the patterns that fit somewhere in the row."""
        op, lengths, span = self.op, self.rows.lengths, 2**31
        # A row reads a column if its last step lies in a certain range. Even a million columns have few distinct
        # ranges, so the values are first summed by range, with a range's two ends packed into one integer.
        latest = np.where(fit.closes, fit.last.astype(np.int64), span - 1)
        ranges = fit.first.astype(np.int64) * span + latest
        ranges, index = np.unique(ranges, return_inverse=True)
        read = op.And(op.Less(ranges // span, lengths), op.LessOrEqual(lengths, ranges % span + 1))
        return op.ReduceSum(op.Where(read, op.sums_by(index, values, len(ranges)), 0.0), [1])

    def _common_offset(self, labels: Value) -> Value:
        """Return the ``[steps, rows, 1]`` offset that the ``[steps, rows, labels]`` potentials have in common.

        It is the point closest to 0 in the range of those above ``-inf``, so subtracting it costs no digits.
        """
        op = self.op
        lowest = op.ReduceMin(op.Where(op.Equal(labels, -math.inf), math.inf, labels), [2])
        highest = op.ReduceMax(labels, [2])
        offset = op.Where(op.Less(highest, 0.0), highest, op.at_least(lowest, 0.0))
        return op.Where(op.Less(-math.inf, offset), offset, 0.0)

    def _set_scores(self, tree: SetTree, columns: Value) -> Value:
        """Return the ``[..., sets + 1]`` totals of the ``[..., columns]`` scores: one for each set, then ``-inf``."""
        op = self.op
        total = op.Gather(op.padded(columns, 0, 1), tree.column, axis=-1)
        for descendants, ancestors in reversed(tree.rounds):
            total = op.index_add(total, descendants, op.Gather(total, ancestors, axis=-1))
        return op.padded(total, 0, 1, -math.inf)

    def column_flow(self, tree: SetTree, flow: Value) -> Value:
        """Return each column's ``[..., columns]`` flow: the total ``[..., sets]`` flow of the sets that hold it."""
        op, count = self.op, self.circuit.num_columns
        for descendants, ancestors in tree.rounds:
            flow = op.index_add(flow, ancestors, op.Gather(flow, descendants, axis=-1))
        return op.Slice(op.sums_by(tree.column, flow, count + 1), [0], [count], [-1])
