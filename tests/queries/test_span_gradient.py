"""The gradient of many spans, which is one pass over a mixture of them."""

import math
from unittest import mock

import numpy as np
import pytest
import torch
from cases import BACKENDS, DTYPES, MARGINAL_TOLERANCE, cases
from hypothesis import given
from hypothesis import strategies as st
from torch.testing import assert_close

from torch_patterncrf import PatternCRF, PatternSet, Regex
from torch_patterncrf._backends import span_passes
from torch_patterncrf._backends.compiled import launch
from torch_patterncrf._queries import span_gradient


def marginals_given(row, allowed, start, stop):
    """By enumeration, given that the span's labels are allowed. They are 0 if that is impossible."""

    def agrees(labels):
        return all(allowed[t][label] for t, label in zip(row.positions, labels, strict=True) if start <= t < stop)

    total, agreeing = row.log_prob_where(agrees), filter(agrees, row.log_probs)
    return sum(math.exp(row.log_probs[labels] - total) * row.indicator(labels) for labels in agreeing)


@pytest.mark.parametrize("backend", BACKENDS)
@given(data=st.data())
def test_it_is_that_of_the_enumeration(backend, data):
    dtype = data.draw(st.sampled_from(DTYPES))
    case = data.draw(cases(dtype, scales=(1.0, 10.0) if dtype == torch.float32 else (1.0, 30.0, 1e4)))
    crf, potentials = case.layer(backend), case.potentials.requires_grad_()
    (batch, time, columns), draw = potentials.shape, np.random.default_rng(data.draw(st.integers(0, 2**32)))
    allowed = draw.random((batch, time, case.num_labels)) < 0.7
    spans = [(int(draw.integers(batch)), *sorted(draw.integers(time + 1, size=2).tolist())) for _ in range(9)]
    factors = draw.choice([-1, 0, 0.5, 1], len(spans))
    with (
        mock.patch.object(span_gradient, "_SPANS_PER_PASS", 0),
        mock.patch.object(span_passes, "_MOST_ELEMENTS", data.draw(st.sampled_from([2**24, 1]))),
    ):
        logs = crf.distribution(potentials, case.mask).span_log_prob(torch.tensor(allowed), spans)
        found = torch.autograd.grad(logs, [potentials, *crf.parameters()], logs.new_tensor(factors))

    rows, expected = case.rows(), np.zeros((batch, time, len(case.patterns)))
    for (index, start, stop), factor in zip(spans, factors, strict=True):
        expected[index] += factor * (
            marginals_given(rows[index], allowed[index], start, stop) - rows[index].marginals()
        )
    for ours, theirs in zip(found, [expected[..., :columns], expected.sum((0, 1))], strict=False):
        np.testing.assert_allclose(ours, theirs, rtol=0, atol=MARGINAL_TOLERANCE[dtype])


def ruled_layer():
    patterns = PatternSet(30, [*PatternSet.linear_chain(30), (1, 2, 3), Regex("<1>+ <2>"), Regex("<3>{2,} $")])
    crf = PatternCRF(patterns, forbidden=[Regex("<4> <5>+ <4>")], grammar="[^<6>] .*")
    crf.weight.data.normal_()
    return crf


@pytest.mark.parametrize(
    ("dtype", "limit"),
    [(torch.float32, {}), (torch.float64, {"_MOST_RUNS": 1}), (torch.float64, {"_SPANS_PER_PASS": 40})],
)
def test_under_rules_it_is_what_a_pass_for_each_span_gives(dtype, limit, monkeypatch):
    for name, value in limit.items():
        monkeypatch.setattr(span_gradient, name, value)
    crf, potentials = ruled_layer().to(dtype), torch.randn(2, 120, 30, dtype=dtype, requires_grad=True)
    tags, spans = crf.sample(potentials)[0], [(row, start, start + 3) for row in (0, 1) for start in range(0, 120, 3)]
    found = torch.autograd.grad(crf.distribution(potentials).span_log_prob(tags, spans).sum(), [potentials, crf.weight])

    crf, rows = crf.double(), [row for row, _, _ in spans]
    sets = torch.ones(len(spans), 120, 30, dtype=torch.bool)
    for index, (row, start, stop) in enumerate(spans):
        sets[index, start:stop] = torch.nn.functional.one_hot(tags[row, start:stop], 30)
    expected = torch.autograd.grad(-crf(potentials.double()[rows], sets, reduction="sum"), [potentials, crf.weight])
    assert_close(found, expected, rtol=0, atol=MARGINAL_TOLERANCE[dtype], check_dtype=False)


def test_the_steps_that_the_kernels_take_grow_as_the_length_does(monkeypatch):
    steps, run = [], launch.Launch.run

    def counted(self, *arguments, **fields):
        steps[-1] += self.inputs.num_rows * self.inputs.time
        return run(self, *arguments, **fields)

    monkeypatch.setattr(launch.Launch, "run", counted)
    crf = PatternCRF(PatternSet.linear_chain(3))
    for time in 100, 1000:
        steps.append(0)
        spans = [(0, start, start + 2) for start in range(0, time, 2)]
        crf.distribution(torch.randn(1, time, 3)).span_log_prob(torch.randint(3, (1, time)), spans).sum().backward()
    assert steps == [300, 3000]


@pytest.mark.parametrize("backend", ["torch", "numba"])
@pytest.mark.parametrize("low", [-90, -110, -1e6, -1e9, -1e30, torch.finfo(torch.float32).min])
@pytest.mark.parametrize("positions", [[7], [6, 7]], ids=str)
def test_a_very_unlikely_span_leaves_the_gradient_of_the_others_alone(positions, low, backend):
    # Without patterns the positions are independent, and each has the gradient of a softmax.
    crf, potentials, tags = PatternCRF(PatternSet(3), backend=backend), torch.randn(1, 40, 3), torch.randint(3, (1, 40))
    potentials[0, positions, tags[0, positions]] = low
    spans = [(0, start, start + 2) for start in range(0, 40, 2)]
    crf.distribution(potentials.requires_grad_()).span_log_prob(tags, spans).sum().backward()
    assert_close(potentials.grad, torch.eye(3)[tags] - potentials.softmax(2), rtol=0, atol=1e-4)
