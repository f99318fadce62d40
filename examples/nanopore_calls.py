"""Compares called bases with the true ones, for ``basecalling.py``: their edits, their confidences, and a picture."""

import itertools
from collections.abc import Sequence
from pathlib import Path

import numpy as np
from numpy.typing import NDArray
from patterncrf_training.experiments.fast5 import BASES, Stretch

from torch_patterncrf.ctc import Call

BINS = (0, 0.3, 0.5, 0.7, 0.9, 1)
DRAWN = 32
"""The picture shows so many called bases, from the middle of a stretch."""


def compare(called: list[int], true: NDArray[np.int64]) -> tuple[int, NDArray[np.int64]]:
    """The edit distance, and for each called base the index of the true one that it matches, or -1 if it is wrong."""
    ramp = np.arange(len(true) + 1, dtype=np.int32)
    costs = np.empty((len(called) + 1, len(true) + 1), np.int32)
    costs[0] = ramp
    for row, base in enumerate(called, 1):
        own = costs[row - 1] + 1
        own[1:] = np.minimum(own[1:], costs[row - 1, :-1] + (true != base))
        costs[row] = np.minimum.accumulate(own - ramp) + ramp  # Deletions, for the whole row at once.
    matched, row, column = np.full(len(called), -1), len(called), len(true)
    while row and column:
        is_same = called[row - 1] == true[column - 1]
        if costs[row, column] == costs[row - 1, column - 1] + (not is_same):
            row, column = row - 1, column - 1
            matched[row] = column if is_same else -1
        elif costs[row, column] == costs[row - 1, column] + 1:
            row -= 1
        else:
            column -= 1
    return int(costs[-1, -1]), matched


def auroc(right: NDArray[np.float64], wrong: NDArray[np.float64]) -> float:
    """The chance that a right base has a higher confidence than a wrong one. A tie counts half."""
    below, up_to = np.searchsorted(np.sort(wrong), right, "left"), np.searchsorted(np.sort(wrong), right, "right")
    return float((below + up_to).sum() / (2 * len(right) * len(wrong))) if len(right) and len(wrong) else float("nan")


def report_confidences(calls: Sequence[Call], stretches: Sequence[Stretch]) -> None:
    """Print the AUROC, and for each range of confidences how many of its bases are right."""
    is_right = np.concatenate(
        [compare(call.tokens, own.bases)[1] >= 0 for call, own in zip(calls, stretches, strict=True)]
    )
    confidences = np.concatenate([call.confidences for call in calls])
    print(f"AUROC {auroc(confidences[is_right], confidences[~is_right]):.3f}")
    print("\n| Confidence | Bases | Mean confidence, % | Right, % |\n" + "|---" * 4 + "|")
    for number, (low, high) in enumerate(itertools.pairwise(BINS)):
        if (inside := np.digitize(confidences, BINS[1:-1]) == number).any():
            means = 100 * confidences[inside].mean(), 100 * is_right[inside].mean()
            print(f"| {low} to {high} | {inside.sum():,} | {means[0]:.1f} | {means[1]:.1f} |")


def draw(call: Call, stretch: Stretch, stride: int, path: Path) -> None:
    """The signal with its true bases, above the called ones and their confidences."""
    from matplotlib.figure import Figure

    first = max(0, len(call.tokens) - DRAWN) // 2
    shown = slice(first, first + DRAWN)
    times, is_right = stride * np.array(call.frames[shown]), compare(call.tokens, stretch.bases)[1][shown] >= 0
    start, stop = (max(0, times[0] - stride), times[-1] + stride) if len(times) else (0, len(stretch.signal))
    figure = Figure(figsize=(10, 3.6), layout="constrained")
    above, below = figure.subplots(2, sharex=True, height_ratios=[3, 2])
    above.plot(np.arange(len(stretch.signal))[start:stop], stretch.signal[start:stop], color="black", linewidth=0.8)
    for base, begins in zip(stretch.bases, stretch.starts, strict=True):
        if start <= begins < stop:
            above.axvline(begins, color="0.88", linewidth=0.6, zorder=0)
            above.text(begins, 1.02, BASES[base], transform=above.get_xaxis_transform(), ha="center", size=8)
    colours = np.where(is_right, "tab:blue", "tab:red")
    bars = below.bar(times, call.confidences[shown], width=0.8 * stride, color=colours)
    for label, colour in zip(
        below.bar_label(bars, [BASES[base] for base in call.tokens[shown]], size=8), colours, strict=True
    ):
        label.set_color(colour)
    above.set_title("True bases, where Tombo lets them begin", size=9, loc="left", pad=14)
    below.set_title("Called bases; the wrong ones are red", size=9, loc="left")
    above.set(ylabel="current", xlim=(start, stop))
    below.set(xlabel="sample", ylabel="confidence", ylim=(0, 1.25), yticks=[0, 0.5, 1])
    figure.savefig(path, dpi=100)
