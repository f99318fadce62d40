"""Which compiled variant of a kernel serves a call. ``make routes`` prints these tables and every route they can give.

Every choice here is a pure function of the task, the batch's shape and the circuit. None depends on timing or on the
values of the scores, so runs repeat. In each table the first case whose conditions all hold decides.
"""

from __future__ import annotations

import itertools
import sys
from collections.abc import Container, Iterator
from functools import cache
from typing import Any, NamedTuple

from .machine import Route

# The tasks: what the backend can ask of a job.
LABEL_SUMS = "label sums"
"""Log Z or the loss, the labels' marginals, and the gradient of the weights."""
PATTERN_SUMS = "pattern sums"
"""Log Z or the loss, and a marginal for every pattern."""
LABEL_MAXIMA = "label maxima"
"""For each label at each position, the best score of a labelling that has it there."""
CURVATURE = "curvature"
"""The Hessian of log Z times a direction."""
SPANS, DECODE, RANK, SAMPLE = "spans", "decode", "rank", "sample"

JOBS = {
    LABEL_SUMS: "sum",
    PATTERN_SUMS: "sum",
    LABEL_MAXIMA: "sum",
    CURVATURE: "curvature",
    SPANS: "span",
    DECODE: "decode",
    RANK: "rank",
    SAMPLE: "sample",
}
"""The kind of job that does each task."""


class Tier(NamedTuple):
    """The numbers in which a job computes."""

    semiring: str
    double: bool

    def __repr__(self) -> str:
        return f"{self.semiring} float{64 if self.double else 32}"


FLOAT32, FLOAT64, EXTENDED = Tier("scaled", False), Tier("scaled", True), Tier("extended", True)
MAX32, MAX64 = Tier("max", False), Tier("max", True)

NEXT_TIER = {FLOAT32: FLOAT64, FLOAT64: EXTENDED}
"""Where the rows go that a tier cannot vouch for. They go there as a batch of their own, with float64 potentials."""


class Shape(NamedTuple):
    """What the cases need to know of a batch."""

    rows: int
    time: int
    wide: bool
    double_inputs: bool


class Case:
    """One line of a table.

    Args:
        conditions: By the name of a fact about the call, the values for which the case holds. The facts are the fields
            of :class:`Shape`, ``task``, ``tier``, and two that are 0 without a block: ``sources``, the number of its
            sources, and ``side``, the smaller of that and the number of its targets.
    """

    def __init__(self, result: Any, reason: str, **conditions: Container[Any]) -> None:
        self.result, self.reason, self.conditions = result, reason, conditions


def _up_to(most: int) -> range:
    return range(most + 1)


def _from(least: int) -> range:
    return range(least, sys.maxsize)


_YES = (True,)
_MAXIMAL = LABEL_MAXIMA, DECODE, RANK

FIRST_TIER = [
    Case(MAX64, "Sums of scores need no more range than the scores have.", task=_MAXIMAL, double_inputs=_YES),
    Case(MAX32, "The same holds in float32.", task=_MAXIMAL),
    Case(FLOAT64, "The results must have the digits of the inputs.", double_inputs=_YES),
    Case(FLOAT64, "Rounding adds up along a row, and one vector holds all rows.", time=_from(4097), rows=_up_to(8)),
    Case(FLOAT64, "Rounding adds up in counts that are summed step by step.", time=_from(4097), wide=_YES),
    Case(FLOAT32, "It has twice the lanes, and the range guard says when it is not enough."),
]

SMALLEST_BLOCK = [
    Case(None, "A matrix product needs weights that all lanes share.", wide=_YES),
    Case(None, "The patterns' marginals need the flow of each arc at each step.", task=[PATTERN_SUMS]),
    Case(None, "In extended numbers a product saves little, since aligning exponents is its cost.", tier=[EXTENDED]),
    Case(12, "A walk has no gradient of the weights to pay for.", task=[DECODE, RANK, SAMPLE]),
    Case(12, "A long row that runs alone repays the gradient's matmul.", rows=_up_to(2), time=_from(513)),
    Case(24, "Few rows leave lanes empty, which only a product can fill.", rows=_up_to(6)),
    Case(72, "With full lanes, plain arcs are almost as fast and need no matmul."),
]
"""The fewest sources and targets for which a block pays, or ``None`` if the route takes no block.

``Job`` refuses a block on a wide route and in extended numbers, which are compiled without the product.
"""

WIDTH = [
    Case(
        1,
        "Long alignments come to the last tier, and often alone.",
        tier=[EXTENDED],
        task=[LABEL_SUMS],
        wide=[False],
        rows=_up_to(2),
    ),
    Case(8, "For other work the last tier is rare, and is compiled for one width only.", tier=[EXTENDED]),
    Case(
        8,
        "A rare task does without the width that gains least, since each is compiled on its own.",
        task=[CURVATURE, SPANS, RANK, SAMPLE],
        rows=_up_to(16),
        sources=_up_to(0),
    ),
    Case(1, "Two rows can have a thread each.", rows=_up_to(2)),
    Case(1, "A large block fills a vector with the outputs of one row.", rows=_up_to(6), sources=_from(32)),
    Case(8, "That many float64 numbers fill the widest vector.", tier=[FLOAT64, MAX64]),
    Case(8, "Half a vector lets two threads share the rows.", rows=_up_to(16)),
    Case(16, "That many float32 numbers fill the widest vector."),
]
"""The number of rows in a group. It is a power of two, as the transposes of ``machine/memory.py`` need."""

