"""What every algorithm makes of unusual and of wrong inputs."""

import math
from functools import partial

import pytest
import torch

from torch_patterncrf import END, START, PatternSet, algorithms, semirings

PATTERNS = PatternSet("ABC", ["AB", "BCAB", (START, "A", "B"), ("C", END), (START, "B", END)])


def sample(method, *arguments):
    return algorithms.ring_sample(*arguments, num_samples=3, method=method, generator=torch.Generator().manual_seed(0))


def best_labels(fft, *arguments):
    return algorithms.nonnegative_map(*arguments, fft=fft)[0]


SUMS = {
    "ring": algorithms.ring_log_partition,
    "dense": partial(algorithms.semiring_sum, method="dense"),
    "sparse": algorithms.semiring_sum,
    "max": partial(algorithms.semiring_sum, semiring=semirings.MAX),
}
NUMBERS = {
    **SUMS,
    "count": partial(algorithms.semiring_sum, semiring=semirings.COUNT),
    "marginals": algorithms.explicit_marginals,
}
LABELS = {
    "direct": partial(sample, "direct"),
    "alias": partial(sample, "alias"),
    "map": partial(best_labels, False),
    "fft": partial(best_labels, True),
}
ALL = {**NUMBERS, **LABELS, "check": lambda *arguments: torch.tensor(algorithms.check_marginals(*arguments))}


def each(functions):
    return pytest.mark.parametrize("function", functions.values(), ids=functions.keys())


@each(ALL)
def test_scores_that_are_not_read_may_be_nan_and_inputs_are_left_alone(function):
    potentials, mask = torch.rand(2, 6, 8), torch.tensor([[0, 1, 1, 0, 1, 1], [1, 1, 1, 1, 1, 0]]).bool()
    expected = function(PATTERNS, potentials, mask)
    potentials[~mask] = potentials[0, :5, 4] = potentials[1, 2:, 5] = potentials[:, :4, 6] = math.nan
    potentials[..., 7], potentials[0, 1, 3] = -math.inf, math.inf
    before = potentials.clone()
    for dtype in (torch.bool, torch.int64, torch.float32):
        assert torch.equal(function(PATTERNS, potentials, mask.to(dtype)), expected)
    torch.testing.assert_close(potentials, before, rtol=0, atol=0, equal_nan=True)


@each(ALL)
@pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16])
def test_half_precision_and_autocast_give_the_results_of_float32(function, dtype):
    potentials = torch.rand(2, 6, 8).to(dtype)
    with torch.autocast("cpu", dtype):
        result = function(PATTERNS, potentials)
    torch.testing.assert_close(result, function(PATTERNS, potentials.float()), rtol=0, atol=0)


@each(ALL)
@pytest.mark.parametrize("mode", [torch.no_grad, torch.inference_mode])
def test_tables_that_are_built_without_autograd_serve_it_later(function, mode, request):
    patterns = PatternSet([request.node.name, "B"], [("B", "B", "B")])  # A set that no other test has built.
    potentials, mask = torch.rand(2, 6, 3), torch.rand(2, 6) < 0.8
    with mode():
        result = function(patterns, potentials.clone(), mask.clone())
    assert torch.equal(function(patterns, potentials.requires_grad_(), mask), result)
    assert algorithms.check_marginals(patterns, potentials, mask) < 1e-6


@each(ALL)
@pytest.mark.parametrize("masked", [False, True])
@pytest.mark.parametrize(("batch", "time"), [(0, 5), (2, 0), (0, 0)])
def test_empty_batches_keep_their_shape(function, masked, batch, time):
    usual = function(PATTERNS, torch.rand(7, 9, 8))
    result = function(PATTERNS, torch.rand(batch, time, 8), torch.ones(batch, time) if masked else None)
    assert result.shape == tuple({7: batch, 9: time}.get(size, size) for size in usual.shape)
    assert result.dtype == usual.dtype


@each(SUMS)
@pytest.mark.parametrize("shape", [(0, 5, 8), (2, 0, 8), (2, 5, 3)])
def test_empty_rows_have_total_and_gradient_0(function, shape):
    potentials = torch.rand(shape, dtype=torch.bfloat16, requires_grad=True)
    total = function(PATTERNS, potentials, torch.zeros(shape[:2]))
    total.sum().backward()
    assert torch.equal(total, torch.zeros(shape[0]))
    assert torch.equal(potentials.grad, torch.zeros_like(potentials))


