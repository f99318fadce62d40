"""The accuracy contract where it is hardest: cancellation, underflow and long rows."""

import itertools
import math
import threading

import numpy as np
import pytest
import torch
from cases import BACKENDS, DTYPES, LOG_Z_TOLERANCE, MARGINAL_TOLERANCE, assert_log_close, random_patterns
from oracle import dense_forward_backward

from torch_patterncrf import END, PatternCRF, PatternSet, constraints
from torch_patterncrf.diagnostics import record_recomputations

every_backend = pytest.mark.parametrize("backend", BACKENDS)
every_dtype = pytest.mark.parametrize("dtype", DTYPES, ids=str)


def assert_matches_dense(crf, potentials, mask=None):
    dist, dtype = crf.distribution(potentials, mask), potentials.dtype
    log_z, marginals = dist.log_partition().detach(), dist.label_marginals().detach()
    best = dist.score(dist.mode).detach()
    for index, row in enumerate(potentials):
        kept = slice(None) if mask is None else mask[index]
        expected = dense_forward_backward(list(crf.patterns), crf.weight.tolist(), row[kept].double(), crf.forbidden)
        assert_log_close(log_z[index], expected[0], LOG_Z_TOLERANCE[dtype])
        np.testing.assert_allclose(marginals[index, kept], expected[1], rtol=0, atol=MARGINAL_TOLERANCE[dtype])
        assert_log_close(best[index], expected[2], LOG_Z_TOLERANCE[dtype])


@every_backend
@every_dtype
@pytest.mark.parametrize("penalty", [-math.inf, -1e4, -200.0])
@pytest.mark.parametrize("score", [20.0, 40.0, 90.0])
def test_the_bracket_that_cancels(backend, dtype, penalty, score):
    crf = PatternCRF(PatternSet(2, [(0, 1)]), backend=backend, dtype=dtype)
    crf.weight.data[2] = penalty
    potentials = torch.tensor([[[score, 0], [0, score + 5]]], dtype=dtype)
    assert_log_close(
        crf.log_partition(potentials).item(),
        score + 5 + math.log1p(math.exp(-5) + math.exp(-score - 5)),
        LOG_Z_TOLERANCE[dtype],
    )
    assert_matches_dense(crf, potentials)


@pytest.mark.parametrize(
    ("backend", "dtype"), [("numba", torch.float32), ("ring", torch.float32), ("torch", torch.float64)], ids=str
)
def test_a_weight_that_cancels_the_potentials(backend, dtype):
    crf = PatternCRF(PatternSet(1), backend=backend, dtype=dtype)
    crf.weight.data[0] = -4294.9185
    potentials = torch.tensor([1928.2585, 2045.2875, 3483.8118, 6509.8618, 7554.5166], dtype=dtype)
    expected = math.fsum(potentials.tolist()) + 5 * crf.weight.item()
    assert_log_close(crf.log_partition(potentials.view(1, 5, 1)).item(), expected, LOG_Z_TOLERANCE[dtype])


@every_backend
@every_dtype
@pytest.mark.parametrize("steps", [5, 60])
@pytest.mark.parametrize("shape", [(-1, 2), (2, -1), (-1, 3, -1), (-1, 2, -1), (1, -3, 1)])
def test_a_state_that_underflows_and_later_dominates(backend, dtype, steps, shape):
    """Neither label may follow the other, so there are two labellings. One falls far behind, first or last or both."""
    crf = PatternCRF(PatternSet(2), forbidden=[(0, 1), (1, 0)], backend=backend, dtype=dtype)
    lead = torch.tensor([25.0 * math.copysign(1, part) for part in shape for _ in range(abs(part) * steps)])
    potentials = torch.stack([torch.zeros_like(lead), lead], 1)[None].to(dtype)
    total = lead.sum().item()
    dist = crf.distribution(potentials)
    assert_log_close(dist.log_partition().item(), np.logaddexp(0, total), LOG_Z_TOLERANCE[dtype])
    expected = 1 / (1 + math.exp(min(-total, 700)))
    np.testing.assert_allclose(
        dist.label_marginals()[0, :, 1].detach(), expected, rtol=0, atol=MARGINAL_TOLERANCE[dtype]
    )
    assert dist.sample((400,)).float().mean().item() == pytest.approx(expected, abs=0.1)


@every_backend
@every_dtype
@pytest.mark.parametrize("scale", [1.0, 30.0])
@pytest.mark.parametrize("wide", [False, True])
def test_ragged_batches_wider_than_the_lanes(backend, dtype, scale, wide):
    patterns = random_patterns(4, 60, (2, 4))
    crf = PatternCRF(patterns, forbidden=[(1, 2, 3)] * (backend != "ring"), backend=backend, dtype=dtype)
    crf.weight.data.uniform_(-scale, scale)
    potentials = torch.empty(37, 40, len(patterns) if wide else 4, dtype=dtype).uniform_(-scale, scale)
    mask = (torch.arange(40) < torch.randint(41, (37, 1))) & (torch.rand(37, 40) < 0.9)
    assert_matches_dense(crf, potentials, mask)