HELPER = [
    Case(True, "Half of so large a product takes longer than handing it over.", rows=_up_to(1), side=_from(180)),
    Case(False, "Several rows give each thread a group, and a small product is done too soon."),
]
"""Whether a second thread, if torch has one, helps with the block's products: see ``kernels/helper.py``."""

_TABLES = {"First tier": FIRST_TIER, "Smallest block": SMALLEST_BLOCK, "Width": WIDTH, "Helper": HELPER}


def _decide(table: list[Case], shape: Shape, **facts: Any) -> Any:
    facts |= shape._asdict()
    for case in table:
        if all(facts[name] in allowed for name, allowed in case.conditions.items()):
            return case.result
    raise AssertionError("the last case of a table has no conditions")


def first_tier(task: str, shape: Shape) -> Tier:
    """The tier in which a batch starts."""
    tier: Tier = _decide(FIRST_TIER, shape, task=task)
    return tier


def smallest_block(task: str, shape: Shape, tier: Tier) -> int | None:
    """The fewest sources and targets that a block must have to be used, or ``None`` if none is."""
    smallest: int | None = _decide(SMALLEST_BLOCK, shape, task=task, tier=tier)
    return smallest


def choose_route(task: str, shape: Shape, tier: Tier, sources: int) -> Route:
    """The route for a circuit whose block, if it has one of the smallest size or more, has so many sources."""
    width = _decide(WIDTH, shape, task=task, tier=tier, sources=sources)
    return Route(JOBS[task], tier.semiring, width, tier.double, shape.double_inputs, shape.wide)


def serial_route(route: Route) -> Route:
    """The route of the kernels that run before and after a job, which depends on nothing but its dtypes."""
    return Route("serial", "scaled", 1, route.double, route.double_inputs, False)


def lattice_route(double_inputs: bool) -> Route:
    """The route of the lattice job. Its lanes are places of one row, so nothing but the dtype makes a difference."""
    return Route("lattice", "scaled", 8, True, double_inputs, False)


STREAM_ROUTE = Route("stream", "max", 4, True, True, False)
"""The one route of the stream kernel. Its lanes are neighbouring states, and it reads a float64 copy of the chunk."""


NEAR_ROUTE = Route("rank", "max", 1, True, True, False)
"""The one route of the near job, which runs a float64 copy of one row and lists moves as the rank job does."""


def gain_route(double_inputs: bool) -> Route:
    """The route of the kernel that finds the words' gains, one number at a time."""
    return Route("serial", "scaled", 1, double_inputs, double_inputs, False)


def wants_helper(shape: Shape, side: int) -> bool:
    """Whether a helper pays for a block with at least so many sources and targets."""
    wanted: bool = _decide(HELPER, shape, side=side)
    return wanted


def sizes_at_thresholds(fact: str) -> list[int]:
    """The positive values of a numeric fact just below and at each point where some case starts or stops to hold."""
    cases = itertools.chain(*_TABLES.values())
    ranges = [allowed for case in cases if isinstance(allowed := case.conditions.get(fact), range)]
    bounds = {bound for allowed in ranges for bound in (allowed.start, allowed.stop)} - {sys.maxsize}
    return sorted({size for bound in bounds for size in (bound - 1, bound) if size > 0})


def _tiers(task: str, shape: Shape) -> Iterator[tuple[Shape, Tier]]:
    """The tiers that rows of such a batch can pass through in compiled code, each with the shape that it is given."""
    tier: Tier | None = first_tier(task, shape)
    # Dual numbers have no extended form. The torch backend takes those rows.
    while tier is not None and (task, tier) != (CURVATURE, EXTENDED):
        yield shape, tier
        shape, tier = shape._replace(double_inputs=True), NEXT_TIER.get(tier)


@cache
def all_routes(double_inputs: tuple[bool, ...] = (False, True)) -> frozenset[tuple[str, Route, bool]]:
    """Every task and route that the tables can give, and for each whether it then runs with a block.

    Args:
        double_inputs: Whether the caller's potentials are float64. Later tiers are given float64 in any case.
    """
    found, both = set(), (False, True)
    shapes = itertools.product(sizes_at_thresholds("rows"), sizes_at_thresholds("time"), both, double_inputs)
    for task, first_shape in itertools.product(JOBS, itertools.starmap(Shape, shapes)):
        for shape, tier in _tiers(task, first_shape):
            smallest = smallest_block(task, shape, tier)
            blocks = [] if smallest is None else [max(size, smallest) for size in sizes_at_thresholds("sources")]
            found |= {(task, choose_route(task, shape, tier, sources), sources > 0) for sources in [0, *blocks]}
    return frozenset(found)


def _condition_text(name: str, allowed: Any) -> str:
    if isinstance(allowed, range):
        return f"{name} >= {allowed.start}" if allowed.start else f"{name} <= {allowed.stop - 1}"
    return name if allowed == _YES else f"{name} is {' or '.join(map(str, allowed))}"


def listing() -> str:
    """The tables and all routes, for people to read."""
    lines = []
    for title, table in _TABLES.items():
        lines += ["", title]
        for case in table:
            conditions = ", ".join(itertools.starmap(_condition_text, case.conditions.items()))
            lines.append(f"  {conditions or 'otherwise'}: {case.result}. {case.reason}")
    lines += ["", f"{'Task':14}{'Tier':16}{'Inputs':9}{'Wide':6}{'Width':7}Block"]
    for task, route, has_block in sorted(all_routes()):
        tier, inputs = Tier(route.semiring, route.double), "float64" if route.double_inputs else "float32"
        wide, block = ("yes" if flag else "no" for flag in (route.wide, has_block))
        lines.append(f"{task:14}{tier!r:16}{inputs:9}{wide:6}{route.width:<7}{block}")
    return "\n".join(lines[1:])
