"""The route tables give the expected routes, and their listing is complete."""

import itertools
import random

import pytest

from torch_patterncrf._backends.compiled import routes
from torch_patterncrf._backends.compiled.routes import Shape


def decide(task, shape, sources):
    tier = routes.first_tier(task, shape)
    smallest = routes.smallest_block(task, shape, tier)
    sources = sources if smallest is not None and sources >= smallest else 0
    return routes.choose_route(task, shape, tier, sources), sources > 0


@pytest.mark.parametrize(
    ("task", "rows", "time", "sources", "width", "double", "has_block"),
    [
        ("label sums", 32, 128, 18, 16, False, False),
        ("label sums", 32, 128, 72, 16, False, True),
        ("label sums", 16, 128, 71, 8, False, False),
        ("label sums", 6, 128, 31, 8, False, True),
        ("label sums", 6, 128, 32, 1, False, True),
        ("label sums", 2, 512, 18, 1, False, False),
        ("label sums", 2, 513, 18, 1, False, True),
        ("label sums", 8, 4097, 0, 8, True, False),
        ("label sums", 9, 4097, 0, 8, False, False),
        ("pattern sums", 32, 128, 100, 16, False, False),
        ("decode", 1, 20_000, 12, 1, False, True),
        ("sample", 1, 128, 11, 8, False, False),
    ],
)
def test_a_choice(task, rows, time, sources, width, double, has_block):
    route, blocked = decide(task, Shape(rows, time, False, False), sources)
    assert (route.width, route.double, blocked) == (width, double, has_block)


def test_the_listing_holds_the_route_of_any_call():
    draw, listed = random.Random(0), routes.all_routes()
    for _ in range(3000):
        task, sizes = draw.choice(list(routes.JOBS)), [int(2 ** draw.uniform(0, bits)) - 1 for bits in (7, 14, 8)]
        assert (task, *decide(task, Shape(*sizes[:2], draw.random() < 0.3, draw.random() < 0.3), sizes[2])) in listed
    lines = routes.listing().splitlines()
    assert "  rows <= 2: 1. Two rows can have a thread each." in lines
    assert len(lines) - 1 - lines.index(next(line for line in lines if line.startswith("Task"))) == len(listed)


def test_only_a_row_that_runs_alone_has_a_helper():
    for task, rows, side in itertools.product(routes.JOBS, (0, 1, 2), (179, 180)):
        shape = Shape(rows, 128, False, False)
        assert routes.wants_helper(shape, side) == (rows < 2 and side == 180)
        assert decide(task, shape, side)[0].width == 1