@each(NUMBERS)
@pytest.mark.parametrize("value", [math.nan, math.inf])
def test_a_row_that_reads_nan_gets_nan_and_the_others_are_untouched(function, value):
    potentials = torch.rand(3, 6, 8)
    expected = function(PATTERNS, potentials)
    potentials[1, 4, 4] = value
    result = function(PATTERNS, potentials.requires_grad_())
    assert result[1].isnan().any()
    assert torch.equal(result[::2], expected[::2])
    if function in SUMS.values():
        (gradient,) = torch.autograd.grad(result.sum(), potentials)
        assert gradient[::2].isfinite().all()
        assert not gradient[1].isfinite().all()


@each({**LABELS, "check": algorithms.check_marginals})
@pytest.mark.parametrize("value", [math.nan, math.inf])
def test_no_labels_are_given_for_a_row_that_reads_nan(function, value):
    potentials = torch.rand(3, 6, 8)
    potentials[1, 4, 4] = value
    with pytest.raises(ValueError, match=r"row 1: its potentials or the weights hold NaN or \+inf"):
        function(PATTERNS, potentials)


@each(ALL)
def test_wrong_arguments_are_explained(function):
    potentials = torch.rand(2, 6, 8)
    with pytest.raises(TypeError, match="patterns must be a PatternSet, got list"):
        function(["AB"], potentials)
    with pytest.raises(ValueError, match=r"5 columns; expected 3 \(one per label\) or 8"):
        function(PATTERNS, potentials[..., :5])
    with pytest.raises(TypeError, match=r"floating-point dtype, got torch\.int64"):
        function(PATTERNS, potentials.long())
    with pytest.raises(ValueError, match=r"mask has shape \(2, 5\); expected \(2, 6\)"):
        function(PATTERNS, potentials, torch.ones(2, 5))


def test_wrong_options_are_explained():
    arguments = PATTERNS, torch.rand(2, 6, 8)
    with pytest.raises(ValueError, match="'direct' or 'alias', got 'dense'"):
        algorithms.ring_sample(*arguments, method="dense")
    with pytest.raises(ValueError, match="num_samples must be at least 0, got -1"):
        algorithms.ring_sample(*arguments, num_samples=-1)
    with pytest.raises(ValueError, match="'dense' or 'sparse', got 'alias'"):
        algorithms.semiring_sum(*arguments, method="alias")
    for wrong in ("log", type(semirings.LOG)):
        with pytest.raises(TypeError, match=r"such as semirings\.LOG; got"):
            algorithms.semiring_sum(*arguments, semiring=wrong)


class Integers:
    zero, one, idempotent = 0, 1, False
    add, multiply = staticmethod(torch.add), staticmethod(torch.mul)

    def from_scores(self, scores):
        return (scores > -math.inf).long()


def test_a_semiring_without_nan_raises_instead_and_keeps_its_dtype():
    potentials = torch.rand(2, 39, 8)
    assert algorithms.semiring_sum(PATTERNS, potentials, semiring=Integers()).tolist() == [3**39] * 2
    potentials[1, 0, 0] = math.nan
    with pytest.raises(ValueError, match="cannot sum over row 1"):
        algorithms.semiring_sum(PATTERNS, potentials, semiring=Integers())


def test_a_semiring_whose_shapes_disagree_is_refused():
    semiring = Integers()
    semiring.zero, semiring.one = [0, 0], [1, 1]
    with pytest.raises(ValueError, match=r"zero and one, which are \(2,\) and \(2,\)"):
        algorithms.semiring_sum(PATTERNS, torch.rand(2, 6, 8), semiring=semiring)


def test_a_count_that_overflows_is_inf_and_can_still_drop_to_0():
    potentials = torch.zeros(2, 700, 3, dtype=torch.float64)
    potentials[0, -1, 0] = potentials[1, -1] = -math.inf
    assert algorithms.semiring_sum(PATTERNS, potentials, semiring=semirings.COUNT).tolist() == [math.inf, 0]
