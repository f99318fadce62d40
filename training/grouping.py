"""Dividing sequences into splits and batches. Apart from ``data``, so that tagging need not import Lightning."""

import math
import random
from collections.abc import Sequence
from typing import TypeVar

from .errors import InputError

Item = TypeVar("Item")


def hold_out(items: Sequence[Item], share: float, seed: int) -> tuple[list[Item], list[Item]]:
    """A seeded split into training items and at least one dev item."""
    if len(items) < 2:
        raise InputError(
            "one sequence is too few to hold some out for early stopping; "
            "mark where sentences end, add more, or give --dev"
        )
    held = set(random.Random(seed).sample(range(len(items)), math.ceil(share * len(items))))
    return [item for i, item in enumerate(items) if i not in held], [items[i] for i in sorted(held)]


def batches_by_length(lengths: Sequence[int], batch_tokens: int) -> list[list[int]]:
    """Indices, shortest first, in groups whose padded size fits the budget. A longer sequence stands alone."""
    batches: list[list[int]] = []
    for index in sorted(range(len(lengths)), key=lengths.__getitem__):
        if not batches or (len(batches[-1]) + 1) * lengths[index] > batch_tokens:
            batches.append([])
        batches[-1].append(index)
    return batches
