"""This tree beside another one, such as the last release, on the work of the other tables.

Two copies of the package cannot share a process. So each tree gets a process of its own, and the two take turns.
"""

from __future__ import annotations

import multiprocessing
import os
import statistics
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor
from contextlib import ExitStack
from functools import cache, partial
from pathlib import Path
from typing import Any

from .timing import ROUNDS, SLOW_SECONDS, Call, figure, in_turns, milliseconds, print_table

# Nothing here imports the package at the top, since a process must first say which tree it comes from.
_process: dict[str, Any] = {}
"""In a tree's process: the ``works`` by name, and the ``call`` that is being timed."""


def _works(sequences: Any) -> dict[str, Callable[[], Call]]:
    """By name, a function that sets a piece of work up and returns the call to time."""
    import torch

    from torch_patterncrf import PatternCRF, PatternSet, compat, constraints

    from . import queries, rules, shapes
    from .workloads import BATCH, LABELS, TIME, frequent, inputs, layer, training_step, uniform

    def step(patterns: Callable[[], PatternSet], rows: int = BATCH, length: int = TIME, wide: bool = False) -> Call:
        crf = layer(patterns())
        return training_step(crf, *inputs(crf.patterns.num_labels, len(crf.patterns) * wide, rows, length))

    def ragged(patterns: Callable[[], PatternSet], wide: bool) -> Call:
        crf, mask = layer(patterns()), torch.arange(TIME) < TIME * torch.rand(BATCH, 1) ** 3
        return training_step(crf, *inputs(crf.patterns.num_labels, len(crf.patterns) * wide), mask)

    def decode(labels: int, rows: int, length: int) -> Call:
        return partial(layer(PatternSet.linear_chain(labels)).decode, torch.randn(rows, length, labels))

    def under_rules(patterns: Callable[[], PatternSet], **options: Any) -> Call:
        crf = PatternCRF(patterns(), **options)
        return training_step(crf, *rules.problem(crf))

    def query(patterns: Callable[[], PatternSet], backend: str, name: str) -> Call:
        return queries.calls(layer(patterns(), backend))[name]

    def chain(labels: Any) -> Callable[[], PatternSet]:
        return partial(PatternSet.linear_chain, labels)

    mined = cache(partial(frequent, sequences, 2000))
    works: dict[str, Callable[[], Call]] = {}
    for labels, rows, length in [*shapes.SHAPES, (LABELS, 10 * BATCH, TIME), (LABELS, BATCH, 10 * TIME)]:
        works[f"Chain, {labels} x {rows} x {length}: training"] = partial(step, chain(labels), rows, length)
        works[f"Chain, {labels} x {rows} x {length}: `decode`"] = partial(decode, labels, rows, length)
    works["`compat.CRF`"] = lambda: training_step(compat.CRF(LABELS, batch_first=True), *inputs(LABELS))
    for rows, length in *((rows, TIME) for rows in (1, 4, 8, 16, 320)), (BATCH, 10 * TIME), (BATCH, 100 * TIME):
        works[f"2,000 patterns, {rows} x {length}"] = partial(step, mined, rows, length)
    works |= {
        "2,000 patterns, `[B, T, K]`": partial(step, mined, wide=True),
        "2,000 patterns, ragged": partial(ragged, mined, False),
        "2,000 patterns, `[B, T, K]`, ragged": partial(ragged, mined, True),
        "Chain, 361 labels, ragged": partial(ragged, chain(361), False),
        "20,000 patterns": partial(step, partial(frequent, sequences, 20_000)),
        "2,000 random patterns": partial(step, partial(uniform, LABELS, 2000)),
        "Full second order": partial(step, partial(PatternSet.ngrams, LABELS, 3)),
        "Membrane grammar": partial(under_rules, chain("SioHB"), grammar=rules.MEMBRANE),
        "Run of 200": partial(under_rules, chain(LABELS), forbidden=constraints.run_length(LABELS, 0, at_least=200)),
        "Run of 5": partial(under_rules, mined, forbidden=constraints.run_length(LABELS, 0, at_least=5)),
    }
    for name, patterns in ("Chain", chain(LABELS)), ("2,000 patterns", mined):
        for asked in queries.calls(layer(PatternSet(LABELS))):
            works[f"{name}: {asked}"] = partial(query, patterns, "numba", asked)
        for asked in "loss and backward", "`decode`":
            works[f"{name}, `torch` backend: {asked}"] = partial(query, patterns, "torch", asked)
    large = partial(uniform, LABELS, 100_000, 8)
    works["100,000 random patterns: building"] = lambda: lambda: step(large, 1, 1)()
    works["100,000 random patterns"] = partial(step, large)
    works["2,000 patterns, 1 x 1,000,000"] = partial(step, mined, 1, 10**6)
    return works


