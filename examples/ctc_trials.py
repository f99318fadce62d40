"""What the experiments ``ctc_speech.py`` and ``ctc_receipts.py`` share: the split, the baseline and the rejection."""

from __future__ import annotations

from collections.abc import Sequence

import torch
from torch import Tensor

PENALTIES = (0, 1, 2, 3, 4, 5, 6, 8, -1, -2)
"""The penalties for the blank that each way of decoding may choose from. Of equally good ones it takes the first."""
KEPT = 0.98
"""The share of good inputs that rejection should keep."""
REJECTION_HEADER = """
| Outside the grammar | Threshold | Good inputs | Kept, % | Bad inputs | Rejected, % |
|---|---|---|---|---|---|"""


def is_dev(index: int) -> bool:
    """Whether an item is in the quarter on which settings are chosen. Results are reported on the others."""
    return index % 4 == 0


def greedy_text(logits: Tensor, vocabulary: Sequence[str], blank: int, penalty: float = 0) -> str:
    """The usual decoding of ``[frames, labels]`` logits: the text of each frame's best label."""
    scores = logits.clone()
    scores[:, blank] -= penalty
    return "".join(vocabulary[label] for label in scores.argmax(1).unique_consecutive().tolist() if label != blank)


def rejection_row(name: str, fits: Tensor, good: Tensor, dev: Tensor) -> str:
    """A row of a table: what a threshold on ``log_fit`` does, if it is set on the good inputs of the dev part."""
    threshold = torch.quantile(fits[good & dev], 1 - KEPT, interpolation="lower")
    kept, rejected = fits[good & ~dev] >= threshold, fits[~good & ~dev] < threshold
    shares = [f"{len(inputs):,} | {100 * inputs.float().mean():.1f}" for inputs in (kept, rejected)]
    return f"| {name} | {threshold:.1f} | {shares[0]} | {shares[1]} |"
