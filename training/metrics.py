"""Scores of labels, spans, segments and edits, as torchmetrics, so that processes add up counts and not ratios."""

import itertools
from collections import Counter
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor
from torchmetrics import Metric

from .prediction import Span
from .schemes import forbidden_pairs, is_valid, spans

Predicted = Sequence[Sequence[str]]
Gold = Sequence[Sequence[str | None]]

_COUNTS = ("sequences", "tokens", "correct", "gold_spans", "predicted_spans", "matched_spans", "invalid_sequences")


def _ratio(part: int, whole: int) -> float:
    return part / whole if whole else 0.0


def _span_scores(matched: int, predicted: int, gold: int) -> dict[str, float]:
    return {
        "precision": _ratio(matched, predicted),
        "recall": _ratio(matched, gold),
        "f1": _ratio(2 * matched, predicted + gold),
    }


def _scored_spans(guess: Sequence[str], truth: Sequence[str | None], scheme: str, outside: str) -> list[set[Span]]:
    """The predicted spans and the gold spans of one sentence, without those that cover an unlabelled token.

    To find the gold spans, each unlabelled token is given its predicted label.
    """
    filled = [guessed if true is None else true for guessed, true in zip(guess, truth, strict=True)]
    marked = (spans(tags, scheme, outside) for tags in (guess, filled))
    return [{span for span in found if None not in truth[span.start : span.stop]} for found in marked]


def type_scores(predicted: Predicted, gold: Gold, scheme: str, outside: str = "O") -> dict[str, dict[str, float]]:
    """Precision, recall, F1 and the number of gold spans, for each type of span that is predicted or annotated."""
    matched, guessed, true = Counter[str](), Counter[str](), Counter[str]()
    for guess, truth in zip(predicted, gold, strict=True):
        ours, theirs = _scored_spans(guess, truth, scheme, outside)
        for counter, found in ((matched, ours & theirs), (guessed, ours), (true, theirs)):
            counter.update(span.type for span in found)
    return {
        name: _span_scores(matched[name], guessed[name], true[name]) | {"support": true[name]}
        for name in sorted(guessed | true)
    }


class LabelScores(Metric):
    """Accuracy on the labelled tokens and, if there is a scheme, span precision, recall and F1, all as fractions.

    A span is right if its bounds and its type are right, and the span scores are micro-averaged.
    """

    full_state_update, higher_is_better = False, True
    counts: Tensor

    def __init__(
        self, labels: Sequence[str], scheme: str | None, sync_on_compute: bool = True, outside: str = "O"
    ) -> None:
        super().__init__(sync_on_compute=sync_on_compute)
        self.scheme, self._outside = scheme, outside
        self._forbidden = set(forbidden_pairs(labels, scheme, outside)) if scheme else set()
        self.add_state("counts", torch.zeros(len(_COUNTS), dtype=torch.int64), dist_reduce_fx="sum")

    def update(self, predicted: Predicted, gold: Gold) -> None:
        counts = dict.fromkeys(_COUNTS, 0)
        for guess, truth in zip(predicted, gold, strict=True):
            counts["sequences"] += 1
            counts["tokens"] += sum(tag is not None for tag in truth)
            counts["correct"] += sum(a == b for a, b in zip(guess, truth, strict=True))
            if self.scheme:
                # A string of one-character labels is a sequence too, but None cannot be looked for in it.
                guessed, true = _scored_spans(guess, list(truth), self.scheme, self._outside)
                counts["gold_spans"] += len(true)
                counts["predicted_spans"] += len(guessed)
                counts["matched_spans"] += len(guessed & true)
                counts["invalid_sequences"] += not is_valid(guess, self._forbidden)
        self.counts += self.counts.new_tensor(list(counts.values()))

    def compute(self) -> dict[str, float]:
        count = dict(zip(_COUNTS, self.counts.tolist(), strict=True))
        scores = {"accuracy": _ratio(count["correct"], count["tokens"])}
        if self.scheme:
            of_spans = _span_scores(count["matched_spans"], count["predicted_spans"], count["gold_spans"])
            scores |= {f"span_{name}": of_spans[name] for name in ("f1", "precision", "recall")}
            scores["invalid_sequences"] = count["invalid_sequences"]
        return scores | {"sequences": count["sequences"], "tokens": count["tokens"]}


