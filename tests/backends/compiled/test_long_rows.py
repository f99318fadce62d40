"""Rows whose lengths and counts float32 cannot hold. The answers follow from arithmetic."""

import math

import pytest
import torch
from torch.testing import assert_close

from torch_patterncrf import END, PatternCRF, PatternSet, algorithms, compat
from torch_patterncrf._backends import host
from torch_patterncrf.ctc import TextCRF

ENDS_IN_0 = PatternSet(2, [(0, END)])


@pytest.mark.parametrize(
    ("time", "columns"), [(2**24 + 1, 2), (2**24 + 3, 3)], ids=["rounded down", "rounded up, wide"]
)
def test_decoding_closes_a_row_at_its_very_last_position(time, columns):
    crf, potentials = PatternCRF(ENDS_IN_0, backend="numba"), torch.zeros(1, time, columns)
    potentials[..., 1], crf.weight.data[2] = 1, 5
    labels = crf.decode(potentials)[0]
    assert labels[:-1].all() and labels[-1] == 0


@pytest.mark.parametrize("time", [2**16 - 1, 2**16, 2**16 + 1])
def test_lanes_of_different_lengths_close_on_both_sides_of_the_lengths_low_bits(time):
    crf, lengths = PatternCRF(ENDS_IN_0, backend="numba"), time - torch.arange(9)
    crf.weight.data[2] = 5
    potentials, mask = torch.tensor([0.0, 1.0]).expand(9, time, 2), torch.arange(time) < lengths[:, None]
    assert torch.equal((crf.decode(potentials, mask) == 0).nonzero()[:, 1], lengths - 1)
    expected = (lengths - 1).double() * math.log(1 + math.e) + math.log(math.exp(5) + math.e)
    assert_close(crf.log_partition(potentials, mask), expected.float(), rtol=1e-6, atol=0)


def test_float32_counts_keep_their_digits_along_a_row():
    """Adding the same count thousands of times, each rounded the same way, must not add up the roundings."""
    crf, time = PatternCRF(PatternSet(2), backend="numba"), 2**20
    crf.log_partition(torch.tensor([0.0, 1.0]).expand(9, time, 2)).mean().backward()
    assert_close(crf.weight.grad / time, torch.tensor([0.0, 1.0]).softmax(0), rtol=3e-6, atol=0)


def test_spans_keep_their_positions_on_the_way_to_the_host():
    potentials, spans = torch.zeros(1, 2**24 + 2, 1), torch.tensor([[0, 2**24 + 1, 2**24 + 2]])
    assert torch.equal(host._to_host([potentials, spans])[1], spans)


@pytest.mark.parametrize(
    "query",
    [
        lambda x: PatternCRF(PatternSet(2)).decode(x),
        lambda x: PatternCRF(PatternSet(2), backend="torch").distribution(x),
        lambda x: PatternCRF(PatternSet(2))(x, torch.zeros((), dtype=torch.int64).expand(x.shape[:2])),
        lambda x: compat.CRF(2, batch_first=True).decode(x),
        lambda x: TextCRF(["", "a"]).decode(x),
        lambda x: algorithms.ring_log_partition(PatternSet(2), x),
    ],
)
def test_a_longer_row_is_refused_before_it_is_read(query):
    with pytest.raises(ValueError, match="1,073,741,825 positions in a row; the limit is 1,073,741,824"):
        query(torch.zeros(()).expand(1, 2**30 + 1, 2))