@every_dtype
@pytest.mark.parametrize(("backend", "time"), [("numba", 4000), ("numba", 20000), ("torch", 4000), ("ring", 1000)])
def test_long_rows(backend, dtype, time):
    crf = PatternCRF(PatternSet(2, [(0, 1), (1, 1, 0), (0, 0, 0)]), backend=backend, dtype=dtype)
    crf.weight.data.normal_(std=3)
    assert_matches_dense(crf, torch.empty(1, time, 2, dtype=dtype).uniform_(-30, 30))


def test_counts_of_many_long_rows_keep_their_digits():
    crf = PatternCRF(PatternSet.ngrams(3, 2))
    crf.log_partition(torch.zeros(9, 100_000, 3)).mean().backward()
    assert crf.weight.grad.tolist() == pytest.approx([100_000 / 3] * 3 + [99_999 / 9] * 9, rel=1e-5)


@pytest.mark.parametrize("backend", ["numba", "torch"])
@pytest.mark.parametrize("wide", [False, True])
def test_checkpointed_messages_give_the_same_answers(backend, wide, monkeypatch):
    monkeypatch.setattr("torch_patterncrf._backends.tensor.dense._MAX_OVERHEAD", 0)
    patterns = random_patterns(3, 30, (2, 4))
    crf = PatternCRF(patterns, backend=backend)
    crf.weight.data.normal_()
    potentials, mask = torch.randn(20, 50, len(patterns) if wide else 3), torch.rand(20, 50) < torch.rand(20, 1)

    def answers():
        dist = crf.distribution(potentials, mask)
        samples = [dist.sample((3,), generator=torch.Generator().manual_seed(seed)) for seed in (1, 2)]
        marginals = dist.label_marginals(), dist.pattern_marginals()
        return dist.log_partition(), *marginals, dist.mode, *dist.topk(3), *samples

    whole = answers()
    monkeypatch.setattr("torch_patterncrf._backends.compiled.launch._TAPE_BYTES", 1)
    monkeypatch.setattr("torch_patterncrf._backends.compiled.workspace._idle", threading.local())  # No job is kept.
    monkeypatch.setattr("torch_patterncrf._backends.tensor.scores._TAPE_ELEMENTS", 1)
    torch.testing.assert_close(answers(), whole, rtol=0, atol=0)


@pytest.mark.parametrize("wide", [False, True])
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_compiled_topk_agrees_with_the_tensor_search_on_many_ragged_rows(wide, dtype):
    patterns = PatternSet.from_sequences(torch.randint(4, (30, 20)).tolist(), 4, max_length=5, max_patterns=120)
    crf = PatternCRF(patterns, forbidden=[(0, 1, 2)], dtype=dtype)
    crf.weight.data.normal_()
    potentials = torch.randn(37, 60, len(patterns) if wide else 4, dtype=dtype)
    mask = torch.rand(37, 60) < torch.rand(37, 1)
    tags, log_probs = crf.distribution(potentials, mask).topk(25)
    crf.backend = "torch"
    expected_tags, expected = crf.distribution(potentials, mask).topk(25)
    torch.testing.assert_close(log_probs, expected, rtol=1e-5, atol=1e-4)
    assert dtype == torch.float32 or torch.equal(tags, expected_tags)


def test_only_the_rows_that_need_more_range_get_it():
    crf = PatternCRF(PatternSet(2), forbidden=[(0, 1), (1, 0)])
    potentials = torch.zeros(4, 2, 2)
    potentials[1], potentials[3] = 200 * torch.eye(2), 2000 * torch.eye(2)
    with record_recomputations() as log:
        log_z = crf.log_partition(potentials)
    assert log == [("numba-float32", (1, 3)), ("numba-float64", (3,))]
    torch.testing.assert_close(log_z, torch.tensor([0, 200, 0, 2000]) + math.log(2))


def test_confident_scores_and_constraints_stay_on_the_fast_path():
    labels = ["O", *(f"{prefix}-{kind}" for prefix, kind in itertools.product("BI", "abc"))]
    crf = PatternCRF(PatternSet.ngrams(labels, 4), forbidden=constraints.tagging_scheme(labels))
    crf.weight.data.normal_()
    crf.weight.data[crf.patterns.index(("O", "O", "B-a"))] = -1e4
    gold = crf.sample(torch.zeros(16, 100, len(labels)))[0]
    with record_recomputations() as log:
        crf(torch.randn(16, 100, len(labels)) + 60 * torch.nn.functional.one_hot(gold), gold)
    assert log == []


def test_the_ring_answers_ordinary_inputs_itself():
    for patterns in PatternSet.ngrams(4, 3), PatternSet.linear_chain(5), random_patterns(5, 300):
        with record_recomputations() as log:
            PatternCRF(patterns, backend="ring").log_partition(torch.randn(3, 100, len(patterns)))
        assert log == []


