"""Follows given labels through the automaton, in tensor operations, and adds up the score that they get."""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._circuit import DEAD, EMPTY, NO_COLUMN, Circuit, depths
from .._models import OPEN_ENDS_ADVICE, find_fault, opened
from .._runtime import has_values, on_device
from .batch import Batch
from .checks import check_tag_range
from .packing import packing_of


class _Reader(NamedTuple):
    """The automaton's tables in the form that :func:`match` reads: arrays, or tensors after ``on_device``.

    A *run* is a range of consecutive states that one label takes to the same target with the same set of columns. The
    step sets and the end sets are numbered together here. One empty set follows them, so that the index ``DEAD``, which
    is -1, can be looked up like any other.
    """

    later_keys: Any
    """``[runs - 1]``: the key of each run but the first, so that a search among them gives a run's index."""
    run_target: Any
    """``[runs]``: the next state. After a label that cannot follow, reading goes on from the forgetful state."""
    run_set: Any
    """``[runs]``: the set of columns that score, or ``DEAD`` if the label cannot follow."""
    closing: Any
    """``[states]``: the set that scores if the row ends in the state, or ``DEAD`` if no row may end there."""
    parent: Any
    """``[sets]``: the same set without ``column``."""
    column: Any
    """``[sets]``: the column that the set has more than its parent, or ``NO_COLUMN`` in an empty set."""
    nesting: int
    """The most columns in one set."""


def _reader(circuit: Circuit) -> _Reader:
    """Build the tables for following labels through the circuit's automaton."""
    automaton = circuit.automaton
    steps, ends, dead = automaton.step_sets, automaton.end_sets, automaton.run_target == DEAD
    parent = np.concatenate([steps.parent, ends.parent + len(steps.parent), [EMPTY]], dtype=np.int64)
    return _Reader(
        later_keys=automaton.run_key[1:],
        run_target=np.where(dead, automaton.forgetful, automaton.run_target),
        run_set=np.where(dead, DEAD, automaton.run_set),
        closing=np.where(automaton.closing == DEAD, DEAD, automaton.closing + len(steps.parent)),
        parent=parent,
        column=np.concatenate([steps.column, ends.column, [NO_COLUMN]], dtype=np.int64),
        nesting=int(max(depths(steps.parent).max(), depths(ends.parent).max())),
    )


def max_nesting(circuit: Circuit) -> int:
    """Return the most columns in one of the circuit's sets, which is the last size of :attr:`Matches.column`."""
    return circuit.table(_reader).nesting


class Matches(NamedTuple):
    """The columns that given labels make score, step by step.

    Each row has one more step after its last, for the columns that score because the row ends there.
    """

    position: Tensor
    """``[rows, time + 1]``: the position whose potentials the step reads. The extra step reads the last step's."""
    column: Tensor
    """``[rows, time + 1, nesting]``: the columns that score at the step, padded with ``NO_COLUMN``."""
    violation: Tensor
    """``[rows, time + 1]``, int64. A row that the automaton refuses has a 1 at some step; any other has only 0."""


def _follow(circuit: Circuit, reader: _Reader, labels: Tensor) -> tuple[Tensor, Tensor]:
    """Return the state before each step of ``[rows, time]`` labels and the run that it takes, both ``[rows, time]``."""
    automaton, time = circuit.automaton, labels.shape[1]
    keys = labels * automaton.num_states
    states = torch.full_like(keys, automaton.forgetful)
    states[:, 0] = automaton.start
    if automaton.memory is not None and automaton.memory < time // 2:
        # The last few labels settle the state. So a round advances all steps at once, and after n rounds every state
        # reflects the n labels before it.
        rounds = [(keys[:, :-1], states[:, :-1], states[:, 1:])] * automaton.memory
    else:
        # One round for each step, in order.
        rounds = list(zip(keys.unbind(1), states.unbind(1), states.unbind(1)[1:], strict=False))
    for key, before, after in rounds:
        torch.take(reader.run_target, torch.bucketize(key + before, reader.later_keys, right=True), out=after)
    return states, torch.bucketize(keys + states, reader.later_keys, right=True)


