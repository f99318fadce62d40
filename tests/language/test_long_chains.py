"""A linear chain with too many patterns to list behaves as any other set."""

import hashlib
import itertools
import json
import math
import pickle

import matplotlib
import numpy as np
import pytest
import torch
from torch.distributions import kl_divergence
from torch.testing import assert_close

from torch_patterncrf import END, START, PatternCRF, PatternSet, Regex, algorithms
from torch_patterncrf.compat import CRF
from torch_patterncrf.plotting import plot_marginals

matplotlib.use("agg")

COUNT = 1413
"""The fewest labels whose chain has more than 2,000,000 patterns."""
CHAIN = PatternSet.linear_chain(COUNT)


@pytest.mark.parametrize("labels", ["a", "ab", "abcd"])
def test_the_arithmetic_against_a_chain_that_is_written_out(labels):
    listed = [*zip(labels), *itertools.product(labels, labels)]
    listed += [(START, label) for label in labels] + [(label, END) for label in labels]
    chain = PatternSet.linear_chain(labels)
    assert list(chain) == listed and list(reversed(chain)) == listed[::-1]
    assert [chain[index] for index in range(-len(listed), len(listed))] == listed * 2
    assert [chain.index(pattern) for pattern in listed] == list(range(len(listed)))
    for bounds in itertools.product([None, -99, -3, 2, 99], [None, -1, 3, 99], [None, 2, -3]):
        assert chain[slice(*bounds)] == listed[slice(*bounds)]
    assert PatternSet(labels, listed) == chain and hash(PatternSet(labels, listed)) == hash(chain)


@pytest.mark.parametrize("count", [COUNT, 6000])
def test_it_holds_its_own_patterns(count):
    chain, last, size = PatternSet.linear_chain(count), count - 1, count * count + 3 * count
    columns = {
        (last,): last,
        (0, 0): count,
        (7, last): 9 * count - 1,
        (last, last): size - 2 * count - 1,
        (START, 0): size - 2 * count,
        (0, END): size - count,
        (last, END): size - 1,
    }
    for pattern, column in columns.items():
        assert pattern in chain and chain.index(pattern) == column
        assert chain[column] == chain[column - size] == chain[torch.tensor(column)] == pattern
    assert chain[last : count + 2] == [(last,), (0, 0), (0, 1)]
    assert list(itertools.islice(chain, last, count + 1)) == [(last,), (0, 0)]
    assert next(reversed(chain)) == (last, END) and chain.describe(-2 * count) == "<START> 0"
    assert PatternSet(count, chain) == chain != PatternSet.linear_chain(range(count, 0, -1))
    assert len({chain, PatternSet.linear_chain(count)}) == 1


def test_what_it_does_not_hold():
    for pattern in (0, 1, 2), (START, 0, END), (START, 0, 1), Regex(".."):
        assert pattern not in CHAIN
        with pytest.raises(ValueError, match="is not in the set"):
            CHAIN.index(pattern)
    assert (0, COUNT) not in CHAIN
    for index in len(CHAIN), -len(CHAIN) - 1:
        with pytest.raises(IndexError):
            CHAIN[index]
    with pytest.raises(TypeError):
        CHAIN[1.0]


def test_a_layer_names_and_keeps_its_weights():
    crf = PatternCRF(CHAIN)
    crf.weight.data[[CHAIN.index((7, 1412)), CHAIN.index((3, END))]] = torch.tensor([2.0, -5.0])
    assert crf.strongest_patterns(2) == [((3, END), -5.0), ((7, 1412), 2.0)]
    assert crf.with_patterns(PatternSet([1412, 7], [(7, 1412), (1412, 7)])).weight.tolist() == [0, 0, 2, 0]
    assert CRF(COUNT).to_pattern_crf([(7, 1412), (3, END)]).patterns == CHAIN


def test_the_picture_of_a_pair():
    emissions = torch.full((1, 2, COUNT), -math.inf)
    emissions[0, 0, 7] = emissions[0, 1, 8:12] = 0
    ax = plot_marginals(PatternCRF(CHAIN, backend="torch").distribution(emissions), patterns=[(7, 9)])
    np.testing.assert_allclose(ax.images[0].get_array()[-1], [0, 0.25], atol=1e-6)
    assert ax.get_yticklabels()[-1].get_text() == "7 9"


def test_divergences_against_a_table_of_all_rows_of_two_labels():
    def distribution_and_table(crf):
        emissions = torch.randn(1, 2, COUNT, dtype=torch.float64)
        weight = crf.double().requires_grad_(False).weight.normal_()
        scores = (emissions[0, 0] + weight[:COUNT])[:, None] + emissions[0, 1] + weight[:COUNT]
        if crf.patterns == CHAIN:
            rows = weight.view(-1, COUNT)
            scores += rows[1:-2] + rows[-2, :, None] + rows[-1]
        else:
            scores[7, 9] += weight[-2]
            scores[3] += weight[-1]
        for pair in crf.forbidden:
            scores[pair] = -math.inf
        return crf.distribution(emissions), scores.flatten().log_softmax(0)

    few = PatternSet(COUNT, [(7, 9), (START, 3)])
    layers = PatternCRF(CHAIN), PatternCRF(CHAIN), PatternCRF(few, backend="ring"), PatternCRF(few, forbidden=[(1, 2)])
    chain, *others = map(distribution_and_table, layers)
    for other in others:
        for (first, own), (second, theirs) in (chain, other), (other, chain):
            expected = (own.exp() * (own - theirs))[own > -math.inf].sum()
            assert_close(kl_divergence(first, second)[0], expected)


@pytest.mark.parametrize(
    ("cause", "attempt"),
    [
        ("forbidden patterns or a grammar", lambda: PatternCRF(CHAIN, forbidden=[(0, 1)])),
        ("forbidden patterns or a grammar", lambda: PatternCRF(CHAIN, grammar="<0>.*")),
        ("backend 'ring'", lambda: PatternCRF(CHAIN, backend="ring")),
        ("this algorithm", lambda: algorithms.ring_log_partition(CHAIN, torch.zeros(1, 2, COUNT))),
        ("further patterns", lambda: CRF(COUNT).to_pattern_crf([(0, 1, 2)])),
        (
            "a KL divergence",
            lambda: kl_divergence(
                PatternCRF(PatternSet(COUNT, [(0, 1, 2)])).distribution(torch.zeros(1, 2, COUNT)),
                PatternCRF(CHAIN).distribution(torch.zeros(1, 2, COUNT)),
            ),
        ),
    ],
)
def test_what_needs_the_list_is_refused_with_its_cause(cause, attempt):
    with pytest.raises(ValueError, match=f"chain of 1,413 labels is too large for {cause}.* 1,412 labels"):
        attempt()


def test_its_stored_forms():
    labels = list(range(COUNT))
    assert CHAIN.to_dict() == {"version": 2, "labels": labels, "patterns": "linear_chain"}
    assert pickle.loads(pickle.dumps(CHAIN)) == CHAIN
    lists = sorted(labels, key=str), labels, ["linear_chain"], ["linear_chain"]
    digests = [hashlib.sha256(json.dumps(items).replace(" ", "").encode()).digest()[:8] for items in lists]
    expected = b"".join([b"\1", COUNT.to_bytes(4, "little"), len(CHAIN).to_bytes(4, "little"), *digests])
    assert bytes(PatternCRF(CHAIN).state_dict()["_extra_state"].tolist()) == expected