def _start(tree: Path, sequences: Any) -> list[str]:
    import torch

    sys.path.insert(0, str(tree))
    torch.set_num_threads(2)
    _process["works"] = _works(sequences)
    if not Path(sys.modules["torch_patterncrf"].__file__ or "").is_relative_to(tree):
        raise ValueError(f"expected the package torch_patterncrf in {tree}")
    return list(_process["works"])


def _set_up(name: str) -> None:
    import torch

    torch.manual_seed(0)
    _process["call"] = _process["works"][name]()
    _process["call"]()


def _turn() -> float:
    seconds = in_turns(_process["call"], rounds=1, warm=True)[0]
    time.sleep(0.02)  # Until its threads have stopped spinning, they would take a core from the other tree.
    return seconds


def _first_calls(tree: Path, cache_folder: str) -> list[float]:
    from .probe import start_up

    sys.path.insert(0, str(tree))
    os.environ["NUMBA_CACHE_DIR"] = cache_folder
    return start_up()


def against(other: Path, sequences: Any, only: str = "") -> None:
    """Print both trees' times for each piece of work whose name holds the text ``only``."""
    trees = Path(__file__).resolve().parents[1], other.resolve()
    new_process = partial(ProcessPoolExecutor, 1, multiprocessing.get_context("spawn"))
    ratios = []

    def row(name: str, turns: list[list[float]]) -> tuple[str, ...]:
        """Each turn is a pair of times. The spread is that of the middle half of the turns' own ratios."""
        ours, theirs = map(statistics.median, zip(*turns, strict=True))
        ratios.append(theirs / ours)
        each = sorted(other / own for own, other in turns)
        spread = f"{figure(each[len(each) // 4])} to {figure(each[-1 - len(each) // 4])}"
        return name, milliseconds(ours), milliseconds(theirs), f"{figure(ratios[-1])}x", spread

    def start_up(tree: Path) -> list[float]:
        """The first calls in a process that must compile, and then in one that finds the kernels on disk."""
        seconds = []
        with tempfile.TemporaryDirectory() as folder:
            for _ in range(2):
                with new_process() as process:
                    seconds += process.submit(_first_calls, tree, folder).result()
        return seconds

    def rows() -> Iterator[tuple[str, ...]]:
        with ExitStack() as stack:
            processes = [stack.enter_context(new_process()) for _ in trees]
            names, _ = (p.submit(_start, tree, sequences).result() for p, tree in zip(processes, trees, strict=True))
            for name in (name for name in names if only in name):
                turns: list[list[float]] = []
                for process in processes:
                    process.submit(_set_up, name).result()
                while len(turns) < 2 * ROUNDS and sum(map(sum, turns)) < 4 * SLOW_SECONDS:
                    turns.append([process.submit(_turn).result() for process in processes])
                yield row(name, turns)
        if only in "Start-up":
            runs = [[start_up(tree) for tree in trees] for _ in range(3)]
            calls = "`import`", "first loss", "first `decode`"
            for index, name in enumerate(
                f"Start-up, {kind}: {call}" for kind in ("first ever", "later") for call in calls
            ):
                yield row(name, [[seconds[index] for seconds in run] for run in runs])
        if not ratios:
            raise SystemExit(f"no work has {only!r} in its name")
        yield "Geometric mean", "", "", f"{figure(statistics.geometric_mean(ratios))}x", ""

    print_table(f"Against {other}", ["Work", "This tree, ms", "The other, ms", "Its time over ours", "Spread"], rows())


if __name__ == "__main__":
    import argparse

    from .real import read_text
    from .workloads import made_up_sequences

    parser = argparse.ArgumentParser("python -m benchmarks.against", description=__doc__)
    parser.add_argument("tree", type=Path, help="a checkout of another commit, as `git worktree add` makes one")
    parser.add_argument("--pos", type=Path, help="a CoNLL-U file to mine patterns from; default: made-up sequences")
    parser.add_argument("--only", default="", help="time only the work whose name holds this text")
    options = parser.parse_args()
    against(options.tree, read_text("", options.pos).tags if options.pos else made_up_sequences(), options.only)
