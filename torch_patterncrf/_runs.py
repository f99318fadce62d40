"""Labels at each position as a list of runs."""

from __future__ import annotations

import torch
from torch import Tensor

from ._language import IGNORE_INDEX


def segments(labels: Tensor) -> list[list[tuple[int, int, int]]]:
    """For each row of ``[batch, time]`` labels, its runs as ``(label, start, stop)``, with ``stop`` as in a slice.

    A run ends at a -100, which is in no run.
    """
    if not isinstance(labels, Tensor) or labels.is_floating_point() or labels.is_complex():
        got = labels.dtype if isinstance(labels, Tensor) else type(labels).__name__
        raise TypeError(f"labels must be a tensor of integers, such as decode gives, got {got}")
    if labels.dim() != 2:
        raise ValueError(f"labels must be [batch, time], got {tuple(labels.shape)}; for one row, pass labels[None]")
    found = []
    for row in labels.cpu().long():
        values, lengths = torch.unique_consecutive(row, return_counts=True)
        stops = lengths.cumsum(0)
        runs = torch.stack([values, stops - lengths, stops], 1)[values != IGNORE_INDEX]
        found.append([(label, start, stop) for label, start, stop in runs.tolist()])
    return found
