"""From the labels of frames to words, with their times and confidences."""

from __future__ import annotations

import re
from collections.abc import Sequence
from dataclasses import dataclass

from .._circuit import Indices
from ._frames import Frames
from ._transcripts import Transcript, transcript

_POWER_OF_THE_LOGITS = 0.25
"""The marginals alone would be sure of a word that the rules have forced. This share was chosen on dev clips."""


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
    words = [_words(one, pieces, *frames.probabilities(row, own)) for one, own in zip(read, labellings, strict=True)]
    log_probs = frames.normalised(frames.text_totals([one.text for one in read], rows)[0], rows).tolist()
    return list(map(Hypothesis, (one.text for one in read), log_probs, words))


def _words(read: Transcript, pieces: Sequence[str], marginals: list[float], alone: list[float]) -> list[Word]:
    """The words of a transcript, given the two results of ``Frames.probabilities``."""
    spans = [span for token, span in zip(read.tokens, read.frames, strict=True) for _ in pieces[token]]

    def word(match: re.Match[str]) -> Word:
        own = spans[match.start() : match.end()]
        # A word is as sure as its least sure token, and a token as its surest frame. At the token's other frames the
        # doubt is usually only about where it begins and ends.
        under_rules, heard = (min(max(by_frame[a:b]) for a, b in own) for by_frame in (marginals, alone))
        return Word(match[0], own[0][0], own[-1][1], under_rules * heard**_POWER_OF_THE_LOGITS)

    return list(map(word, re.finditer(r"\S+", read.text)))
