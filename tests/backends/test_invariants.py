"""What every backend must get right in both dtypes, against plain enumeration.

The layer and its inputs are on the device that ``--device`` names. Cases are drawn and results compared on the CPU.
"""

import math

import numpy as np
import pytest
import torch
from cases import BACKENDS, DTYPES, LOG_Z_TOLERANCE, MARGINAL_TOLERANCE, assert_frequencies, assert_log_close, cases
from hypothesis import assume, given
from hypothesis import strategies as st

pytestmark = pytest.mark.parametrize("dtype", DTYPES, ids=str)


@pytest.fixture(params=[*BACKENDS, "torch without its shortcut for small sets"])
def backend(request, monkeypatch):
    if request.param not in BACKENDS:
        monkeypatch.setattr("torch_patterncrf._backends.tensor.dense._MAX_OVERHEAD", 0)
    return request.param.split()[0]


@pytest.fixture(autouse=True)
def float64_only_where_it_exists(backend, dtype, device, monkeypatch):
    """Apple's GPUs have no float64, in which the ring backend always computes.

    The imitated device refuses it in just the tests that such a GPU runs, and so shows that they do without it.
    """
    needed = dtype == torch.float64 or backend == "ring"
    if needed and device.type == "mps":
        pytest.skip("mps has no float64")
    if device.type == "pretend":
        monkeypatch.setattr("pretend.abilities", {"float64": needed})


def fetched(result, device):
    """A result on the CPU, which must have been on the device of the inputs."""
    assert result.device.type == device.type
    return result.detach().cpu()


def generator_for(device):
    """A seeded generator on the device. torch can make none for the imitated one, which draws from the global one."""
    torch.manual_seed(0)
    return None if device.type == "pretend" else torch.Generator(device).manual_seed(0)


def assert_marginals(case, row, actual):
    """Exactly 0 where nothing is possible, and close wherever the contract promises it."""
    actual, columns = actual.double().numpy(), actual.shape[-1]
    assert np.isfinite(actual).all()
    assert not actual[~row.support()[:, :columns]].any()
    if case.potentials.dtype == torch.float64 or case.scale <= 30:
        tolerance = MARGINAL_TOLERANCE[case.potentials.dtype]
        np.testing.assert_allclose(actual, row.marginals()[:, :columns], rtol=0, atol=tolerance)


def cancels(case, row):
    """Whether log Z is much smaller than the scores, which docs/reference/layer.md excepts from float32's bound."""
    return bool(row.positions) and max(1, abs(row.log_z)) < case.scale / 10


@given(data=st.data())
def test_log_partition_and_its_gradient(backend, dtype, device, data):
    case = data.draw(cases(dtype))
    crf, (potentials, mask), rows = case.layer(backend, device), case.inputs(device), case.rows()
    # The torch backend adds the scores up in their own dtype. test_accuracy.py has such a row.
    assume(backend != "torch" or dtype == torch.float64 or not any(cancels(case, row) for row in rows))
    log_z = crf.log_partition(potentials.requires_grad_(), mask)
    log_z.sum().backward()
    assert log_z.dtype == dtype
    for row, value, gradient in zip(rows, fetched(log_z, device), fetched(potentials.grad, device), strict=True):
        assert_log_close(value, row.log_z, LOG_Z_TOLERANCE[dtype])
        assert_marginals(case, row, gradient)
    if crf.weight is not None and case.scale <= 30:
        counts = sum(row.marginals().sum(0) for row in rows)
        np.testing.assert_allclose(fetched(crf.weight.grad, device), counts, rtol=0, atol=MARGINAL_TOLERANCE[dtype])


@given(data=st.data())
def test_marginals(backend, dtype, device, data):
    case = data.draw(cases(dtype))
    crf, inputs = case.layer(backend, device), case.inputs(device)
    dist = crf.distribution(*inputs)
    results = crf.marginals(*inputs), dist.pattern_marginals(), dist.label_marginals()
    assert [result.shape[2] for result in results] == [case.potentials.shape[2], len(crf.patterns), case.num_labels]
    for index, row in enumerate(case.rows()):
        for result in results:
            assert result.dtype == dtype
            assert_marginals(case, row, fetched(result, device)[index])


@given(data=st.data())
def test_decode_finds_a_best_labelling(backend, dtype, device, data):
    case = data.draw(cases(dtype))
    crf, inputs, rows = case.layer(backend, device), case.inputs(device), case.rows()
    if infeasible := [index for index, row in enumerate(rows) if not row.feasible]:
        for query in crf.decode, crf.sample:
            with pytest.raises(ValueError, match=f"row {infeasible[0]}: it has no feasible labelling"):
                query(*inputs)
        return
    decoded = fetched(crf.decode(*inputs), device)
    assert decoded.dtype == torch.int64
    assert torch.equal(decoded, fetched(crf.distribution(*inputs).mode, device))
    for row, tags in zip(rows, decoded, strict=True):
        assert (tags != -100).nonzero()[:, 0].tolist() == row.positions
        assert_log_close(row.scores[row.labels_of(tags)], row.best, LOG_Z_TOLERANCE[dtype])


@given(data=st.data())
def test_sample_frequencies(backend, dtype, device, data):
    case = data.draw(cases(dtype))
    rows = case.rows()
    assume(all(row.feasible for row in rows))
    crf = case.layer(backend, device)
    samples = fetched(crf.sample(*case.inputs(device), num_samples=2000, generator=generator_for(device)), device)
    assert samples.shape == (2000, *case.potentials.shape[:2])
    for index, row in enumerate(rows):
        assert (samples[:, index] != -100).sum(0).tolist() == [2000 * (t in row.positions) for t in range(row.time)]
        assert_frequencies(row, samples[:, index])


@given(data=st.data())
def test_loss_and_its_gradient(backend, dtype, device, data):
    case = data.draw(cases(dtype, scales=(1.0, 30.0)))
    crf, (potentials, mask), rows = case.layer(backend, device), case.inputs(device), case.rows()
    assume(all(row.feasible for row in rows))
    gold = [data.draw(st.sampled_from(list(row.log_probs))) for row in rows]
    tags = torch.full(potentials.shape[:2], -100)
    for index, (row, labels) in enumerate(zip(rows, gold, strict=True)):
        tags[index, row.positions] = torch.tensor(labels, dtype=torch.int64)
    by_mask = case.mask is not None and data.draw(st.booleans())
    arguments = (tags.masked_fill(~case.mask, 99).to(device), mask) if by_mask else (tags.to(device),)
    losses = crf(potentials.requires_grad_(), *arguments, reduction="none")
    factors = torch.tensor([1.0, -0.5, 0.25], dtype=dtype)[: len(rows)]
    losses.backward(factors.to(device))
    losses, gradients = fetched(losses, device).tolist(), fetched(potentials.grad, device)

    counts = 0
    for row, labels, loss, factor, gradient in zip(rows, gold, losses, factors, gradients, strict=True):
        scale = max(1, abs(row.log_z), abs(row.scores[labels]))
        assert loss >= 0
        assert math.isclose(loss, -row.log_probs[labels], abs_tol=LOG_Z_TOLERANCE[dtype] * scale)
        expected = float(factor) * (row.marginals() - row.indicator(labels))
        np.testing.assert_allclose(gradient, expected[:, : gradient.shape[1]], rtol=0, atol=MARGINAL_TOLERANCE[dtype])
        counts += expected.sum(0)
    if crf.weight is not None:
        np.testing.assert_allclose(fetched(crf.weight.grad, device), counts, rtol=0, atol=MARGINAL_TOLERANCE[dtype])
