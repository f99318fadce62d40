"""The plain ring algorithm, against enumeration."""

import math

import numpy as np
import oracle
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch.testing import assert_close

from torch_patterncrf import END, START, PatternSet, Regex
from torch_patterncrf.algorithms import plain_ring_log_partition


@st.composite
def word_sets(draw):
    """The number of labels, and all the patterns in column order."""
    labels = draw(st.integers(1, 3))
    word = st.lists(st.integers(0, labels - 1), min_size=2, max_size=5).map(tuple)
    return labels, [(label,) for label in range(labels)] + draw(st.lists(word, max_size=8, unique=True))


@given(word_sets(), st.integers(1, 5), st.booleans(), st.integers(0, 1000))
def test_log_z_and_its_gradient_are_those_of_enumeration(word_set, time, wide, seed):
    labels, words = word_set
    columns = len(words) if wide else labels
    potentials = torch.tensor(np.random.default_rng(seed).normal(size=(2, time, columns)), requires_grad=True)
    log_z = plain_ring_log_partition(PatternSet(labels, words), potentials)
    (marginals,) = torch.autograd.grad(log_z.sum(), potentials)
    for row in range(2):
        every = oracle.Row(labels, words, potentials[row].detach())
        assert log_z[row].item() == pytest.approx(every.log_z, abs=1e-10)
        assert_close(marginals[row], torch.tensor(every.marginals()[:, :columns]), atol=1e-10, rtol=0)


def test_a_long_row_stays_in_range():
    patterns = PatternSet.ngrams(2, 3)
    potentials = torch.randn(1, 400, len(patterns), dtype=torch.float64) + 2
    expected, _, _ = oracle.dense_forward_backward(list(patterns), np.zeros(len(patterns)), potentials[0])
    assert expected > math.log(torch.finfo(torch.float64).max)
    assert plain_ring_log_partition(patterns, potentials).item() == pytest.approx(expected, rel=1e-12)


@pytest.mark.parametrize("dtype", [torch.bfloat16, torch.float32, torch.float64])
def test_named_labels_and_any_float_give_float64(dtype):
    potentials = torch.randn(1, 4, 3).to(dtype)
    log_z = plain_ring_log_partition(PatternSet(["in", "out"], [("out", "in", "in")]), potentials)
    expected = oracle.Row(2, [(0,), (1,), (1, 0, 0)], potentials[0].double()).log_z
    assert_close(log_z, torch.tensor([expected], dtype=torch.float64))


@pytest.mark.parametrize(("batch", "time"), [(0, 3), (2, 0)])
def test_an_empty_batch_or_row_works(batch, time):
    assert plain_ring_log_partition(PatternSet("ab", ["ab"]), torch.zeros(batch, time, 3)).tolist() == [0] * batch


@pytest.mark.parametrize(
    ("patterns", "potentials", "error", "message"),
    [
        (PatternSet("ab", [Regex("a+b")]), torch.zeros(1, 2, 3), ValueError, "no expression.*use PatternCRF"),
        (PatternSet("ab", [(START, "a")]), torch.zeros(1, 2, 3), ValueError, "no anchor.*use ring_log_partition"),
        (PatternSet("ab", [("a", END)]), torch.zeros(1, 2, 2), ValueError, "no anchor"),
        (PatternSet("ab", ["ab"]), torch.zeros(1, 2, 4), ValueError, r"\[1, 2, 4\]; expected \[batch, time, 3\]"),
        (PatternSet("ab", ["ab"]), torch.zeros(2, 3), ValueError, r"shape \[2, 3\]"),
        (PatternSet("ab"), torch.tensor([[[0, -math.inf]]]), ValueError, "only finite"),
        (PatternSet("ab"), torch.tensor([[[0, math.nan]]]), ValueError, "only finite"),
        (PatternSet("ab"), torch.tensor([[[0, 1]]]), TypeError, "floating-point tensor, got torch.int64"),
        (PatternSet("ab"), [[[0.0, 1.0]]], TypeError, "floating-point tensor, got list"),
        (["a", "b"], torch.zeros(1, 2, 2), TypeError, "must be a PatternSet"),
    ],
)
def test_what_it_would_misread_is_refused(patterns, potentials, error, message):
    with pytest.raises(error, match=message):
        plain_ring_log_partition(patterns, potentials)
