"""Where subtraction and division spoil Algorithms 1 to 3, and what they return there."""

import math

import numpy as np
import pytest
import torch
from cases import DTYPES, LOG_Z_TOLERANCE, Case, assert_frequencies, assert_log_close, cases, random_patterns
from hypothesis import given

from torch_patterncrf import END, START, PatternSet, algorithms
from torch_patterncrf.algorithms._parts.plain import plain_batch, user_batch
from torch_patterncrf.algorithms._ring import forward_messages
from torch_patterncrf.diagnostics import Recomputation, record_recomputations


def raw_ring(patterns, potentials):
    return forward_messages(plain_batch(user_batch(patterns, potentials, None)), potentials.dtype)


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("penalty", [-math.inf, -100.0])
def test_the_two_position_example(dtype, penalty):
    case = Case(2, [(0, 1)], torch.tensor([[[1, 0, 0], [0, 2, -1]], [[40, 0, 0], [0, 45, penalty]]], dtype=dtype))
    arguments, rows = (case.patterns, case.potentials), case.rows()
    assert raw_ring(*arguments).log_z[1] == pytest.approx(40)
    with record_recomputations() as log:
        log_z = algorithms.ring_log_partition(*arguments)
        samples = algorithms.ring_sample(*arguments, num_samples=5000)
        marginals = algorithms.explicit_marginals(*arguments)
    assert log == [Recomputation(source, (1,)) for source in ("ring", "ring", "explicit_marginals")]
    assert log_z[1] == pytest.approx(45.0067, abs=1e-4)
    for index, row in enumerate(rows):
        assert_log_close(log_z[index], row.log_z, LOG_Z_TOLERANCE[dtype])
        assert_frequencies(row, samples[:, index])
        np.testing.assert_allclose(marginals[index], row.marginals(), 0, 1e-7)


def test_algorithm_3_cancels_where_the_ring_does_not():
    """Each message of the middle 0 holds a bonus for 0 0, and neither the penalty for 0 0 0: W is e^40 times Z."""
    potentials = torch.tensor([[[0, 0, 0, 0, 0], [0, 0, 40, 0, 0], [0, 0, 40, -80, -80]]], dtype=torch.float64)
    case = Case(2, [(0, 0), (1, 0, 0), (0, 0, 0)], potentials)
    with record_recomputations() as log:
        marginals = algorithms.explicit_marginals(case.patterns, case.potentials)
    assert not raw_ring(case.patterns, case.potentials).spoiled.any()
    assert log == [Recomputation("explicit_marginals", (0,))]
    np.testing.assert_allclose(marginals[0], case.rows()[0].marginals(), 0, 1e-12)


def test_the_upper_run_covers_many_terms_that_are_each_lost_to_rounding():
    """Every label but 0 is too light to change the sum over the first step, and 0 may not precede 1."""
    potentials = torch.zeros(1, 2, 1001, dtype=torch.float64)
    potentials[0, 0, 1:1000], potentials[0, 1, 1], potentials[0, 1, 1000] = math.log(1e-16), 80, -200
    patterns = PatternSet(1000, [(0, 1)])
    truth = math.log(999e-16 * (math.exp(80) + 999) + 999)
    messages = raw_ring(patterns, potentials)
    assert messages.upper.divisors.sum() + messages.upper.rest >= truth
    assert_log_close(algorithms.ring_log_partition(patterns, potentials), truth, 1e-12)


@pytest.mark.parametrize("seed", range(6))
def test_rows_on_both_sides_of_each_watch_are_accurate(seed):
    """Scores of growing spread, against Algorithm 4, which never subtracts."""
    patterns = random_patterns(2 + seed % 2, 4 * seed + 4, (2, 6), seed)
    spread = torch.logspace(0, 2, 200, dtype=torch.float64)[:, None, None]
    potentials = (spread * torch.randn(200, 12, len(patterns), dtype=torch.float64)).requires_grad_()
    expected = algorithms.semiring_sum(patterns, potentials, method="dense")
    with record_recomputations() as log:
        log_z = algorithms.ring_log_partition(patterns, potentials)
        marginals = algorithms.explicit_marginals(patterns, potentials)
    assert [0 < len(rows) < 150 for _, rows in log] == [True, True]
    torch.testing.assert_close(log_z, expected, rtol=1e-9, atol=1e-9)
    expected_marginals, gradient = (torch.autograd.grad(total.sum(), potentials)[0] for total in (expected, log_z))
    for actual in (gradient, marginals):
        torch.testing.assert_close(actual, expected_marginals, rtol=0, atol=1e-7)


@given(case=cases(scales=(1e9, 1e17, 1e30, 1e300), layer=False))
def test_any_magnitude(case):
    potentials = case.potentials.clone().requires_grad_()
    marginals = algorithms.explicit_marginals(case.patterns, potentials, case.mask)
    for function in (algorithms.ring_log_partition, algorithms.semiring_sum):
        log_z = function(case.patterns, potentials, case.mask)
        (gradient,) = torch.autograd.grad(log_z.sum(), potentials)
        for index, row in enumerate(case.rows()):
            assert_log_close(log_z[index].detach(), row.log_z, 1e-9)
            np.testing.assert_allclose(marginals[index], row.marginals(), 0, 1e-7)
            np.testing.assert_allclose(gradient[index], row.marginals()[:, : gradient.shape[2]], 0, 1e-7)


@pytest.mark.parametrize("function", [algorithms.ring_log_partition, algorithms.semiring_sum])
def test_first_and_second_derivatives_with_a_forbidden_pattern_in_one_row(function):
    patterns = PatternSet(2, [(0, 1), (START, 1, 1), (1, 0, END)])
    mask, blocked = torch.tensor([[1, 0, 1, 1], [1, 1, 1, 0]]), torch.zeros(2, 4, 5, dtype=torch.float64)
    blocked[1, :, 2] = -math.inf
    potentials = torch.randn_like(blocked, requires_grad=True)
    for check in (torch.autograd.gradcheck, torch.autograd.gradgradcheck):
        assert check(lambda x: function(patterns, x + blocked, mask), potentials, fast_mode=True)