@every_backend
def test_the_loss_of_a_certain_labelling_is_not_negative(backend):
    crf = PatternCRF(PatternSet.ngrams(3, 3), backend=backend)
    crf.weight.data.normal_()
    tags = torch.randint(3, (64, 30))
    potentials = torch.randn(64, 30, 3) + 1000.1 * torch.nn.functional.one_hot(tags)
    assert (crf(potentials, tags, reduction="none") >= 0).all()
    assert (crf.distribution(potentials).log_prob(tags) <= 0).all()


@every_backend
@pytest.mark.parametrize("fill", [-1e4, -1e30, torch.finfo(torch.float32).min])
def test_a_very_negative_score_acts_as_minus_infinity(backend, fill):
    patterns = PatternSet.ngrams(3, 2)
    crf, potentials = PatternCRF(patterns, backend=backend), torch.randn(2, 6, len(patterns))
    banned = torch.zeros(len(patterns), dtype=torch.bool).index_fill(0, torch.tensor([2, 4, 9]), True)
    expected = crf.distribution(potentials.masked_fill(banned, -math.inf))
    actual = crf.distribution(potentials.masked_fill(banned, fill))
    torch.testing.assert_close(actual.log_partition(), expected.log_partition())
    torch.testing.assert_close(actual.pattern_marginals(), expected.pattern_marginals())
    torch.testing.assert_close(actual.entropy(), expected.entropy())
    assert torch.equal(actual.mode, expected.mode)
    slopes = [
        torch.autograd.grad(crf.distribution(potentials.masked_fill(banned, value)).entropy().sum(), crf.weight)
        for value in (fill, -math.inf)
    ]
    torch.testing.assert_close(*slopes)


@every_backend
@pytest.mark.parametrize("offset", [-1e9, 1e20, torch.finfo(torch.float32).min])
@pytest.mark.parametrize("wide", [False, True])
def test_an_offset_that_all_labels_share_changes_no_probability(backend, offset, wide):
    crf = PatternCRF(PatternSet.linear_chain(3), backend=backend)
    potentials, tags = torch.zeros(1, 4, len(crf.patterns) if wide else 3), torch.zeros(1, 4, dtype=torch.int64)
    potentials[0, 1:3, :3] = offset
    dist, sets = crf.distribution(potentials), torch.nn.functional.one_hot(tags, 3).bool()
    values = crf(potentials, tags), crf(potentials, sets), dist.entropy(), -dist.log_prob(tags), -dist.topk(2)[1][1]
    assert [value.item() for value in values] == pytest.approx([4 * math.log(3)] * 5, rel=1e-6)
    assert crf(potentials, tags, cost=1 - torch.eye(3)).item() == pytest.approx(4 * math.log(1 + 2 * math.e), rel=1e-6)
    assert crf.marginals(potentials)[..., :3].flatten().tolist() == pytest.approx([1 / 3] * 12, rel=1e-6)
    assert crf.decode(potentials).min() >= 0
    assert crf.sample(potentials).min() >= 0


@every_backend
def test_a_huge_score_on_a_forbidden_label_costs_no_digits(backend):
    crf, potentials = PatternCRF(PatternSet(2), forbidden=[0], backend=backend), torch.tensor([[[1e4, 0.3]]])
    for log_z in crf.log_partition(potentials), crf.distribution(potentials).log_partition():
        assert log_z.item() == pytest.approx(0.3, rel=1e-6)


@pytest.mark.parametrize("backend", ["numba", "torch"])
@every_dtype
@pytest.mark.parametrize("size", [1e9, 1e15, 1e30])
@pytest.mark.parametrize("place", ["weight", "closing weight", "potential"])
def test_a_huge_score_that_no_labelling_reads(backend, dtype, size, place):
    crf = PatternCRF(PatternSet(3, [(2, END) if place == "closing weight" else (1, 2)]), backend=backend, dtype=dtype)
    potentials = torch.zeros(1, 9, 4 if place == "potential" else 3, dtype=dtype)
    potentials[..., 2] = -math.inf
    (potentials if place == "potential" else crf.weight.data)[..., 3] = size
    assert_log_close(crf.log_partition(potentials).item(), 9 * math.log(2), LOG_Z_TOLERANCE[dtype])
    expected = torch.tensor([0.5, 0.5, 0], dtype=dtype).expand(1, 9, 3)
    torch.testing.assert_close(crf.marginals(potentials)[..., :3], expected, rtol=0, atol=MARGINAL_TOLERANCE[dtype])
    if place != "potential":  # docs/reference/layer.md says why a huge potential may hide differences from decode.
        potentials[0, ::2, 1], potentials[0, 1::2, 0] = 0.01, 0.01
        assert crf.decode(potentials).tolist() == [[1, 0, 1, 0, 1, 0, 1, 0, 1]]


def test_decoding_under_a_large_potential_that_every_pair_has():
    crf, potentials = PatternCRF(PatternSet.ngrams(2, 2), backend="numba"), torch.zeros(1, 6, 6)
    potentials[..., 2:], potentials[0, ::2, 1], potentials[0, 1::2, 0] = 1e6, 0.01, 0.01
    assert crf.decode(potentials).tolist() == [[1, 0, 1, 0, 1, 0]]