def match(circuit: Circuit, tags: Tensor, mask: Tensor) -> Matches:
    """Find the columns that ``[rows, time]`` labels make score, at the positions where ``mask`` is true.

    A label that is out of range at such a position raises ``ValueError``.
    """
    check_tag_range(tags, mask, circuit.num_labels)
    reader, packing, pad = on_device(circuit, _reader, tags), packing_of(mask), torch.nn.functional.pad
    assert packing.position is not None
    states, runs = _follow(circuit, reader, pad(packing.pack(tags, 0), (0, 1)).contiguous())
    steps, lengths = torch.arange(states.shape[1], device=tags.device), packing.lengths[:, None]
    sets = reader.run_set[runs].where(steps < lengths, reader.closing[states])
    sets = sets.where((steps <= lengths) & (lengths > 0), EMPTY)
    violation, columns = (sets == DEAD).long(), []
    for _ in range(reader.nesting):
        columns.append(reader.column[sets])
        sets = reader.parent[sets]
    position = pad(packing.position, (0, 1)).gather(1, steps.minimum(lengths - 1).clamp(min=0))
    return Matches(position, torch.stack(columns, 2), violation)


def match_gold(batch: Batch, tags: Tensor) -> Matches:
    """Match the ``[batch, time]`` tags of a loss, leaving out the positions that are masked or tagged -100.

    Tags that are out of range, hold a forbidden pattern or break the grammar raise ``ValueError``.
    """
    mask = batch.labelled(tags).full_mask()
    matches = match(batch.circuit, tags, mask)
    if batch.model.is_constrained and has_values(tags) and matches.violation.any():
        row = int(matches.violation.nonzero()[0, 0])
        steps = tags[row][mask[row]].tolist(), mask[row].nonzero()[:, 0].tolist()
        fault, windows = find_fault(batch.model, *steps), batch.model.table(opened)
        assert fault is not None
        advice = f". {OPEN_ENDS_ADVICE}" if windows and not find_fault(windows, *steps) else ""
        raise ValueError(f"the tags of row {row} {fault.cause}; correct them, or mask those positions{advice}")
    return matches


def score_matches(batch: Batch, matches: Matches, dtype: torch.dtype) -> Tensor:
    """Return the differentiable ``[rows]`` scores of matched labels, or ``-inf`` where the automaton refuses them.

    Row ``r`` of the matches reads row ``r % batch`` of the potentials, so one call can score several samples.
    """
    potentials, column = batch.potentials, matches.column
    found = column != NO_COLUMN
    terms = potentials.new_zeros(column.shape, dtype=dtype)
    if batch.weight is not None:
        terms = terms + batch.weight[column].where(found, 0)
    if potentials.shape[1] == 0:
        return terms.sum((1, 2)) + potentials.sum()
    row = torch.arange(column.shape[0], device=column.device)[:, None, None] % max(potentials.shape[0], 1)
    read = found & (column < potentials.shape[2])
    terms = terms + potentials[row, matches.position[..., None], column.where(read, 0)].where(read, 0)
    return terms.sum((1, 2)).masked_fill(matches.violation.any(1), -math.inf)


def subtract_matches(matches: Matches, rows: Tensor, marginals: Tensor, counts: Tensor) -> None:
    """Turn the gradient of log Z into that of the loss, by subtracting 1 for each match. It works in place.

    Args:
        rows: ``[batch]``, bool: the rows to change.
        marginals: ``[batch, time, columns]``, contiguous: the gradient by the potentials.
        counts: ``[batch, patterns]``: each row's gradient by the weights.
    """
    column = matches.column.clamp(min=0)
    found = (matches.column != NO_COLUMN) & rows[:, None, None]
    counts.scatter_add_(1, column.flatten(1), -found.flatten(1).to(counts.dtype))
    if marginals.shape[1]:
        read = found & (column < marginals.shape[2])
        flat = marginals.view(-1, marginals.shape[1] * marginals.shape[2])
        flat_index = matches.position[..., None] * marginals.shape[2] + column.where(read, 0)
        flat.scatter_add_(1, flat_index.flatten(1), -read.flatten(1).to(counts.dtype))
