"""The arithmetic of back-off models: looking a probability up, estimating a model from text, and pruning one."""

from __future__ import annotations

import math
from collections import Counter, defaultdict
from collections.abc import Iterable, Sequence

from .arpa import BEGIN, FINISH, MARKERS, MAX_GRAMS, UNKNOWN, Gram, Grams

_NEVER = -99.0
"""What ARPA files give as the logarithm for ``<s>``, which is never predicted."""
_WORTH_OF_A_WORD = 4.0
"""What pruning takes a word to lose when it becomes unknown, as a logarithm to base 10."""


def backed_off(grams: Grams, gram: Gram) -> float:
    """The logarithm to base 10 of the probability of the last item after the others."""
    total = 0.0
    while gram:
        if (found := grams.get(gram)) is not None:
            return total + found[0]
        if (context := grams.get(gram[:-1])) is not None:
            total += context[1]
        gram = gram[1:]
    return -math.inf


def _counts(sentences: Iterable[Sequence[str]], order: int) -> list[Counter[Gram]]:
    """For each size, Kneser and Ney's counts.

    An n-gram of the full size, or one that opens a sentence, counts its occurrences. Any other counts the different
    items that precede it.
    """
    counts: list[Counter[Gram]] = [Counter() for _ in range(order)]
    for sentence in sentences:
        items = (BEGIN, *sentence, FINISH)
        for stop in range(2, len(items) + 1):
            counts[min(stop, order) - 1][items[max(0, stop - order) : stop]] += 1
        _check_count(len(counts[-1]))
    for size in range(order - 1, 0, -1):
        counts[size - 1].update(gram[1:] for gram in counts[size])
        _check_count(sum(map(len, counts)))
    return counts


def _check_count(count: int) -> None:
    if count > MAX_GRAMS:
        raise ValueError(f"the text has more than {MAX_GRAMS:,} n-grams; use less of it, or a lower order")


def _discounts(counts: Iterable[int]) -> list[float]:
    """What to take from a count of 0, 1, 2, and 3 or more (Chen and Goodman 1999). Little text gets fixed values."""
    seen = Counter(counts)
    if all(seen[count] for count in range(1, 5)):
        ratio = seen[1] / (seen[1] + 2 * seen[2])
        found = [count - (count + 1) * ratio * seen[count + 1] / seen[count] for count in (1, 2, 3)]
        if min(found) > 0:
            return [0, *found]
    return [0, 0.5, 1, 1.5]


def estimate(sentences: Iterable[Sequence[str]], order: int, also: Iterable[str]) -> Grams:
    """An interpolated, modified Kneser-Ney model. It has the items ``also`` even if no sentence does."""
    counts = _counts(sentences, order)
    if not counts[0]:
        raise ValueError("expected at least one line that is not empty")
    counts[0].update({(item,): 0 for item in also})
    probability: dict[Gram, float] = {(): 1 / len(counts[0])}
    backoff: dict[Gram, float] = {}
    for own in counts:
        discounts = _discounts(own.values())
        totals, taken = defaultdict[Gram, float](float), defaultdict[Gram, float](float)
        for gram, count in own.items():
            totals[gram[:-1]] += count
            taken[gram[:-1]] += discounts[min(count, 3)]
        backoff |= {context: taken[context] / total for context, total in totals.items()}
        for gram, count in own.items():
            kept = (count - discounts[min(count, 3)]) / totals[gram[:-1]]
            probability[gram] = kept + backoff[gram[:-1]] * probability[gram[1:]]
    grams: Grams = {(BEGIN,): (_NEVER, math.log10(backoff.get((BEGIN,), 1)))}
    return grams | {gram: (_log(p), math.log10(backoff.get(gram, 1))) for gram, p in probability.items() if gram}


def _log(probability: float) -> float:
    """KenLM refuses a probability that rounding has taken above 1."""
    return min(0.0, math.log10(probability)) if probability > 0 else _NEVER


def _worths(grams: Grams) -> dict[Gram, float]:
    """How much each n-gram matters: its frequency, times how far off the model would be without it.

    An n-gram is worth at least as much as any longer one that holds it, so that it is never dropped first.
    """
    frequency: dict[Gram, float] = {(BEGIN,): grams[FINISH,][0]}  # As many sentences begin as end.
    worths: dict[Gram, float] = {}
    by_size = sorted(grams, key=len)
    for gram in by_size:
        own, context = grams[gram][0], gram[:-1]
        before = frequency.get(context, grams.get(context[-1:], (0.0,))[0])
        share = 10 ** min(0.0, frequency.setdefault(gram, before + own))
        without = grams.get(context, (0.0, 0.0))[1] + backed_off(grams, gram[1:])
        worths[gram] = share * (min(abs(own - without), -_NEVER) if context and share else _WORTH_OF_A_WORD)
    worths |= {(marker,): math.inf for marker in MARKERS if (marker,) in grams}
    for gram in reversed(by_size):
        for part in (gram[:-1], gram[1:], *zip(gram)):
            if part in worths:
                worths[part] = max(worths[part], worths[gram])
    return worths


def prune(grams: Grams, size: int) -> Grams:
    """The ``size`` n-grams that matter most, with back-off weights that make each context's probabilities add up."""
    worths = _worths(grams)
    chosen = set(sorted(grams, key=lambda gram: (-worths[gram], len(gram)))[:size])
    kept = {gram: grams[gram] for gram in sorted(grams, key=len) if gram in chosen}
    words: dict[Gram, float] = {
        gram: 10 ** min(0.0, grams[gram][0]) for gram in grams if len(gram) == 1 and gram != (BEGIN,)
    }
    if lost := sum(share for gram, share in words.items() if gram not in kept):
        # The words that were dropped are unknown now. A model that has no unknown word shares their part out.
        heirs: list[Gram] = [(UNKNOWN,)] if (UNKNOWN,) in kept else [gram for gram in words if gram in kept]
        held = sum(words[gram] for gram in heirs)
        for gram in heirs:
            kept[gram] = _log(words[gram] + lost * (words[gram] / held if held else 1 / len(heirs))), kept[gram][1]

    following = defaultdict[Gram, list[Gram]](list)
    for gram in kept:
        following[gram[:-1]].append(gram)
    contexts = {gram[:-1] for gram in grams}
    for context, (probability, backoff) in kept.items():  # The shorter first, since the longer back off to them.
        if context in contexts and backoff > _NEVER:
            left = 1 - sum(10 ** min(0.0, kept[gram][0]) for gram in following[context])
            below = 1 - sum(10 ** min(0.0, backed_off(kept, gram[1:])) for gram in following[context])
            if min(left, below) > 1e-9:  # Otherwise rounding has left no digits, and the old weight stays.
                kept[context] = probability, math.log10(left / below)
    return kept
