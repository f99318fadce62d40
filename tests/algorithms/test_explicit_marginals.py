"""Algorithm 3, and the cross-check that is built on it."""

import math
import re

import numpy as np
import pytest
import torch
from cases import DTYPES, MARGINAL_TOLERANCE, cases
from hypothesis import given
from hypothesis import strategies as st

from torch_patterncrf import PatternSet, algorithms
from torch_patterncrf.diagnostics import record_recomputations

PATTERNS = PatternSet("ABC", ["AB", "BCA", "ABCAB"])


@given(case=st.sampled_from(DTYPES).flatmap(lambda dtype: cases(dtype, (1.0, 8.0, 30.0, 1e4), layer=False)))
def test_marginals_are_those_of_the_enumeration(case):
    marginals = algorithms.explicit_marginals(case.patterns, case.potentials, case.mask)
    assert marginals.dtype == case.potentials.dtype
    assert ((marginals >= 0) & (marginals <= 1)).all()
    for row, actual in zip(case.rows(), marginals.numpy(), strict=True):
        np.testing.assert_allclose(actual, row.marginals(), 0, MARGINAL_TOLERANCE[marginals.dtype])
        assert not actual[~row.support()].any()


@given(case=cases(scales=(1.0,), infinite=False, layer=False))
def test_ordinary_scores_get_the_papers_own_result(case):
    with record_recomputations() as log:
        marginals = algorithms.explicit_marginals(case.patterns, case.potentials, case.mask)
        assert algorithms.check_marginals(case.patterns, case.potentials, case.mask) < 1e-12
    assert log == []
    for row, actual in zip(case.rows(), marginals.numpy(), strict=True):
        np.testing.assert_allclose(actual, row.marginals(), 0, 1e-12)


@pytest.mark.parametrize("blocked", [0.0, -math.inf])
def test_neither_route_uses_autograd(blocked):
    potentials = torch.randn(2, 7, len(PATTERNS))
    potentials[:, :, 3] = blocked
    saved = []
    with torch.autograd.graph.saved_tensors_hooks(saved.append, lambda packed: packed):
        marginals = algorithms.explicit_marginals(PATTERNS, potentials.requires_grad_())
    assert saved == []
    assert not marginals.requires_grad


@given(case=cases())
def test_the_check_takes_weights_and_forbidden_patterns(case):
    """The function to differentiate is an enumeration."""
    rows = case.rows()

    def log_partition(potentials, mask):
        marginals = torch.tensor(np.stack([row.marginals() for row in rows]))[..., : potentials.shape[2]]
        return (potentials * marginals).sum((1, 2))

    options = {"weight": case.weight, "forbidden": case.forbidden}
    for function in (None, log_partition):
        difference = algorithms.check_marginals(
            case.patterns, case.potentials, case.mask, log_partition=function, **options
        )
        assert difference <= 1e-7


@pytest.mark.parametrize("columns", [3, 6])
@pytest.mark.parametrize("fault", [3e-7, -0.25, math.nan])
def test_the_check_names_the_worst_row_position_and_pattern(columns, fault):
    def faulty(potentials, mask):
        faults = torch.zeros(2, 7, 6, dtype=torch.float64)
        faults[1, 5, 4], faults[0, 2, 5] = fault, 2e-7
        extra = (potentials * faults[..., : potentials.shape[2]]).sum((1, 2))
        return algorithms.ring_log_partition(PATTERNS, potentials, mask) + extra

    with pytest.raises(AssertionError, match=re.escape("more than 1e-07, at row 1, position 5, pattern 4 (B C A)")):
        algorithms.check_marginals(PATTERNS, torch.randn(2, 7, columns).double(), log_partition=faulty)


def test_the_check_returns_the_largest_difference_within_a_given_tolerance():
    def biased(potentials, mask):
        return algorithms.ring_log_partition(PATTERNS, potentials, mask) + 0.01 * potentials[:, 0, 0]

    potentials = torch.randn(2, 7, 6).double()
    assert algorithms.check_marginals(PATTERNS, potentials, log_partition=biased, tolerance=0.1) == pytest.approx(0.01)
    with pytest.raises(ValueError, match="tolerance must be at least 0"):
        algorithms.check_marginals(PATTERNS, potentials, tolerance=math.nan)


@pytest.mark.parametrize("result", [lambda x: x.sum(), lambda x: x.detach().sum((1, 2)), lambda x: 0.0])
def test_the_check_refuses_a_function_that_is_no_log_partition(result):
    with pytest.raises(ValueError, match=r"differentiable tensor of shape \(2,\)"):
        algorithms.check_marginals(PATTERNS, torch.randn(2, 7, 6), log_partition=lambda x, mask: result(x))
