"""What a tagger says about one sentence."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Span:
    """Tokens ``start`` to ``stop - 1`` form one ``type``.

    ``confidence`` is the probability that all of them carry their predicted labels.
    """

    start: int
    stop: int
    type: str
    confidence: float | None = None


@dataclass(frozen=True)
class Prediction:
    """The best labelling.

    ``confidences`` holds the marginal probability of each predicted label, if asked for. ``spans`` is ``None`` when
    the labels follow no scheme.
    """

    tags: list[str]
    confidences: list[float] | None = None
    spans: list[Span] | None = None
