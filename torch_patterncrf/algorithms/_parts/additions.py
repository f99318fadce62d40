"""Fixed lists of two-input additions: written down once per pattern set, then run at each position in any semiring.

A *slot* names a value. Slot ``EMPTY`` is the empty sum, the inputs come next, and then one slot per addition.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..._circuit.trie import Indices

EMPTY = 0


class Sums(NamedTuple):
    """Arrays when built, and tensors after ``on_device``."""

    levels: list[tuple[Any, Any]]
    """The left and right slots of additions that read earlier levels only."""
    outputs: Any
    """The slots of the results."""


def all_slots(sums: Sums, add: Callable[[Tensor, Tensor], Tensor], zero: Tensor, inputs: Tensor) -> Tensor:
    """``[slots, ...]`` from ``[inputs, ...]``."""
    element = inputs.shape[1:]
    additions = sum(len(left) for left, _ in sums.levels)
    slots = torch.cat([zero.expand(1, *element), inputs, zero.expand(additions, *element)])
    start = 1 + len(inputs)
    for left, right in sums.levels:
        slots[start : start + len(left)] = add(slots.index_select(0, left), slots.index_select(0, right))
        start += len(left)
    return slots


def evaluate(sums: Sums, add: Callable[[Tensor, Tensor], Tensor], zero: Tensor, inputs: Tensor) -> Tensor:
    """``[outputs, ...]`` from ``[inputs, ...]``."""
    return all_slots(sums, add, zero, inputs).index_select(0, sums.outputs)


def sums_by_group(groups: Indices, num_groups: int) -> Sums:
    """Output ``g`` is the sum of the inputs of group ``g``, added in pairs."""
    order = np.argsort(groups, kind="stable")
    groups, slots, free, levels = groups[order], order + 1, len(groups) + 1, []
    while (second := (np.arange(len(groups)) - np.searchsorted(groups, groups)) % 2 == 1).any():
        first = np.flatnonzero(second) - 1
        levels.append((slots[first], slots[second]))
        slots[first] = free + np.arange(len(first))
        groups, slots, free = groups[~second], slots[~second], free + len(first)
    outputs = np.full(num_groups, EMPTY)
    outputs[groups] = slots
    return Sums(levels, outputs)


class SumBuilder:
    """Stands in for a semiring and notes the additions that are asked of it, each distinct one once."""

    def __init__(self, num_inputs: int) -> None:
        self.inputs = range(1, num_inputs + 1)
        self._slots: dict[tuple[int, int], int] = {}

    def add(self, left: int, right: int) -> int:
        # A slot meets itself only where intervals overlap, in an idempotent semiring.
        if EMPTY in (left, right) or left == right:
            return max(left, right)
        return self._slots.setdefault((min(left, right), max(left, right)), self.inputs.stop + len(self._slots))

    def total(self, terms: Sequence[int]) -> int:
        """The sum of the terms, in a logarithmic number of levels."""
        while len(terms) > 1:
            terms = [*map(self.add, terms[::2], terms[1::2]), *terms[len(terms) // 2 * 2 :]]
        return terms[0] if terms else EMPTY

    def running(self, terms: Sequence[int]) -> list[int]:
        """The sums of the first 0, 1, ... terms, in two additions per term and a logarithmic number of levels."""
        if not terms:
            return [EMPTY]
        even = self.running(list(map(self.add, terms[::2], terms[1::2])))
        return [self.add(even[n // 2], terms[n - 1] if n % 2 else EMPTY) for n in range(len(terms) + 1)]

    def finish(self, outputs: Sequence[int]) -> Sums:
        """Drop the additions that no output reads, and do each of the others as early as possible."""
        needed = set(outputs)
        for operands, slot in reversed(self._slots.items()):
            if slot in needed:
                needed.update(operands)
        level = [0] * (self.inputs.stop + len(self._slots))
        by_level = defaultdict(list)
        for (left, right), slot in self._slots.items():
            if slot in needed:
                level[slot] = 1 + max(level[left], level[right])
                by_level[level[slot]].append((left, right, slot))

        renumbered, free, levels = np.arange(len(level)), self.inputs.stop, []
        for _, additions in sorted(by_level.items()):
            lefts, rights, slots = np.array(additions, np.int64).T
            levels.append((renumbered[lefts], renumbered[rights]))
            renumbered[slots] = free + np.arange(len(slots))
            free += len(slots)
        return Sums(levels, renumbered[list(outputs)])
