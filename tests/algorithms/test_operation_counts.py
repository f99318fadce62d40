"""The paper's complexity claims, by counting operations. The counters are those behind the tables of the docs."""

import functools
import itertools
import math
import random
import runpy
from pathlib import Path
from types import SimpleNamespace

import pytest

from torch_patterncrf import PatternSet, algorithms
from torch_patterncrf.algorithms._parts.additions import SumBuilder
from torch_patterncrf.algorithms._parts.intervals import RangeMaxima

counting = SimpleNamespace(**runpy.run_path(str(Path(__file__).parents[2] / "benchmarks" / "operation_counts.py")))
COUNTS = {**counting.SEMIRING_COUNTS, **counting.ELEMENT_COUNTS}
DENSE, SPARSE, SPARSE_MAX, CIRCUIT = counting.SEMIRING_COUNTS
ALIAS_TABLES, ALIAS_DRAW = "Algorithm 2, alias, preparation", "Algorithm 2, alias, each sample"
COMPARISONS = "Algorithm 6, comparisons only"
LINEAR_IN_P = ["Algorithm 1", "Algorithm 2, direct, each sample", "Algorithm 3", "Algorithm 6"]
random_set = functools.cache(counting.random_set)


@functools.cache
def cost(name, num_labels, num_prefixes):
    return counting.per_position(COUNTS[name], random_set(num_labels, num_prefixes))


def prefixes(patterns, *, proper=False):
    return {word[:stop] for word in patterns for stop in range(1 - proper, len(word) + 1 - proper)}


@pytest.mark.parametrize("name", [name for name in COUNTS if name != CIRCUIT])
def test_every_position_costs_the_same(name):
    short, middle, long = (COUNTS[name](random_set(5, 100), length) for length in (8, 16, 48))
    assert long - middle == 4 * (middle - short) > 0


@pytest.mark.parametrize("name", [*LINEAR_IN_P, DENSE, SPARSE, SPARSE_MAX, CIRCUIT, ALIAS_TABLES, COMPARISONS])
def test_sixteen_times_the_prefixes_cost_about_sixteen_times_as_much(name):
    """The upper limit leaves room for a factor of log P."""
    assert 12 <= cost(name, 10, 4800) / cost(name, 10, 300) <= 16 * math.log(4800) / math.log(300)


@pytest.mark.parametrize("name", LINEAR_IN_P)
def test_the_number_of_labels_hardly_matters_at_a_fixed_p(name):
    costs = [cost(name, num_labels, 2000) for num_labels in (10, 100, 1000)]
    assert max(costs) <= 1.5 * min(costs)


def test_alias_tables_grow_with_the_labels_and_their_samples_with_nothing():
    assert 9 <= cost(ALIAS_TABLES, 100, 1000) / cost(ALIAS_TABLES, 10, 1000) <= 12
    assert cost(ALIAS_DRAW, 10, 300) == cost(ALIAS_DRAW, 10, 4800) == cost(ALIAS_DRAW, 100, 1000)


@pytest.mark.parametrize(("num_labels", "saving"), [(10, 2), (100, 15), (1000, 100)])
def test_algorithm_5_and_the_circuit_against_algorithm_4(num_labels, saving):
    patterns = random_set(num_labels, 2000)
    assert len(prefixes(patterns)) == 2000
    members = len(prefixes(patterns, proper=True))
    # A product for each word of Pi-hat, a sum for all but the first to reach each member, and Lemma 1.
    assert abs(cost(DENSE, num_labels, 2000) - (2 * members * num_labels - members + 2000)) <= 1
    for name in (SPARSE, SPARSE_MAX, CIRCUIT):
        assert cost(name, num_labels, 2000) <= min(2000 * math.log2(2000), cost(DENSE, num_labels, 2000) / saving)


@pytest.mark.parametrize("name", [*LINEAR_IN_P, SPARSE, SPARSE_MAX])
def test_a_deep_tree_costs_no_more_per_prefix(name):
    short, long = (
        counting.per_position(COUNTS[name], PatternSet(3, [(0,) * n, (0,) * (n // 2) + (1,), (2, *(0,) * n)])) / n
        for n in (24, 192)
    )
    assert long <= 1.25 * short


@pytest.mark.parametrize("size", [64, 1024, 16384])
def test_range_maxima_take_three_comparisons_per_query_after_tables_of_a_few_per_term(size):
    def additions(intervals):
        builder = SumBuilder(size)
        table = RangeMaxima(builder, builder.inputs)
        levels = builder.finish([table.over(*interval) for interval in intervals]).levels
        return sum(len(left) for left, _ in levels)

    generator = random.Random(0)
    starts = [generator.randrange(size) for _ in range(2 * size)]
    intervals = [(start, min(size, start + int(size ** generator.random()))) for start in starts]
    assert additions(intervals) <= 3 * len(intervals) + 4 * size


def test_algorithm_6_compares_only_over_i_infinity():
    """With every word of up to 5 labels, each of 3 or fewer lies strictly inside another, wherever it stands."""
    assert counting.per_position(COUNTS[COMPARISONS], PatternSet.ngrams(3, 5)) == 3**5 + 3**4


def test_the_transforms_do_not_grow_with_the_length_of_the_patterns():
    generator, costs = random.Random(0), {}
    for length, fft in itertools.product((32, 128), (False, True)):
        patterns = PatternSet(3, [(2, *generator.choices(range(2), k=length - 1)) for _ in range(8)])
        costs[length, fft] = counting.element_operations(algorithms.nonnegative_map, patterns, 520, fft=fft)
    assert costs[128, False] > 3 * costs[32, False]
    assert costs[128, True] < min(1.5 * costs[32, True], costs[128, False])
