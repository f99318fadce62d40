"""The further queries and losses, against plain enumeration."""

import dataclasses
import math
import pickle

import numpy as np
import pytest
import torch
from cases import BACKENDS, assert_log_close, cases, longer_patterns, words
from hypothesis import assume, given
from hypothesis import strategies as st
from oracle import log_sum
from torch.distributions import kl_divergence

from torch_patterncrf import PatternCRF, PatternSet

pytestmark = pytest.mark.parametrize("backend", BACKENDS)
moderate = cases(scales=(1.0, 30.0))


def distribution(case, backend):
    return case.layer(backend).requires_grad_(False).distribution(case.potentials, case.mask)


def random_tags(case, *shape):
    return torch.randint(case.num_labels, (*shape, *case.potentials.shape[:2]))


def random_sets(case):
    shape = (*case.potentials.shape[:2], case.num_labels)
    return (torch.rand(shape) < 0.5) | (random_tags(case)[..., None] == torch.arange(case.num_labels))


def within(row, sets):
    return lambda labels: all(sets[position, label] for position, label in zip(row.positions, labels, strict=True))


@given(case=cases())
def test_score_and_log_prob(backend, case):
    dist, tags = distribution(case, backend), random_tags(case, 2, 3)
    scores, log_probs = dist.score(tags), dist.log_prob(tags)
    assert scores.shape == log_probs.shape == tags.shape[:3]
    for index, row in enumerate(case.rows()):
        assert_log_close(dist.log_partition()[index], row.log_z, 1e-9)
        for sample in np.ndindex(2, 3):
            labels = row.labels_of(tags[sample][index])
            assert_log_close(scores[sample][index], row.scores[labels], 1e-9)
            assert_log_close(log_probs[sample][index], row.log_probs.get(labels, -math.inf), 1e-9)


@given(case=cases())
def test_entropy(backend, case):
    entropy = distribution(case, backend).entropy()
    assert (entropy >= 0).all()
    np.testing.assert_allclose(entropy, [row.entropy() for row in case.rows()], rtol=0, atol=1e-7)


@given(case=moderate, same_patterns=st.booleans(), data=st.data())
def test_kl_divergence(backend, case, same_patterns, data):
    longer = case.longer if same_patterns else data.draw(longer_patterns(case.num_labels))
    columns = case.num_labels + data.draw(st.sampled_from([0, len(longer)]))
    potentials = torch.randn(*case.potentials.shape[:2], columns, dtype=torch.float64)
    potentials[torch.rand(potentials.shape) < data.draw(st.sampled_from([0, 0.05]))] = -math.inf
    weight = torch.randn(case.num_labels + len(longer), dtype=torch.float64) if data.draw(st.booleans()) else None
    forbidden = case.forbidden if data.draw(st.booleans()) else data.draw(st.lists(words(case.num_labels), max_size=1))
    other = dataclasses.replace(case, longer=longer, potentials=potentials, weight=weight, forbidden=forbidden)
    divergences = kl_divergence(distribution(case, backend), distribution(other, backend))
    for divergence, first, second in zip(divergences, case.rows(), other.rows(), strict=True):
        assert_log_close(divergence, first.kl(second), 1e-7)


def test_kl_is_infinite_even_where_the_marginal_underflows(backend):
    crf = PatternCRF(PatternSet(2), backend=backend)
    first, second = torch.tensor([[[0.0, -5000.0]]]), torch.tensor([[[0.0, -math.inf]]])
    assert kl_divergence(crf.distribution(first), crf.distribution(second)).item() == math.inf
    assert kl_divergence(crf.distribution(second), crf.distribution(first)).item() == 0


@given(case=cases(), k=st.sampled_from([1, 2, 7, 300]))
def test_topk_is_distinct_sorted_and_padded(backend, case, k):
    tags, log_probs = distribution(case, backend).topk(k)
    assert tags.shape == (k, *case.potentials.shape[:2])
    assert (log_probs[:-1] >= log_probs[1:]).all()
    for index, row in enumerate(case.rows()):
        expected = sorted(row.log_probs.values(), reverse=True)[:k]
        found = [row.labels_of(labelling) for labelling in tags[: len(expected), index]]
        assert len(set(found)) == len(expected)
        for labels, reported, value in zip(found, log_probs[:, index], expected, strict=False):
            assert_log_close(reported, value, 1e-9)
            assert_log_close(row.log_probs[labels], value, 1e-9)
        assert (tags[len(expected) :, index] == -100).all()
        assert (log_probs[len(expected) :, index] == -math.inf).all()
        assert (tags[:, index, [t for t in range(row.time) if t not in row.positions]] == -100).all()


@pytest.mark.parametrize("k", [5, 16, 20_000])
def test_topk_with_ties(backend, k):
    dist = PatternCRF(PatternSet.ngrams(2, 3), backend=backend).distribution(torch.zeros(1, 4, 2))
    (tags, log_probs), found = dist.topk(k), min(k, 16)
    assert len(tags[:found, 0].unique(dim=0)) == found
    torch.testing.assert_close(log_probs[:found], torch.full((found, 1), -math.log(16)))
    assert (log_probs[found:] == -math.inf).all()


