"""The checked sweep goes through its grid once, and then on until it has taken every route."""

import itertools
import sys
from collections import Counter

import pytest
from checked_sweep import (
    CASES_IN_GRID,
    GRID,
    PAST_SINGLE,
    QUERIES,
    few_labels,
    helped_block,
    routes_not_taken,
    run_case,
    text_reader,
    wide,
)
from checked_tokens import run_token_case

from torch_patterncrf._backends.compiled import routes

MOST_ROUNDS = 30


def never_checkpointed(taken, tasks):
    widths = {(task, route.width) for task, route, _ in routes.all_routes() if task in tasks}
    return widths - {(task, route.width) for task, route, _, has_checkpoints, _ in taken if has_checkpoints}


def never_helped(taken, tasks):
    with_block = {task for task, _, has_block in routes.all_routes() if has_block and task in tasks}
    return with_block - {task for task, *_, has_helper in taken if has_helper}


def could_take(cell, task, route, has_block):
    """Whether a cell of the grid has the sizes and the dtype for a route."""
    family, rows, precision = cell
    shape = routes.Shape(rows, PAST_SINGLE if "long" in precision else 2, family is wide, precision == "float64")
    choices = itertools.product(routes._tiers(task, shape), routes.sizes_at_thresholds("sources") if has_block else [0])
    fits = any(routes.choose_route(task, *in_tier, sources) == route for in_tier, sources in choices)
    return fits and family is not text_reader and not (has_block and family is few_labels)


@pytest.mark.skipif(sys.platform != "linux", reason="the checked mode needs Linux")
@pytest.mark.parametrize("query", QUERIES, ids=lambda query: query.__name__)
def test_no_route_overruns_or_differs_from_the_tensor_backend(query):
    taken, tasks, first = Counter(), QUERIES[query], list(QUERIES).index(query)
    numbers = zip(range(first, MOST_ROUNDS * CASES_IN_GRID, len(QUERIES)), itertools.cycle(GRID))
    for number, _ in itertools.islice(numbers, len(GRID)):
        run_case(number, taken)
    # A route also depends on what is drawn, so one round may leave some out. Later ones run only what may take those.
    for number, cell in numbers:
        missed, unchecked, unhelped = (
            find(taken, tasks) for find in (routes_not_taken, never_checkpointed, never_helped)
        )
        if not (missed or unchecked or unhelped):
            return
        if unchecked or (unhelped and cell[0] is helped_block) or any(could_take(cell, *route) for route in missed):
            run_case(number, taken)
    pytest.fail(f"not taken: {missed}; never with checkpoints: {unchecked}; never with a helper: {unhelped}")


@pytest.mark.skipif(sys.platform != "linux", reason="the checked mode needs Linux")
def test_no_lattice_job_overruns_or_differs_from_the_tensor_backend():
    both, taken = (False, True), Counter()
    missed = set(itertools.product(both, both, ["sum", "gradient", "best"], both))
    for number in range(0, 1000, 5):
        run_token_case(number, taken)
        if number >= 200 and not (missed := missed - taken.keys()):
            return
    pytest.fail(f"not taken: {missed}")


def test_every_task_has_a_query():
    assert {task for tasks in QUERIES.values() for task in tasks} == set(routes.JOBS)
