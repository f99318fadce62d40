"""The kernels in extended and in dual numbers, on the work that they are for."""

import math

import pytest
import torch
from cases import MARGINAL_TOLERANCE
from oracle import Row
from torch.nn.functional import ctc_loss
from torch.testing import assert_close

from torch_patterncrf import PatternCRF, PatternSet, diagnostics
from torch_patterncrf._backends.compiled import launch
from torch_patterncrf.ctc import TextCRF


@pytest.mark.parametrize("rows", [1, 3])
def test_a_long_alignment_has_the_value_and_the_gradient_of_ctc_loss(rows):
    tokens, logits = torch.randint(1, 6, (400,)), torch.randn(rows, 1600, 6, dtype=torch.float64)
    logits[..., 0] += 12  # Each token costs that much, so the states of one step differ by thousands in score.
    logits.requires_grad_()
    reader = TextCRF(["", *"abcde"], grammar="".join(" abcde"[token] for token in tokens))
    with diagnostics.record_recomputations() as redone:
        found = reader.log_fit(logits)
    assert redone[-1].source == "numba-float64"
    logs = logits.log_softmax(2).transpose(0, 1)
    expected = -ctc_loss(logs, tokens.expand(rows, -1), [1600] * rows, [400] * rows, reduction="none")
    assert_close(found, expected, rtol=1e-9, atol=0)
    assert_close(*(torch.autograd.grad(value.sum(), logits) for value in (found, expected)), rtol=0, atol=1e-7)


@pytest.mark.parametrize("low", [-800.0, -1e9, -1e17, -1e30, -1e300, torch.finfo(torch.float64).min])
@pytest.mark.parametrize("as_weight", [False, True])
def test_extended_numbers_hold_any_finite_score(low, as_weight):
    # Every labelling but a forbidden one reads the low score once.
    patterns = [(0,), (1,), (0, 1), (1, 0), (1, 1)]
    crf = PatternCRF(PatternSet(2, patterns), forbidden=[(0, 0)], backend="numba", dtype=torch.float64)
    potentials = torch.zeros(1, 2, 2, dtype=torch.float64)
    if as_weight:
        crf = PatternCRF(PatternSet(2, [*patterns, (0, 0)]), backend="numba", dtype=torch.float64)
        crf.weight.data[2:5], potentials[0, 0, 0] = low, -math.inf
        patterns.append((0, 0))
    else:
        crf.weight.data[4], potentials[0, :, 1] = -math.inf, low
    row = Row(2, patterns, potentials[0], crf.weight.tolist(), forbidden=[(0, 0)])
    assert crf.log_partition(potentials).item() == pytest.approx(row.log_z, rel=1e-9)
    marginals = crf.marginals(potentials)
    assert marginals.min() >= 0 and marginals.max() <= 1
    if low >= -1e9:  # Past that, a score has no digits left for the difference between two labellings.
        assert_close(marginals[0], torch.tensor(row.marginals()[:, :2]), rtol=0, atol=1e-7)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize(("labels", "rows"), [(23, 2), (24, 2), (33, 7), (71, 17), (72, 17)])
def test_the_gradient_of_the_entropy_of_a_chain(labels, rows, dtype):
    crf = PatternCRF(PatternSet.linear_chain(labels), dtype=dtype)
    crf.weight.data.normal_()[labels + 1] = -math.inf
    potentials, factors = torch.randn(rows, 3, labels, dtype=dtype, requires_grad=True), torch.randn(rows, dtype=dtype)
    found = crf.distribution(potentials).entropy()

    singles, pairs, starts, ends = crf.weight.double().clamp(min=-1e4).split([labels, labels**2, labels, labels])
    first, second, third = (potentials + singles).unbind(1)
    pairs = pairs.view(labels, labels)
    left, right = (first + starts)[:, :, None] + pairs + second[:, None], pairs + (third + ends)[:, None]
    logs = (left[..., None] + right[:, None]).flatten(1).log_softmax(1)
    expected = -(logs.exp() * logs).sum(1)
    both = [(h, *torch.autograd.grad((h * factors).sum(), [potentials, crf.weight])) for h in (found, expected)]
    assert_close(*both, rtol=0, atol=MARGINAL_TOLERANCE[dtype], check_dtype=False)


@pytest.mark.parametrize(
    ("factors", "others", "jobs"),
    [([1, -0.3, 7, 2], 0, 1), ([1, 0, 1e-5, 0], 0, 2), ([1, 1e-7, 1, 1], 0, 2), ([1, 2, 3, 4], 2, 3), ([0] * 4, 0, 1)],
)
def test_rows_share_a_job_if_their_directions_of_the_weights_are_multiples(factors, others, jobs, monkeypatch):
    crf, runs, run = PatternCRF(PatternSet.linear_chain(3)), [], launch.Launch.run
    monkeypatch.setattr(launch.Launch, "run", lambda *given, **fields: runs.append(1) or run(*given, **fields))
    potentials, by_position = torch.randn(2, 4, 5, 3)
    weight, by_row = torch.randn(18), torch.tensor(factors)[:, None] * torch.randn(18)
    by_row[:others] = torch.randn(others, 18)
    found = torch.ops.torch_patterncrf.curvature(crf._crf_model.spec, potentials, weight, None, by_position, by_row)
    assert len(runs) == jobs

    def log_z(emissions, weights):
        singles, pairs, starts, ends = weights.split([3, 9, 3, 3])
        message = starts + singles + emissions[0]
        for step in emissions[1:]:
            message = (message[:, None] + pairs.view(3, 3)).logsumexp(0) + singles + step
        return (message + ends).logsumexp(0)

    for row in range(4):
        expected = torch.autograd.functional.hvp(log_z, (potentials[row], weight), (by_position[row], by_row[row]))[1]
        assert_close((found[0][row], found[1][row]), expected, rtol=0, atol=1e-4)
