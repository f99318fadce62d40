"""Linear chains of every shape against the scans, and how the time follows the rows."""

from __future__ import annotations

import statistics
from collections.abc import Iterator
from functools import partial

from torch_patterncrf import PatternSet

from .timing import Call, figure, in_turns, milliseconds, print_table
from .workloads import LABELS, TIME, Sequences, frequent, inputs, layer, training_step

_LABELS = 5, 17, 45, 200, 1000
SHAPES = [
    *((labels, rows, TIME) for labels in _LABELS for rows in (1, 4, 32)),
    *((labels, 1, TIME) for labels in (30, 100, 300, 500)),
    *((labels, 1, 20_000) for labels in _LABELS[:-1]),
    # Between them, and where the routes change.
    *((10, 2, 32), (11, 5, 512), (30, 8, TIME), (100, 5, TIME), (100, 17, TIME), (500, 3, TIME), (500, 9, TIME)),
]


def chains() -> None:
    """Each ratio is the better scan's time over ours."""
    from .scans import scans

    ratios: list[list[float]] = [[], []]

    def rows() -> Iterator[list[str]]:
        for labels, batch, time in SHAPES:
            chain, (emissions, tags) = layer(PatternSet.linear_chain(labels)), inputs(labels, 0, batch, time)
            ours: list[Call] = [training_step(chain, emissions, tags), partial(chain.decode, emissions.detach())]
            cells = [f"{labels:,} x {batch} x {time:,}"]
            for own, theirs, found in zip(ours, scans(chain, emissions, tags), ratios, strict=True):
                times = in_turns(own, *theirs, rounds=3)
                found.append(min(times[1:]) / times[0])
                cells += [*map(milliseconds, times), f"{figure(found[-1])}x"]
            yield cells
        means = [f"{figure(statistics.geometric_mean(found))}x" for found in ratios]
        yield ["Geometric mean", "", "", "", means[0], "", "", "", means[1]]

    header = [cell for work in ("Training", "`decode`") for cell in (f"{work}, ms", "JAX", "torch", "Ratio")]
    print_table("Chains against the scans", ["Labels x rows x length", *header], rows())


def few_rows(sequences: Sequences) -> None:
    """A training step with 2,000 patterns."""
    crf, counts = layer(frequent(sequences, 2000)), (1, 4, 8, 16, 32)
    times = in_turns(*(training_step(crf, *inputs(LABELS, 0, count)) for count in counts))
    rows = ((count, milliseconds(time), figure(time / times[-1])) for count, time in zip(counts, times, strict=True))
    print_table("Few rows", ["Rows", "Training step, ms", "Share of the time of 32"], rows)
