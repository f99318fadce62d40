"""Timing contenders in turns, and printing tables."""

from __future__ import annotations

import statistics
import time
from collections.abc import Callable, Iterable, Sequence

Call = Callable[[], object]

ROUNDS = 7
TURN_SECONDS = 0.05
SLOW_SECONDS = 2.0
"""A contender whose turns have added up to this takes no more."""


def in_turns(*calls: Call, rounds: int = ROUNDS, warm: bool = False) -> list[float]:
    """Each call's median time in seconds. They alternate, so that a change in the machine's speed meets them all.

    Unless the calls are ``warm`` already, each is first made once without being timed.
    """
    turns: list[list[float]] = [[] for _ in calls]
    for call in () if warm else calls:
        call()
    for _ in range(rounds):
        for call, medians in zip(calls, turns, strict=True):
            if sum(medians) > SLOW_SECONDS:
                continue
            times: list[float] = []
            while sum(times) < TURN_SECONDS:
                start = time.perf_counter()
                call()
                times.append(time.perf_counter() - start)
            medians.append(statistics.median(times))
    return list(map(statistics.median, turns))


def figure(value: float) -> str:
    """About three significant digits."""
    return f"{value:,.0f}" if value >= 100 else f"{value:.3g}"


def milliseconds(seconds: float) -> str:
    return figure(1000 * seconds)


def print_table(title: str, header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    """Markdown, a row as soon as it is known."""
    print(f"\n### {title}\n\n| {' | '.join(header)} |\n{'|---' * len(header)}|")
    for row in rows:
        print(f"| {' | '.join(map(str, row))} |", flush=True)
