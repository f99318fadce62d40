"""From the labels of frames to words, with their times and confidences."""

from __future__ import annotations

import re
from collections.abc import Sequence
from dataclasses import dataclass

from .._circuit import Indices
from ._frames import Frames
from ._transcripts import transcript


@dataclass(frozen=True)
class Word:
    """One word of a :class:`Hypothesis`."""

    text: str
    start: int
    """Its first frame. Masked frames count in this numbering."""
    stop: int
    """The frame after its last."""
    confidence: float
    """From 0 to 1. It ranks right words above wrong ones, and is not a calibrated probability."""


@dataclass(frozen=True)
class Hypothesis:
    """One reading of a row."""

    text: str
    """The text of the best labelling that has these words, with its own spacing."""
    log_prob: float
    """The log-probability of the words, summed over all their spellings and alignments."""
    words: list[Word]


def hypotheses(frames: Frames, row: int, labellings: Sequence[Indices]) -> list[Hypothesis]:
    """Read some ``[frames]`` labellings of one row, which are -100 where it is masked."""
    pieces, rows = frames.rules.pieces, [row] * len(labellings)
    read = [transcript(labels, pieces, frames.rules.blank) for labels in labellings]
    log_probs = frames.normalised(frames.text_totals([one.text for one in read], rows)[0], rows).tolist()
    found = []
    for (text, tokens, places), log_prob in zip(read, log_probs, strict=True):
        spans = [span for token, span in zip(tokens, places, strict=True) for _ in pieces[token]]
        words = [(word[0], spans[word.start()][0], spans[word.end() - 1][1]) for word in re.finditer(r"\S+", text)]
        found.append(Hypothesis(text, log_prob, [Word(*word, 1.0) for word in words]))
    return found
