"""Algorithm 6."""

import math
import re

import pytest
import torch
from cases import DTYPES, LOG_Z_TOLERANCE, assert_log_close, cases
from hypothesis import given
from hypothesis import strategies as st

from torch_patterncrf import START, PatternSet, algorithms
from torch_patterncrf.diagnostics import Recomputation, record_recomputations

both_ways = pytest.mark.parametrize("fft", [False, True])


@both_ways
@given(case=st.sampled_from(DTYPES).flatmap(lambda dtype: cases(dtype, layer=False)), ties=st.booleans())
def test_labels_and_score_are_the_best_of_the_enumeration(fft, case, ties):
    longer = case.potentials[..., case.num_labels :]
    longer.copy_(longer.masked_fill(longer == -math.inf, 0).abs())
    if ties:
        case.potentials = (case.potentials / case.scale).round()
    rows = case.rows()
    if infeasible := [index for index, row in enumerate(rows) if not row.feasible]:
        with pytest.raises(ValueError, match=f"row {infeasible[0]}: it has no feasible labelling"):
            algorithms.nonnegative_map(case.patterns, case.potentials, case.mask, fft=fft)
        return
    tags, scores = algorithms.nonnegative_map(case.patterns, case.potentials, case.mask, fft=fft)
    assert (tags.dtype, scores.dtype) == (torch.int64, case.potentials.dtype)
    assert case.mask is None or (tags[~case.mask] == -100).all()
    for row, labels, score in zip(rows, tags, scores, strict=True):
        assert_log_close(score, row.best, LOG_Z_TOLERANCE[scores.dtype])
        assert_log_close(row.scores[row.labels_of(labels)], row.best, LOG_Z_TOLERANCE[scores.dtype])


@both_ways
@pytest.mark.parametrize("value", [-0.5, -math.inf])
def test_a_negative_potential_is_named_by_its_position_before_masking(fft, value):
    patterns = PatternSet("AB", ["AB", (START, "A", "B")])
    potentials = torch.ones(2, 5, 4)
    potentials[1, 3, 3] = value  # The plain word A B still sums to more than 0 at -0.5.
    mask = torch.tensor([[1, 1, 1, 1, 1], [0, 1, 0, 1, 1]])
    with pytest.raises(ValueError, match=re.escape(f"got {value} at row 1, position 3, pattern 3 (<START> A B)")):
        algorithms.nonnegative_map(patterns, potentials, mask, fft=fft)
    # Without the mask, the anchored pattern is not read there.
    assert algorithms.nonnegative_map(patterns, potentials, fft=fft)[1].tolist() == [8, 8]


@pytest.mark.parametrize("outlier", [-1e12, -1e30, -math.inf])
def test_only_the_rows_that_the_transform_cannot_resolve_are_recomputed(outlier):
    patterns = PatternSet(3, [(0, 1, 2, 0, 1, 1), (2, 2, 0, 1, 0, 2)])
    potentials = torch.rand(3, 40, len(patterns), dtype=torch.float64)
    potentials[1, 7, 2] = outlier
    with record_recomputations() as log:
        tags, scores = algorithms.nonnegative_map(patterns, potentials, fft=True)
    assert log == [Recomputation("nonnegative_map", (1,))]
    expected_tags, expected_scores = algorithms.nonnegative_map(patterns, potentials)
    assert torch.equal(tags, expected_tags)
    torch.testing.assert_close(scores, expected_scores, rtol=1e-12, atol=0)
