"""Pictures of what a model believes. Needs matplotlib, from the extra ``[plot]``."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from typing import TYPE_CHECKING

import torch

from ._language import PatternLike, Regex, encoded_of, warn_of_bare_pattern
from .distribution import PatternDistribution, posterior_of

if TYPE_CHECKING:
    from matplotlib.axes import Axes

__all__ = ["plot_marginals"]


def plot_marginals(
    distribution: PatternDistribution,
    row: int = 0,
    *,
    tokens: Sequence[str] | None = None,
    patterns: Iterable[PatternLike | Regex] = (),
    ax: Axes | None = None,
) -> Axes:
    """A heat map of one row's marginals at its kept positions, with a dot on each best label.

    Args:
        distribution: What ``PatternCRF.distribution`` returned.
        row: The index of the row in the batch.
        tokens: One name for each position, or for each kept position.
        patterns: Longer patterns to show below the labels, at the positions where they end.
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

    if ax is None:
        size = min(2.5 + 0.45 * len(kept), 16), min(1.5 + 0.3 * len(columns), 16)
        _, ax = pyplot.subplots(figsize=size, layout="constrained")
    image = ax.imshow(marginals[0, kept][:, columns].T.cpu().numpy(), vmin=0, vmax=1, cmap="Blues", aspect="auto")
    ax.scatter(range(len(kept)), best[kept], s=14, color="darkorange")
    ax.set_yticks(range(len(columns)), map(known.describe, columns), parse_math=False)
    if tokens is not None:
        names = tokens if len(tokens) == len(kept) else [tokens[position] for position in kept]
        ax.set_xticks(range(len(kept)), names, rotation=45, ha="right", parse_math=False)
    ax.figure.colorbar(image, ax=ax, label="probability")
    return ax
