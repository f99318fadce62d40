"""Dividing sequences into a training and a dev set, and into batches.

These functions are kept out of ``data`` so that tagging does not have to import Lightning.
"""

import math
import random
from collections.abc import Sequence
from typing import TypeVar

from .errors import InputError

Item = TypeVar("Item")


def hold_out(items: Sequence[Item], share: float, seed: int) -> tuple[list[Item], list[Item]]:
    """Split the items at random into training and dev items. The dev set gets ``share`` of them, rounded up."""
    if len(items) < 2:
        raise InputError(
            "one sequence is too few to hold some out for early stopping; "
            "mark where sentences end, add more, or give --dev"
        )
    held = set(random.Random(seed).sample(range(len(items)), math.ceil(share * len(items))))
    return [item for i, item in enumerate(items) if i not in held], [items[i] for i in sorted(held)]


def batches_by_length(lengths: Sequence[int], batch_tokens: int) -> list[list[int]]:
    """Group the indices of sequences into batches, shortest sequences first.

    A batch has at most ``batch_tokens`` tokens, padding included. A sequence longer than that gets a batch of its own.
    """
    batches: list[list[int]] = []
    for index in sorted(range(len(lengths)), key=lengths.__getitem__):
        if not batches or (len(batches[-1]) + 1) * lengths[index] > batch_tokens:
            batches.append([])
        batches[-1].append(index)
    return batches
