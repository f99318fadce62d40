"""Growth, memory and start-up."""

from __future__ import annotations

import tempfile
import time
from collections.abc import Iterator

from torch_patterncrf import PatternSet

from .probe import in_new_process
from .timing import figure, in_turns, milliseconds, print_table
from .workloads import BATCH, LABELS, TIME, Sequences, frequent, inputs, layer, training_step, uniform


def growth(sequences: Sequences) -> None:
    """A training step at one size and at ten times that."""
    chain, small, large = PatternSet.linear_chain(LABELS), frequent(sequences, 2000), frequent(sequences, 20_000)
    pairs = {
        "Chain: length 128 to 1,280": [(chain, BATCH, TIME), (chain, BATCH, 10 * TIME)],
        "Chain: batch 32 to 320": [(chain, BATCH, TIME), (chain, 10 * BATCH, TIME)],
        "2,000 patterns: length 128 to 1,280": [(small, BATCH, TIME), (small, BATCH, 10 * TIME)],
        "2,000 patterns: length 1,280 to 12,800": [(small, BATCH, 10 * TIME), (small, BATCH, 100 * TIME)],
        "2,000 patterns: batch 32 to 320": [(small, BATCH, TIME), (small, 10 * BATCH, TIME)],
        "2,000 to 20,000 patterns": [(small, BATCH, TIME), (large, BATCH, TIME)],
    }

    def rows() -> Iterator[tuple[str, ...]]:
        for name, sizes in pairs.items():
            times = in_turns(
                *(training_step(layer(patterns), *inputs(LABELS, 0, *shape)) for patterns, *shape in sizes)
            )
            peaks = [in_new_process("memory", patterns, 0, *shape, "auto")[0] for patterns, *shape in sizes]
            yield (
                name,
                " to ".join(map(milliseconds, times)),
                f"{times[1] / times[0]:.1f}x",
                " to ".join(map(figure, peaks)),
            )

    print_table("Growth", ["Change", "Time, ms", "Ratio", "Peak memory, MB"], rows())

    def large_rows() -> Iterator[tuple[str, ...]]:
        training_step(layer(chain), *inputs(LABELS, 0, 1, 1))()  # Loading the kernels is not building.
        builders = {
            "100,000 random patterns of 3 to 5 labels out of 1,000": lambda: uniform(1000, 100_000),
            "Chain of 1,000 labels (1,003,000 patterns)": lambda: PatternSet.linear_chain(1000),
        }
        for name, build in builders.items():
            start = time.perf_counter()
            crf = layer(build())
            training_step(crf, *inputs(crf.patterns.num_labels, 0, 1, 1))()
            built = time.perf_counter() - start
            (step,) = in_turns(training_step(crf, *inputs(crf.patterns.num_labels)), rounds=1)
            yield name, figure(built), milliseconds(step)

    print_table("Large sets", ["Set", "Building it and its tables, s", "Training step, ms"], large_rows())


def memory(sequences: Sequences) -> None:
    """Peak resident memory of a training step."""
    chain, mined = PatternSet.linear_chain(LABELS), frequent(sequences, 2000)
    cases = {
        "Chain, pytorch-crf": (chain, 0, BATCH, TIME, "pytorch-crf"),
        "Chain": (chain, 0, BATCH, TIME, "auto"),
        "Chain, 32 x 4,096, pytorch-crf": (chain, 0, BATCH, 4096, "pytorch-crf"),
        "Chain, 32 x 4,096": (chain, 0, BATCH, 4096, "auto"),
        "2,000 patterns": (mined, 0, BATCH, TIME, "auto"),
        "2,000 patterns, `torch` backend": (mined, 0, BATCH, TIME, "torch"),
        "2,000 patterns, `ring` backend": (mined, 0, BATCH, TIME, "ring"),
        "2,000 patterns, `[B, T, K]`": (mined, len(mined), BATCH, TIME, "auto"),
        "2,000 patterns, 1 x 1,000,000": (mined, 0, 1, 10**6, "auto"),
    }
    rows = ((name, *map(figure, in_new_process("memory", *case))) for name, case in cases.items())
    print_table("Memory", ["Training step", "MB above its inputs", "MB above the imports", "Seconds"], rows)


def start_up() -> None:
    """With an empty kernel cache, and then with the one that this leaves."""
    with tempfile.TemporaryDirectory() as cache:
        names = "First ever", "Later"
        rows = [(name, *map(figure, in_new_process("start_up", NUMBA_CACHE_DIR=cache))) for name in names]
    print_table("Start-up, s", ["Process", "`import` after torch", "First loss", "First `decode`"], rows)
