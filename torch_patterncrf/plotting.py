"""Pictures of what a model believes. Needs matplotlib, from the extra ``[plot]``."""

from __future__ import annotations

import math
from bisect import bisect_left
from collections.abc import Iterable, Sequence
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor

from ._language import PatternLike, Regex, encoded_of, warn_of_bare_pattern
from ._runs import segments
from .distribution import PatternDistribution, posterior_of

if TYPE_CHECKING:
    from matplotlib.axes import Axes

__all__ = ["plot_marginals"]

_MOST_DOTS, _MOST_COLUMNS = 100, 1000


def _heat(marginals: Tensor) -> Tensor:
    """The picture of ``[positions, rows]``. It averages a long row, of which drawing would skip some positions."""
    return torch.nn.functional.adaptive_avg_pool1d(marginals.T, min(len(marginals), _MOST_COLUMNS))


def _mark(ax: Axes, labels: Tensor, left: float, step: float, *, is_true: bool) -> None:
    """Mark the best or the true labels of positions that are ``step`` wide and begin at ``left``."""
    name, colour = ("true", "deeppink") if is_true else ("best", "darkorange")
    if len(labels) > _MOST_DOTS:
        rows, starts, stops = torch.tensor(segments(labels[None])[0], dtype=torch.float64).reshape(-1, 3).T
        ax.hlines(rows + (0.25 if is_true else 0), left + starts * step, left + stops * step, colour, label=name)
        return
    shown = (labels >= 0).nonzero()[:, 0]
    style: dict[str, Any] = (
        {"s": 70, "facecolors": "none", "edgecolors": colour} if is_true else {"s": 14, "color": colour}
    )
    ax.scatter(left + (shown.double() + 0.5) * step, labels[shown], label=name, **style)


def plot_marginals(
    distribution: PatternDistribution,
    row: int = 0,
    *,
    tokens: Sequence[str] | None = None,
    patterns: Iterable[PatternLike | Regex] = (),
    tags: Tensor | None = None,
    rate: float | None = None,
    start: int = 0,
    stop: int | None = None,
    ax: Axes | None = None,
) -> Axes:
    """A heat map of one row's marginals at its kept positions, with a dot on each best label.

    In a long row the dots become lines, and a column of the map is the mean of several positions.

    Args:
        distribution: What ``PatternCRF.distribution`` returned.
        row: The index of the row in the batch.
        tokens: One name for each position, or for each kept position.
        patterns: Longer patterns to show below the labels, at the positions where they end.
        tags: The true labels, ``[batch, time]`` or the row's ``[time]``, to mark too. A -100 gets no mark.
        rate: Kept positions per second, for an axis of time.
        start: The first position to show, also if the axis is in seconds. The marginals stay those of the whole row.
        stop: The position before which to stop, as in a slice.
        ax: Where to draw; by default a new figure.
    """
    try:
        from matplotlib import pyplot
    except ImportError as error:
        raise ImportError("plot_marginals needs matplotlib: install torch-patterncrf with the extra [plot]") from error
    known, (rows,), (time,) = distribution.patterns, distribution.batch_shape, distribution.event_shape
    if not 0 <= row < rows:
        raise ValueError(f"row must be from 0 to {rows - 1}, got {row}")
    warn_of_bare_pattern(encoded_of(known).alphabet, "patterns", patterns)
    columns = [*range(known.num_labels), *map(known.index, patterns)]
    single = PatternDistribution(posterior_of(distribution).batch.rows(slice(row, row + 1)))
    with torch.no_grad():
        best = single.mode[0].cpu()
        marginals = single.pattern_marginals() if len(columns) > known.num_labels else single.label_marginals()
    kept = (best >= 0).nonzero()[:, 0].tolist()
    if not kept:
        raise ValueError(f"expected a row with a kept position, got row {row}, which is all masked")
    if tokens is not None and len(tokens) not in (time, len(kept)):
        raise ValueError(f"got {len(tokens)} tokens; expected {time} (one per position) or {len(kept)} (one per kept)")
    if tags is not None:
        tags = torch.as_tensor(tags).cpu()
        if tags.shape not in ((time,), (rows, time)) or tags.is_floating_point() or (tags >= known.num_labels).any():
            raise ValueError(
                f"tags must be indices below {known.num_labels}, in the shape ({rows}, {time}) or ({time},)"
            )
    if rate is not None and not 0 < rate < math.inf:
        raise ValueError(f"rate must be a positive number of positions per second, got {rate}")
    first, last = (bisect_left(kept, bound) for bound in slice(start, stop).indices(time)[:2])
    if not (shown := kept[first:last]):
        raise ValueError(f"row {row} keeps none of its {time} positions from start={start} to stop={stop}")

    if ax is None:
        size = min(2.5 + 0.45 * len(shown), 16), min(1.5 + 0.3 * len(columns), 16)
        _, ax = pyplot.subplots(figsize=size, layout="constrained")
    left, step = (first - 0.5, 1.0) if rate is None else (first / rate, 1 / rate)
    extent = left, left + len(shown) * step, len(columns) - 0.5, -0.5
    heat = _heat(marginals[0, shown][:, columns].cpu()).numpy()
    # Any other interpolation would also blur each row into its neighbours.
    image = ax.imshow(heat, vmin=0, vmax=1, cmap="Blues", aspect="auto", interpolation="nearest", extent=extent)
    _mark(ax, best[shown], left, step, is_true=False)
    if tags is not None:
        _mark(ax, (tags if tags.dim() == 1 else tags[row])[shown], left, step, is_true=True)
        ax.legend(loc="lower right", bbox_to_anchor=(1, 1), ncols=2, frameon=False)
    ax.set_yticks(range(len(columns)), map(known.describe, columns), parse_math=False)
    if tokens is not None:
        names = tokens[first:last] if len(tokens) == len(kept) else [tokens[position] for position in shown]
        places = [left + (index + 0.5) * step for index in range(len(shown))]
        ax.set_xticks(places, names, rotation=45, ha="right", parse_math=False)
    elif rate is not None:
        ax.set_xlabel("time, s")
    ax.figure.colorbar(image, ax=ax, label="probability")
    return ax
