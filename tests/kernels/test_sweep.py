"""The checked sweep goes through its grid once, and must take every route on the way."""

import sys
from collections import Counter

import pytest
from sweep import CASES_IN_GRID, QUERIES, routes_not_taken, run_case

from torch_patterncrf._backends.compiled import routes


@pytest.mark.skipif(sys.platform != "linux", reason="the checked mode needs Linux")
@pytest.mark.parametrize("query", QUERIES, ids=lambda query: query.__name__)
def test_no_route_overruns_or_differs_from_the_tensor_backend(query):
    taken = Counter()
    for number in range(list(QUERIES).index(query), CASES_IN_GRID, len(QUERIES)):
        run_case(number, taken)
    assert routes_not_taken(taken, QUERIES[query]) == []
    checkpointed = {(task, route.width) for task, route, _, has_checkpoints in taken if has_checkpoints}
    assert {(task, route.width) for task, route, _ in routes.all_routes() if task in QUERIES[query]} <= checkpointed


def test_every_task_has_a_query():
    assert {task for tasks in QUERIES.values() for task in tasks} == set(routes.JOBS)
