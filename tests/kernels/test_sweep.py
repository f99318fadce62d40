"""The checked sweep goes through its grid once, and then on until it has taken every route."""

import sys
from collections import Counter

import pytest
from checked_sweep import CASES_IN_GRID, QUERIES, routes_not_taken, run_case

from torch_patterncrf._backends.compiled import routes


def not_taken(taken, tasks):
    """The routes that never ran, and the widths that never ran with checkpoints."""
    widths = {(task, route.width) for task, route, _ in routes.all_routes() if task in tasks}
    checkpointed = {(task, route.width) for task, route, _, has_checkpoints in taken if has_checkpoints}
    return [*routes_not_taken(taken, tasks), *sorted(widths - checkpointed)]


@pytest.mark.skipif(sys.platform != "linux", reason="the checked mode needs Linux")
@pytest.mark.parametrize("query", QUERIES, ids=lambda query: query.__name__)
def test_no_route_overruns_or_differs_from_the_tensor_backend(query):
    taken = Counter()
    for number in range(list(QUERIES).index(query), 3 * CASES_IN_GRID, len(QUERIES)):
        # The later tiers depend on the drawn scores, so one round of the grid may leave some out.
        if number >= CASES_IN_GRID and not not_taken(taken, QUERIES[query]):
            break
        run_case(number, taken)
    assert not_taken(taken, QUERIES[query]) == []


def test_every_task_has_a_query():
    assert {task for tasks in QUERIES.values() for task in tasks} == set(routes.JOBS)
