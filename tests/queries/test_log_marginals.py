"""Log-marginals against enumeration, where marginals underflow and where labels are impossible."""

import math

import numpy as np
import pytest
import torch
from cases import BACKENDS, DTYPES, LOG_Z_TOLERANCE, MARGINAL_TOLERANCE, cases
from hypothesis import given
from hypothesis import strategies as st
from torch.testing import assert_close

from torch_patterncrf import PatternCRF, PatternSet, constraints


@pytest.mark.parametrize("backend", ["numba", "torch"])
@pytest.mark.parametrize("dtype", DTYPES, ids=str)
@given(data=st.data())
def test_values_and_gradients(backend, dtype, data):
    case = data.draw(cases(dtype, scales=(1.0, 30.0, 1e4) if dtype == torch.float64 else (1.0, 30.0)))
    crf, potentials = case.layer(backend), case.potentials.clone().requires_grad_()
    logs = crf.distribution(potentials, case.mask).label_log_marginals()
    upstream = torch.randn_like(logs)
    logs.backward(upstream.masked_fill(logs == -math.inf, math.nan))
    counts = 0
    for row, actual, factors, gradient in zip(
        case.rows(), logs.detach(), upstream.numpy(), potentials.grad, strict=True
    ):
        expected, slope, mean = (
            np.full(actual.shape, -math.inf),
            np.zeros((row.time, row.num_patterns)),
            row.marginals(),
        )
        for step, position in enumerate(row.positions):
            for label in range(case.num_labels):
                holding = {labels: value for labels, value in row.log_probs.items() if labels[step] == label}
                expected[position, label] = total = row.log_prob_where(holding.__contains__)
                for labels, value in holding.items():
                    slope += factors[position, label] * math.exp(value - total) * (row.indicator(labels) - mean)
        np.testing.assert_allclose(actual, expected, rtol=LOG_Z_TOLERANCE[dtype], atol=MARGINAL_TOLERANCE[dtype])
        np.testing.assert_allclose(gradient, slope[:, : gradient.shape[1]], atol=5 * MARGINAL_TOLERANCE[dtype])
        counts += slope.sum(0)
    if crf.weight is not None:
        np.testing.assert_allclose(crf.weight.grad, counts, atol=10 * MARGINAL_TOLERANCE[dtype])


@pytest.mark.parametrize("backend", ["numba", "torch"])
@pytest.mark.parametrize("score", [-60.0, -200.0, -5000.0])
def test_a_weighted_loss_on_a_label_that_underflows(backend, score):
    labels = ["O", "B", "I"]
    crf = PatternCRF(PatternSet.linear_chain(labels), forbidden=constraints.tagging_scheme(labels), backend=backend)
    emissions = torch.tensor([[[0.0, score, 0.0], [0.0, 0.0, 0.0]]], requires_grad=True)
    logs = crf.distribution(emissions).label_log_marginals()[0]
    # O O and O B against B O, B B and B I, which alone holds an I.
    assert_close(
        logs, torch.tensor([[0, score + math.log(1.5), -math.inf], [-math.log(2)] * 2 + [score - math.log(2)]])
    )
    torch.nn.functional.nll_loss(logs, torch.tensor([1, 2]), torch.tensor([1.0, 1.0, 3.0])).backward()
    assert_close(emissions.grad[0], torch.tensor([[1, -1, 0], [5 / 12, 5 / 12, -5 / 6]]), rtol=0, atol=1e-3)


@pytest.mark.parametrize("backend", BACKENDS)
def test_nan_spoils_only_its_row(backend):
    crf, potentials = PatternCRF(PatternSet.ngrams(3, 2), backend=backend), torch.randn(2, 4, 3)
    mask = torch.tensor([[1, 1, 0, 1]] * 2)
    potentials[1, 1, 0] = math.nan
    logs = crf.distribution(potentials, mask).label_log_marginals()
    assert logs[1, [0, 1, 3]].isnan().all() and (logs[:, 2] == -math.inf).all()
    assert_close(logs[0].exp(), crf.marginals(potentials, mask)[0])
