"""Lanes, blocks and dual numbers give what the dense textbook recurrence does."""

import itertools
import math
import threading

import numpy as np
import pytest
import torch
from cases import DTYPES, LOG_Z_TOLERANCE, MARGINAL_TOLERANCE, assert_log_close
from oracle import dense_forward_backward
from torch.testing import assert_close

from torch_patterncrf import PatternCRF, PatternSet, constraints
from torch_patterncrf._backends.compiled import launch
from torch_patterncrf._backends.compiled.tabulate import tables_for
from torch_patterncrf.diagnostics import record_recomputations

LABELS = 35
PAIRS = list(itertools.product(range(LABELS), repeat=2))
MODELS = {
    "pairs": lambda: PatternCRF(PatternSet(LABELS, PAIRS)),
    "holes and longer patterns": lambda: PatternCRF(
        PatternSet(LABELS, [*PAIRS, (1, 2, 3), (2, 2, 2), (5, 1, 2)]), forbidden=[(a, 7) for a in range(30)] + [(3, 4)]
    ),
}
every_width = pytest.mark.parametrize("rows", [1, 3, 9, 19])


@pytest.fixture(autouse=True)
def small_blocks(monkeypatch):
    smallest_block = launch.smallest_block
    monkeypatch.setattr(launch, "smallest_block", lambda *call: smallest_block(*call) and 12)
    monkeypatch.setattr("torch_patterncrf._backends.compiled.workspace._idle", threading.local())  # No job is kept.


def problem(name, rows, dtype, scale=1.0):
    crf = MODELS[name]().to(dtype)
    assert crf._crf_model.circuit.table(tables_for, 24).num_targets > 32
    crf.weight.data.normal_(std=scale)
    potentials = scale * torch.randn(rows, 7, LABELS, dtype=dtype)
    potentials[torch.rand(potentials.shape) < 0.1] = -math.inf
    return crf, potentials.requires_grad_(), torch.rand(rows, 7) < 0.8


@every_width
@pytest.mark.parametrize("dtype", DTYPES, ids=str)
@pytest.mark.parametrize("scale", [1.0, 10.0, 300.0])
@pytest.mark.parametrize("name", MODELS)
def test_a_dense_block(name, scale, dtype, rows):
    crf, potentials, mask = problem(name, rows, dtype, scale)
    dist = crf.distribution(potentials, mask)
    log_z, marginals, best = (
        dist.log_partition().detach(),
        dist.label_marginals().detach(),
        dist.score(dist.mode).detach(),
    )
    for index in range(rows)[-2:]:
        row = potentials[index, mask[index]].detach().double()
        expected = dense_forward_backward(list(crf.patterns), crf.weight.tolist(), row, crf.forbidden)
        assert_log_close(log_z[index], expected[0], LOG_Z_TOLERANCE[dtype])
        assert_log_close(best[index], expected[2], LOG_Z_TOLERANCE[dtype])
        if scale < 30 or dtype == torch.float64:
            np.testing.assert_allclose(marginals[index, mask[index]], expected[1], atol=MARGINAL_TOLERANCE[dtype])


@every_width
@pytest.mark.parametrize("dtype", DTYPES, ids=str)
@pytest.mark.parametrize("name", MODELS)
def test_gradients_and_rankings_through_a_block(name, dtype, rows):
    crf, potentials, mask = problem(name, rows, dtype)
    tags, factors = crf.sample(potentials, mask)[0], torch.randn(rows, dtype=dtype)

    def answers():
        dist = crf.distribution(potentials, mask)
        values = crf(potentials, tags, mask, reduction="none"), dist.entropy(), dist.topk(3)[1]
        slopes = [torch.autograd.grad(value, (potentials, crf.weight), factors) for value in values[:2]]
        return values, slopes, dist.span_log_prob(tags, [(0, 1, 4), (rows - 1, 0, 7)])

    compiled = answers()
    crf.backend = "torch"
    assert_close(compiled, answers(), rtol=0, atol=MARGINAL_TOLERANCE[dtype])


@every_width
def test_a_row_that_underflows_in_a_block_still_adds_to_the_weights_gradient(rows):
    crf = PatternCRF(PatternSet.linear_chain(LABELS), forbidden=[(0, 1)])
    potentials, tags = torch.randn(rows, 2, LABELS), torch.full((rows, 2), 2)
    potentials[-1, 0, 0] = potentials[-1, 1, 1] = 200
    with record_recomputations() as log:
        (compiled,) = torch.autograd.grad(crf(potentials, tags), crf.weight)
    assert log == [("numba-float32", (rows - 1,))]
    crf.backend = "torch"
    assert_close(compiled, torch.autograd.grad(crf(potentials, tags), crf.weight)[0], rtol=0, atol=1e-5)


def test_samples_through_a_block_follow_the_marginals():
    crf, potentials, _ = problem("holes and longer patterns", 1, torch.float32)
    frequencies = torch.nn.functional.one_hot(crf.sample(potentials, num_samples=20_000), LABELS).float().mean(0)
    assert_close(frequencies, crf.marginals(potentials), rtol=0, atol=0.02)


def test_a_chain_that_is_written_down_at_once_equals_one_that_is_built_from_its_words():
    chain = PatternSet.linear_chain(4)
    direct, built = PatternCRF(chain), PatternCRF(PatternSet(4, list(chain)[:3:-1]))
    assert PatternSet(4, chain) == chain != built.patterns
    order = [*range(4), *range(len(chain) - 1, 3, -1)]
    built.weight.data = direct.weight.data.normal_()[order]
    potentials, tags, mask = torch.randn(5, 6, len(chain)), torch.randint(4, (5, 6)), torch.rand(5, 6) < 0.6
    assert_close(direct(potentials, tags, mask), built(potentials[..., order], tags, mask))
    assert_close(direct.marginals(potentials, mask)[..., order], built.marginals(potentials[..., order], mask))


@pytest.mark.parametrize(("rows", "time"), [(19, 2000), (1, 6000)])
def test_second_derivatives_keep_their_digits_along_a_row(rows, time):
    crf = PatternCRF(PatternSet.ngrams(3, 3), forbidden=constraints.run_length(3, 0, at_least=3))
    crf.weight.data.normal_()
    potentials = (3 * torch.randn(rows, time, 3)).requires_grad_()

    def slopes(potentials):
        dist = crf.distribution(potentials)
        values = dist.entropy(), dist.label_log_marginals()[..., 1]
        return [torch.autograd.grad(value.sum(), potentials)[0].float() for value in values]

    assert_close(slopes(potentials), slopes(potentials.double()), rtol=1e-3, atol=1e-3)
