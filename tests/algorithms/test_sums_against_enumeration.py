"""Algorithms 1, 4 and 5 against enumeration."""

import math
from functools import partial

import numpy as np
import pytest
import torch
from cases import DTYPES, LOG_Z_TOLERANCE, MARGINAL_TOLERANCE, assert_log_close, cases
from hypothesis import given
from hypothesis import strategies as st

from torch_patterncrf import algorithms, semirings

METHODS = ["dense", "sparse"]
LOG_PARTITIONS = {
    "ring": algorithms.ring_log_partition,
    **{method: partial(algorithms.semiring_sum, method=method) for method in METHODS},
}
any_case = st.sampled_from(DTYPES).flatmap(lambda dtype: cases(dtype, layer=False))


class Bottleneck:
    """The best worst potential. Its product is no sum of scores, and its one is not the score 0."""

    zero, one, idempotent = -math.inf, math.inf, True
    add, multiply = staticmethod(torch.maximum), staticmethod(torch.minimum)

    def from_scores(self, scores):
        return scores


class TwoBest:
    """Elements with a shape of their own."""

    zero, one, idempotent = (-math.inf, -math.inf), (0.0, -math.inf), False

    def from_scores(self, scores):
        return torch.stack([scores, torch.full_like(scores, -math.inf)], -1)

    def add(self, left, right):
        return torch.cat([left, right], -1).topk(2).values

    def multiply(self, left, right):
        return (left[..., None] + right[..., None, :]).flatten(-2).topk(2).values


class Feasible:
    zero, one, idempotent = False, True, True
    add, multiply = staticmethod(torch.logical_or), staticmethod(torch.logical_and)

    def from_scores(self, scores):
        return scores > -math.inf


@pytest.mark.parametrize("name", LOG_PARTITIONS)
@given(case=any_case)
def test_log_partition_and_its_gradient(name, case):
    potentials = case.potentials.clone().requires_grad_()
    log_z = LOG_PARTITIONS[name](case.patterns, potentials, case.mask)
    (gradient,) = torch.autograd.grad(log_z.sum(), potentials)
    assert log_z.dtype == potentials.dtype
    for row, value, marginals in zip(case.rows(), log_z.detach(), gradient.numpy(), strict=True):
        columns = marginals.shape[1]
        assert_log_close(value, row.log_z, LOG_Z_TOLERANCE[log_z.dtype])
        np.testing.assert_allclose(marginals, row.marginals()[:, :columns], 0, MARGINAL_TOLERANCE[log_z.dtype])
        assert not marginals[~row.support()[:, :columns]].any()


@pytest.mark.parametrize("method", METHODS)
@given(case=any_case, ties=st.booleans())
def test_max_gives_the_best_score_and_its_gradient_marks_one_best_labelling(method, case, ties):
    if ties:
        case.potentials = (case.potentials / case.scale).round()
    potentials = case.potentials.clone().requires_grad_()
    best = algorithms.semiring_sum(case.patterns, potentials, case.mask, semiring=semirings.MAX, method=method)
    (gradient,) = torch.autograd.grad(best.sum(), potentials)
    for row, value, marks in zip(case.rows(), best.detach(), gradient.numpy(), strict=True):
        assert_log_close(value, row.best, LOG_Z_TOLERANCE[best.dtype])
        if row.feasible:
            labels = row.labels_of(marks[:, : case.num_labels].argmax(1))
            assert_log_close(row.scores[labels], row.best, 1e-9)
            assert np.array_equal(marks, row.indicator(labels)[:, : marks.shape[1]])
        else:
            assert not marks.any()


@pytest.mark.parametrize("method", METHODS)
@given(case=cases(layer=False))
def test_counting_and_semirings_of_a_users_own(method, case):
    counts, feasible, two_best, bottleneck = (
        algorithms.semiring_sum(case.patterns, case.potentials, case.mask, semiring=semiring, method=method).tolist()
        for semiring in (semirings.COUNT, Feasible(), TwoBest(), Bottleneck())
    )
    widened = torch.nn.functional.pad(case.potentials, (0, len(case.patterns) - case.potentials.shape[2])).numpy()
    for index, row in enumerate(case.rows()):
        assert counts[index] == len(row.log_probs)
        assert feasible[index] is row.feasible
        ranked = sorted([*row.scores.values(), -math.inf], reverse=True)
        for actual, expected in zip(two_best[index], ranked[:2], strict=True):
            assert_log_close(actual, expected, 1e-9)
        worst = (min((widened[index][at] for at in found), default=math.inf) for found in row.matches.values())
        assert bottleneck[index] == max(worst)
