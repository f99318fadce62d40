"""Following given labels through the automaton, in tensor operations, and the score that they get."""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._circuit import DEAD, EMPTY, NO_COLUMN, Circuit, depths, find_fault
from .._runtime.derived import on_device
from .._runtime.modes import has_values
from .batch import Batch
from .checks import check_tag_range
from .packing import packing_of


class _Reader(NamedTuple):
    """The automaton with its step sets and end sets in one tree, whose last set stands for ``DEAD``."""

    later_keys: Any
    """The key of each run but the first, so that a search gives a run's index."""
    run_target: Any
    run_set: Any
    closing: Any
    parent: Any
    column: Any
    nesting: int


def _reader(circuit: Circuit) -> _Reader:
    automaton = circuit.automaton
    steps, ends, dead = automaton.step_sets, automaton.end_sets, automaton.run_target == DEAD
    parent = np.concatenate([steps.parent, ends.parent + len(steps.parent), [EMPTY]])
    return _Reader(
        later_keys=automaton.run_key[1:],
        run_target=np.where(dead, automaton.blank, automaton.run_target),
        run_set=np.where(dead, DEAD, automaton.run_set),
        closing=np.where(automaton.closing == DEAD, DEAD, automaton.closing + len(steps.parent)),
        parent=parent,
        column=np.concatenate([steps.column, ends.column, [NO_COLUMN]]),
        nesting=int(max(depths(steps.parent).max(), depths(ends.parent).max())),
    )


def max_nesting(circuit: Circuit) -> int:
    """The most columns in one set: the last dimension of :attr:`Matches.column`."""
    return circuit.table(_reader).nesting


class Matches(NamedTuple):
    """What scores at each step of each row. One more step, after a row's last, holds the columns of its end."""

    position: Tensor
    """``[rows, time + 1]``: where the step's potentials are read."""
    column: Tensor
    """``[rows, time + 1, nesting]``, padded with ``NO_COLUMN``."""
    violation: Tensor
    """``[rows, time + 1]``, int64: not 0 somewhere in a row that the automaton refuses."""


def _follow(circuit: Circuit, reader: _Reader, labels: Tensor) -> tuple[Tensor, Tensor]:
    """The state before each step of ``[rows, time]`` labels, and the run that the step takes."""
    automaton, time = circuit.automaton, labels.shape[1]
    keys = labels * automaton.num_states
    states = torch.full_like(keys, automaton.blank)
    states[:, 0] = automaton.start
    if automaton.memory is not None and automaton.memory < time // 2:
        # All steps at once: each round settles one more label of what went before.
        rounds = [(keys[:, :-1], states[:, :-1], states[:, 1:])] * automaton.memory
    else:
        rounds = list(zip(keys.unbind(1), states.unbind(1), states.unbind(1)[1:], strict=False))
    for key, before, after in rounds:
        torch.take(reader.run_target, torch.bucketize(key + before, reader.later_keys, right=True), out=after)
    return states, torch.bucketize(keys + states, reader.later_keys, right=True)


def match(circuit: Circuit, tags: Tensor, mask: Tensor) -> Matches:
    """Match ``[rows, time]`` labels, and refuse one that is out of range where ``mask`` is true."""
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
    """Match the tags of a loss, and refuse those that are out of range or that the model rules out."""
    mask = batch.labelled(tags).full_mask()
    matches = match(batch.circuit, tags, mask)
    if batch.structure.is_constrained and has_values(tags) and matches.violation.any():
        row = int(matches.violation.nonzero()[0, 0])
        fault = find_fault(batch.structure, tags[row][mask[row]].tolist(), mask[row].nonzero()[:, 0].tolist())
        assert fault is not None
        raise ValueError(f"the tags of row {row} {fault.cause}; correct them, or mask those positions")
    return matches


def score_matches(batch: Batch, matches: Matches, dtype: torch.dtype) -> Tensor:
    """``[rows]`` differentiable scores. Rows beyond the batch size wrap around it."""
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
    """Take the gradient of the score from that of log Z, in place, in the rows where ``rows`` is true."""
    column = matches.column.clamp(min=0)
    found = (matches.column != NO_COLUMN) & rows[:, None, None]
    counts.scatter_add_(1, column.flatten(1), -found.flatten(1).to(counts.dtype))
    if marginals.shape[1]:
        read = found & (column < marginals.shape[2])
        cell = matches.position[..., None] * marginals.shape[2] + column.where(read, 0)
        marginals.view(-1, marginals.shape[1] * marginals.shape[2]).scatter_add_(
            1, cell.flatten(1), -read.flatten(1).to(counts.dtype)
        )