@given(case=cases(), as_sets=st.booleans())
def test_span_log_prob(backend, case, as_sets):
    batch, time, _ = case.potentials.shape
    tags = random_sets(case) if as_sets else random_tags(case).masked_fill(torch.rand(batch, time) < 0.2, -100)
    sets = tags if as_sets else (tags[..., None] == torch.arange(case.num_labels)) | (tags[..., None] == -100)
    spans = [(row, start, stop) for row in range(batch) for stop in range(time + 1) for start in range(stop + 1)][::2]
    rows = case.rows()
    for (row, start, stop), value in zip(spans, distribution(case, backend).span_log_prob(tags, spans), strict=True):
        limited = torch.ones_like(sets[row])
        limited[start:stop] = sets[row, start:stop]
        assert_log_close(value, rows[row].log_prob_where(within(rows[row], limited.numpy())), 1e-9)


@given(case=moderate)
def test_partial_annotation(backend, case):
    rows, sets = case.rows(), random_sets(case)
    expected = [row.log_prob_where(within(row, allowed)) for row, allowed in zip(rows, sets.numpy(), strict=True)]
    for value, log_prob in zip(distribution(case, backend).log_prob(sets), expected, strict=True):
        assert_log_close(value, log_prob, 1e-9)
    assume(-math.inf not in expected)
    potentials = case.potentials.clone().requires_grad_()
    losses = case.layer(backend)(potentials, sets, case.mask, reduction="none")
    losses.sum().backward()
    assert (losses >= 0).all()
    np.testing.assert_allclose(-losses.detach(), expected, rtol=1e-9, atol=1e-9)
    for row, allowed, total, gradient in zip(rows, sets.numpy(), expected, potentials.grad, strict=True):
        kept = filter(within(row, allowed), row.log_probs)
        given_sets = sum(math.exp(row.log_probs[labels] - total) * row.indicator(labels) for labels in kept)
        np.testing.assert_allclose(gradient, (row.marginals() - given_sets)[:, : gradient.shape[1]], atol=1e-7)


@given(case=moderate, data=st.data())
def test_cost_is_added_inside_log_z(backend, case, data):
    rows = case.rows()
    assume(all(row.feasible for row in rows))
    cost, tags, expected = 3 * torch.rand(case.num_labels, case.num_labels).double(), random_tags(case), []
    for index, row in enumerate(rows):
        gold = data.draw(st.sampled_from(list(row.log_probs)))
        tags[index, row.positions] = torch.tensor(gold, dtype=torch.int64)
        raised = [score + cost.numpy()[list(gold), list(labels)].sum() for labels, score in row.scores.items()]
        expected.append(log_sum(raised) - row.scores[gold])
    losses = case.layer(backend)(case.potentials, tags, case.mask, reduction="none", cost=cost)
    np.testing.assert_allclose(losses.detach(), expected, rtol=1e-9, atol=1e-9)


def test_queries_share_one_forward_pass(backend, monkeypatch):
    from torch_patterncrf import _backends

    crf, potentials = PatternCRF(PatternSet.ngrams(3, 3), backend=backend), torch.randn(2, 6, 3, requires_grad=True)
    chosen, calls = type(_backends.choose(crf._batch(potentials, None))), []
    sweep = chosen.sweep
    monkeypatch.setattr(chosen, "sweep", lambda *arguments: calls.append(1) or sweep(*arguments))
    dist = crf.distribution(potentials)
    first = dist.label_marginals().detach().clone()
    for value in dist.log_partition(), dist.log_prob(dist.sample()), dist.entropy(), dist.pattern_marginals():
        value.sum().backward()
    dist.label_marginals().detach().zero_()
    assert torch.equal(dist.label_marginals(), first)
    assert len(calls) == 1


def test_it_is_a_torch_distribution(backend):
    dist = PatternCRF(PatternSet.linear_chain(3), backend=backend).distribution(torch.randn(2, 5, 3))
    assert isinstance(dist, torch.distributions.Distribution)
    assert (dist.batch_shape, dist.event_shape) == ((2,), (5,))
    assert dist.sample().shape == (2, 5)
    assert dist.sample((0,)).shape == (0, 2, 5)
    samples = dist.sample(torch.Size([4, 3]))
    assert samples.shape == (4, 3, 2, 5)
    assert dist.support.check(samples).all()


def test_it_outlives_changes_to_its_inputs_and_pickles(backend):
    crf = PatternCRF(PatternSet.linear_chain(3), backend=backend).requires_grad_(False)
    potentials, mask = torch.randn(2, 5, 3), torch.rand(2, 5) < 0.8
    expected, dist = crf.marginals(potentials, mask), crf.distribution(potentials, mask)
    for tensor in potentials, mask, crf.weight[:5]:
        tensor.fill_(1)
    torch.testing.assert_close(dist.label_marginals(), expected)
    torch.testing.assert_close(pickle.loads(pickle.dumps(dist)).label_marginals(), expected)
