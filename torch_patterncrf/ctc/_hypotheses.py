"""From the labels of frames to words, with their times and confidences."""

from __future__ import annotations

import re
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

from .._circuit import Indices
from ._frames import Frames
from ._transcripts import Transcript, transcript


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
    words = [
        _words(*pair, pieces) for pair in zip(read, map(partial(frames.label_marginals, row), labellings), strict=True)
    ]
    log_probs = frames.normalised(frames.text_totals([one.text for one in read], rows)[0], rows).tolist()
    return list(map(Hypothesis, (one.text for one in read), log_probs, words))


def _words(read: Transcript, marginals: list[float], pieces: Sequence[str]) -> list[Word]:
    """A word is as sure as its least sure token, and a token is as sure as its surest frame.

    The other frames of a token say little: there the doubt is usually only about where the token begins and ends.
    """
    spans = [span for token, span in zip(read.tokens, read.frames, strict=True) for _ in pieces[token]]
    words = ((word[0], spans[word.start() : word.end()]) for word in re.finditer(r"\S+", read.text))
    return [Word(text, own[0][0], own[-1][1], min(max(marginals[a:b]) for a, b in own)) for text, own in words]
