"""The results of tagging a sentence: its labels, its spans and their confidences."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Span:
    """A span of the given ``type``, which covers the tokens ``start`` to ``stop - 1``.

    ``confidence``, if it was asked for, is the probability that all those tokens carry their predicted labels.
    """

    start: int
    stop: int
    type: str
    confidence: float | None = None


@dataclass(frozen=True)
class Prediction:
    """The predicted labels of one sentence, with one entry of ``tags`` for each token.

    ``confidences`` holds the marginal probability of each predicted label, if asked for. ``spans`` is ``None`` when
    the labels follow no scheme.
    """

    tags: list[str]
    confidences: list[float] | None = None
    spans: list[Span] | None = None
