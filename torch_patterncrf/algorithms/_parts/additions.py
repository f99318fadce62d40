"""Fixed lists of two-input additions: written down once per pattern set, then run at each position in any semiring.

As in the layer's circuit, a *slot* is the index of an input or of the result of an addition. Slot ``EMPTY`` holds the
empty sum, the inputs come next, and then each addition has one slot.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..._circuit import Indices

EMPTY = 0


class Sums(NamedTuple):
    """A fixed list of additions. Its tables are arrays when built, and tensors after ``on_device``."""

    levels: list[tuple[Any, Any]]
    """For each level, the left and the right slots of its additions, which read only the inputs and earlier levels."""
    outputs: Any
    """``[outputs]``: the slots that hold the results."""


def all_slots(sums: Sums, add: Callable[[Tensor, Tensor], Tensor], zero: Tensor, inputs: Tensor) -> Tensor:
    """Run the additions on ``[inputs, ...]`` values, and return the ``[slots, ...]`` values of all slots."""
    element = inputs.shape[1:]
    additions = sum(len(left) for left, _ in sums.levels)
    slots = torch.cat([zero.expand(1, *element), inputs, zero.expand(additions, *element)])
    start = 1 + len(inputs)
    for left, right in sums.levels:
        slots[start : start + len(left)] = add(slots.index_select(0, left), slots.index_select(0, right))
        start += len(left)
    return slots


def evaluate(sums: Sums, add: Callable[[Tensor, Tensor], Tensor], zero: Tensor, inputs: Tensor) -> Tensor:
    """Run the additions on ``[inputs, ...]`` values, and return the ``[outputs, ...]`` results."""
    return all_slots(sums, add, zero, inputs).index_select(0, sums.outputs)


def sums_by_output(output: Indices, num_outputs: int) -> Sums:
    """Build the additions that sum each input ``i`` into output ``output[i]``, in pairs, level by level."""
    order = np.argsort(output, kind="stable")
    output, slots = output[order], order + 1
    free, levels = len(output) + 1, []
    while True:
        # Among the terms that each output still has, every second one is added to the one before it.
        rank = np.arange(len(output), dtype=np.int64) - np.searchsorted(output, output)
        second = rank % 2 == 1
        if not second.any():
            break
        first = np.flatnonzero(second) - 1
        levels.append((slots[first], slots[second]))
        slots[first] = free + np.arange(len(first), dtype=np.int64)
        output, slots, free = output[~second], slots[~second], free + len(first)
    outputs = np.full(num_outputs, EMPTY, np.int64)
    outputs[output] = slots
    return Sums(levels, outputs)


class SumBuilder:
    """Writes down additions instead of computing them. Its methods take slots and return slots.

    An addition that is asked for twice is written down once.

    Attributes:
        inputs: The slots of the inputs.
    """

    def __init__(self, num_inputs: int) -> None:
        self.inputs = range(1, num_inputs + 1)
        self._slots: dict[tuple[int, int], int] = {}

    def add(self, left: int, right: int) -> int:
        """Return the slot that holds the sum of two slots."""
        # A slot meets itself only where intervals overlap, in an idempotent semiring.
        if EMPTY in (left, right) or left == right:
            return max(left, right)
        return self._slots.setdefault((min(left, right), max(left, right)), self.inputs.stop + len(self._slots))

    def total(self, terms: Sequence[int]) -> int:
        """Return the slot that holds the sum of the terms. It takes a logarithmic number of levels."""
        while len(terms) > 1:
            unpaired = terms[-1:] if len(terms) % 2 else []
            terms = [*map(self.add, terms[::2], terms[1::2]), *unpaired]
        return terms[0] if terms else EMPTY

    def running(self, terms: Sequence[int]) -> list[int]:
        """Return the slots of the sums of the first 0, 1, 2, ... terms, up to all of them.

        It takes at most two additions per term, and a logarithmic number of levels.
        """
        if not terms:
            return [EMPTY]
        even = self.running(list(map(self.add, terms[::2], terms[1::2])))
        return [self.add(even[n // 2], terms[n - 1] if n % 2 else EMPTY) for n in range(len(terms) + 1)]

    def finish(self, outputs: Sequence[int]) -> Sums:
        """Return the additions that the ``outputs`` slots need, each on the earliest level possible."""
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

        renumbered, free, levels = np.arange(len(level), dtype=np.int64), self.inputs.stop, []
        for _, additions in sorted(by_level.items()):
            lefts, rights, slots = np.array(additions, np.int64).T
            levels.append((renumbered[lefts], renumbered[rights]))
            renumbered[slots] = free + np.arange(len(slots), dtype=np.int64)
            free += len(slots)
        return Sums(levels, renumbered[list(outputs)])
