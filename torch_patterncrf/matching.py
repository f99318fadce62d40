"""Finding the patterns that given labels hold, in tensor operations, and the score that follows."""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from .automaton import ROOT
from .batch import Batch, check_tag_range, has_values, on_device
from .packing import packing_of
from .structure import NO_COLUMN, Structure
from .words import END_SYMBOL, START_SYMBOL, describe, num_real_labels


class _Trie(NamedTuple):
    edges: Any
    """The sorted key of the edge into each node but the root."""
    pattern: Any
    """The longest suffix of each node that is a pattern."""
    link: Any
    column: Any
    violation: Any
    depth: int
    nesting: int
    """The most patterns that end at one position."""


def _edge_key(node: Any, symbol: Any, num_labels: int) -> Any:
    return node * (num_labels + 2) + symbol - END_SYMBOL


def _trie(structure: Structure) -> _Trie:
    automaton = structure.automaton
    pattern = automaton.longest_suffix(structure.column != NO_COLUMN)
    nesting, nodes = 0, pattern
    while len(nodes := np.unique(nodes[nodes != ROOT])):
        nesting, nodes = nesting + 1, pattern[automaton.link[nodes]]
    edges = _edge_key(automaton.parent[1:], automaton.symbol[1:], structure.num_labels)
    depth = int(automaton.length[-1])
    return _Trie(edges, pattern, automaton.link, structure.column, structure.violation, depth, nesting)


def max_nesting(structure: Structure) -> int:
    """The last dimension of :attr:`Matches.column`."""
    return structure.table(_trie).nesting


class Matches(NamedTuple):
    """What ends at each step of each row. One more step, after a row's last, holds the patterns with END."""

    position: Tensor
    """``[rows, time + 1]``: where the step's potentials are read."""
    column: Tensor
    """``[rows, time + 1, nesting]``: the patterns, padded with ``NO_COLUMN``."""
    violation: Tensor
    """``[rows, time + 1]``: the node of a forbidden pattern, or ``ROOT``."""


def match(structure: Structure, tags: Tensor, mask: Tensor) -> Matches:
    """Match ``[rows, time]`` labels, and refuse one that is out of range where ``mask`` is true."""
    check_tag_range(tags, mask, structure.num_labels)
    trie = on_device(structure, _trie, tags)
    packing = packing_of(mask)
    assert packing.position is not None
    pad = torch.nn.functional.pad
    labels = pad(packing.pack(tags, END_SYMBOL), (0, 1), value=END_SYMBOL)
    symbols = pad(labels, (1, 0), value=START_SYMBOL)

    # Walk down the trie from every start at once. A walk that has failed is at node -1, which has no edges.
    longest = before = torch.zeros_like(symbols)
    for _ in range(min(trie.depth, symbols.shape[1])):
        keys = _edge_key(before, symbols, structure.num_labels)
        edge = torch.searchsorted(trie.edges, keys).clamp(max=len(trie.edges) - 1)
        found = trie.edges[edge] == keys
        longest = torch.where(found, edge + 1, longest)
        before = pad(torch.where(found, edge + 1, -1)[:, :-1], (1, 0), value=-1)

    steps, lengths = torch.arange(labels.shape[1], device=tags.device), packing.lengths[:, None]
    node = longest[:, 1:].where(steps <= lengths, ROOT)
    columns, pattern = [], trie.pattern[node]
    for _ in range(trie.nesting):
        columns.append(trie.column[pattern])
        pattern = trie.pattern[trie.link[pattern]]
    position = pad(packing.position, (0, 1)).gather(1, steps.minimum(lengths - 1).clamp(min=0))
    return Matches(position, torch.stack(columns, 2), trie.violation[node])


def match_gold(batch: Batch, tags: Tensor) -> Matches:
    """Match the tags of a loss, and refuse those that are out of range or hold a forbidden pattern."""
    structure, mask = batch.structure, batch.labelled(tags).full_mask()
    matches = match(structure, tags, mask)
    if structure.forbidden_words and has_values(tags) and matches.violation.any():
        row, step = matches.violation.nonzero()[0].tolist()
        word = structure.automaton.word(int(matches.violation[row, step]))
        last = int(matches.position[row, step])
        first = int(mask[row, : last + 1].nonzero()[-num_real_labels(word)])
        raise ValueError(
            f"the tags of row {row} hold the forbidden pattern {describe(structure.pattern(word))!r} from position "
            f"{first} to position {last}; correct them, or mask those positions"
        )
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
