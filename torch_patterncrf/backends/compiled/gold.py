"""The score of gold tags and its gradient, one row at a time."""

from __future__ import annotations

import math

from ...automaton import ROOT
from ...words import END_SYMBOL
from .backward import Marginals
from .machine import inline, subroutine
from .records import Inputs, Trie


@inline
def _child(trie: Trie, node: int, symbol: int) -> int:
    """The node that extends ``node`` by ``symbol``, or ``ROOT``."""
    low, high = trie.child_start[node], trie.child_start[node + 1]
    if low == high:
        return ROOT
    # Right at once where no label is missing.
    guess = high - 1 - (trie.symbol[high - 1] - symbol)
    if low <= guess < high and trie.symbol[guess] == symbol:
        return guess
    while high - low > 1:
        middle = (low + high) >> 1
        low, high = (middle, high) if trie.symbol[middle] <= symbol else (low, middle)
    return low if trie.symbol[low] == symbol else ROOT


@inline
def _follow(trie: Trie, node: int, symbol: int) -> int:
    """The longest node that ends ``node`` followed by ``symbol``."""
    while True:
        extended = _child(trie, node, symbol)
        if extended != ROOT or node == ROOT:
            return extended
        node = trie.link[node]


@subroutine
def follow_gold(
    trie: Trie, inputs: Inputs, row: int, num_patterns: int, out: Marginals, subtract: bool
) -> tuple[float, bool]:
    """The score and whether the tags are allowed. With ``subtract``, takes their patterns off the marginals."""
    start, length = row * inputs.time, inputs.lengths[row]
    node, score = trie.initial, 0.0
    for step in range(length + 1 if length else 0):
        cell = start + inputs.positions[start + min(step, length - 1)]
        symbol = inputs.tags[cell] if step < length else END_SYMBOL
        node = suffix = _follow(trie, node, symbol)
        if trie.forbidden[node]:
            return -math.inf, False
        while suffix != ROOT:
            column, suffix = trie.column[suffix], trie.link[suffix]
            if column < 0:
                continue
            score += inputs.weight[column]
            if subtract:
                out.by_row[row * num_patterns + column] -= 1
            if column < inputs.num_columns:
                score += inputs.potentials[cell * inputs.num_columns + column]
                if subtract:
                    out.by_cell[cell * inputs.num_columns + column] -= 1
    return score, True
