"""Accuracy and span scores as one torchmetrics metric, so that processes add up counts and not ratios."""

from collections.abc import Sequence

import torch
from torch import Tensor
from torchmetrics import Metric

from .schemes import first_break, forbidden_pairs, spans

_COUNTS = ("sequences", "tokens", "correct", "gold_spans", "predicted_spans", "matched_spans", "invalid_sequences")


def _ratio(part: int, whole: int) -> float:
    return part / whole if whole else 0.0


class LabelScores(Metric):
    """Token accuracy and, under a scheme, micro-averaged exact-match span scores. All are fractions."""

    full_state_update = False
    counts: Tensor

    def __init__(self, labels: Sequence[str], scheme: str | None, sync_on_compute: bool = True) -> None:
        super().__init__(sync_on_compute=sync_on_compute)
        self.scheme = scheme
        self._forbidden = set(forbidden_pairs(labels, scheme)) if scheme else set()
        self.add_state("counts", torch.zeros(len(_COUNTS), dtype=torch.int64), dist_reduce_fx="sum")

    def update(self, predicted: Sequence[Sequence[str]], gold: Sequence[Sequence[str]]) -> None:
        counts = dict.fromkeys(_COUNTS, 0)
        for guess, truth in zip(predicted, gold, strict=True):
            counts["sequences"] += 1
            counts["tokens"] += len(truth)
            counts["correct"] += sum(a == b for a, b in zip(guess, truth, strict=True))
            if self.scheme:
                guessed, true = set(spans(guess)), set(spans(truth))
                counts["gold_spans"] += len(true)
                counts["predicted_spans"] += len(guessed)
                counts["matched_spans"] += len(guessed & true)
                counts["invalid_sequences"] += first_break(guess, self._forbidden) is not None
        self.counts += self.counts.new_tensor(list(counts.values()))

    def compute(self) -> dict[str, float]:
        count = dict(zip(_COUNTS, self.counts.tolist(), strict=True))
        scores = {"accuracy": _ratio(count["correct"], count["tokens"])}
        if self.scheme:
            matched, predicted, gold = count["matched_spans"], count["predicted_spans"], count["gold_spans"]
            scores["span_f1"] = _ratio(2 * matched, predicted + gold)
            scores["span_precision"] = _ratio(matched, predicted)
            scores["span_recall"] = _ratio(matched, gold)
            scores["invalid_sequences"] = count["invalid_sequences"]
        return scores | {"sequences": count["sequences"], "tokens": count["tokens"]}
