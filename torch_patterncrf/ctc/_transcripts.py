"""From the labels of frames to tokens and text."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from .._circuit import Indices
from .._language import IGNORE_INDEX


class Transcript(NamedTuple):
    """What one row says."""

    text: str
    """The strings of the tokens, joined."""
    tokens: list[int]
    """The labels of the frames, with repeats merged and then blanks dropped."""
    frames: list[tuple[int, int]]
    """For each token, its first frame and the one after its last. Masked frames count in this numbering."""


def transcript(labels: Indices, pieces: Sequence[str], blank: int) -> Transcript:
    """Read the ``[frames]`` labels of one row, which are -100 where it is masked."""
    positions = np.flatnonzero(labels != IGNORE_INDEX)
    kept = labels[positions]
    opens_run = np.ones(len(kept) + 1, bool)
    opens_run[1:-1] = kept[1:] != kept[:-1]
    first, last = opens_run[:-1] & (kept != blank), opens_run[1:] & (kept != blank)
    tokens = kept[first].tolist()
    frames = list(zip(positions[first].tolist(), (positions[last] + 1).tolist(), strict=True))
    return Transcript("".join([pieces[token] for token in tokens]), tokens, frames)