def _runs(tags: Sequence[Any], outside: str) -> list[Span]:
    lengths = [(tag, len(list(run))) for tag, run in itertools.groupby(tags)]
    stops = itertools.accumulate(length for _, length in lengths)
    return [Span(stop - n, stop, tag) for (tag, n), stop in zip(lengths, stops, strict=True) if tag != outside]


def _matched_runs(guessed: list[Span], true: list[Span], overlap: float) -> int:
    """The most pairs of runs that overlap enough, with no run in two. Both lists are in order, so greed finds them."""
    matched = ours = theirs = 0
    while ours < len(guessed) and theirs < len(true):
        a, b = guessed[ours], true[theirs]
        shared, union = min(a.stop, b.stop) - max(a.start, b.start), max(a.stop, b.stop) - min(a.start, b.start)
        is_match = a.type == b.type and shared / union > overlap
        matched, ours, theirs = (
            matched + is_match,
            ours + (is_match or a.stop <= b.stop),
            theirs + (is_match or b.stop <= a.stop),
        )
    return matched


class SegmentScores(LabelScores):
    """Adds precision, recall and F1 of the *segments*: the runs of one label, other than ``outside``.

    A segment is right if it shares more than ``overlap`` of their union with a true one of its label. Unlabelled
    positions are taken out of both rows first.
    """

    segment_counts: Tensor

    def __init__(self, labels: Sequence[str], scheme: str | None, outside: str, overlap: float) -> None:
        super().__init__(labels, scheme, outside=outside)
        if not 0 <= overlap < 1:
            raise ValueError(f"segment_overlap must be at least 0 and below 1, got {overlap}")
        self._overlap = overlap
        self.add_state("segment_counts", torch.zeros(3, dtype=torch.int64), dist_reduce_fx="sum")

    def update(self, predicted: Predicted, gold: Gold) -> None:
        super().update(predicted, gold)
        for guess, truth in zip(predicted, gold, strict=True):
            known = [tag is not None for tag in truth]
            guessed, true = (_runs(list(itertools.compress(tags, known)), self._outside) for tags in (guess, truth))
            counts = [_matched_runs(guessed, true, self._overlap), len(guessed), len(true)]
            self.segment_counts += self.segment_counts.new_tensor(counts)

    def compute(self) -> dict[str, float]:
        scores = _span_scores(*self.segment_counts.tolist())
        return super().compute() | {f"segment_{name}": value for name, value in scores.items()}


def edit_distance(first: Sequence[int], second: Sequence[int]) -> int:
    """The fewest insertions, deletions and substitutions that turn one sequence into the other.

    This is the bit-parallel method of Myers (1999). A column of the usual table is held as two integers, whose bit
    ``i`` says whether the column rises or falls by 1 at row ``i``.
    """
    places: dict[int, int] = {}
    for row, token in enumerate(first):
        places[token] = places.get(token, 0) | 1 << row
    every = (1 << len(first)) - 1
    rises, falls = every, 0
    for token in second:
        matches = places.get(token, 0) | falls
        as_diagonal = ((matches & rises) + rises) ^ rises | matches
        more_than_left = (falls | ~(as_diagonal | rises)) << 1 | 1
        less_than_left = (rises & as_diagonal) << 1
        rises = (less_than_left | ~(as_diagonal | more_than_left)) & every
        falls = more_than_left & as_diagonal & every
    return len(second) + rises.bit_count() - falls.bit_count()


class EditRate(Metric):
    """The edits that turn the predicted tokens into the true ones, divided by the number of true tokens."""

    full_state_update, higher_is_better = False, False
    counts: Tensor

    def __init__(self) -> None:
        super().__init__()
        self.add_state("counts", torch.zeros(3, dtype=torch.int64), dist_reduce_fx="sum")

    def update(self, predicted: Sequence[Sequence[int]], gold: Sequence[Sequence[int]]) -> None:
        edits = sum(edit_distance(guess, truth) for guess, truth in zip(predicted, gold, strict=True))
        self.counts += self.counts.new_tensor([edits, len(gold), sum(map(len, gold))])

    def compute(self) -> dict[str, float]:
        edits, sequences, tokens = self.counts.tolist()
        return {"edit_rate": edits / max(tokens, 1), "sequences": sequences, "tokens": tokens}
