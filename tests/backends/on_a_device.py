"""Every query off the CPU. ``test_devices.py`` runs this in a process of its own."""

import copy

import pytest
import torch
from cases import random_patterns
from pretend import DEVICE, abilities, tally
from torch.distributions import kl_divergence
from torch.testing import assert_close

from torch_patterncrf import END, PatternCRF, PatternSet, Regex, compat
from torch_patterncrf._backends.host import host_is_cheaper
from torch_patterncrf.ctc import NgramModel, TextCRF, TokenCRF

PATTERNS = PatternSet(3, [(0, 1), (1, 1, 2), (2, END)])


def moved(*tensors):
    return [tensor.detach().to(DEVICE).requires_grad_(tensor.requires_grad) for tensor in tensors]


def test_the_option_gives_the_invariants_this_device(device):
    assert device.type == DEVICE


def everything(crf, potentials, tags, mask):
    dist, sets = crf.distribution(potentials, mask), tags[..., None] != torch.arange(3, device=tags.device)
    floats = [crf(potentials, tags, mask), crf(potentials, sets, mask, reduction="token_mean")]
    floats += [crf(potentials, tags, cost=torch.ones(3, 3).to(tags.device))]
    floats += [crf.log_partition(potentials, mask), crf.marginals(potentials, mask), dist.log_partition()]
    floats += [dist.log_prob(tags), dist.score(tags), dist.entropy(), dist.label_marginals(), dist.pattern_marginals()]
    floats += [dist.label_log_marginals().exp(), dist.span_log_prob(tags, [(0, 1, 3)]), dist.topk(2)[1]]
    floats += [kl_divergence(dist, crf.distribution(potentials / 2, mask))]
    slopes = torch.autograd.grad(sum(value.square().sum() for value in floats), (potentials, crf.weight))
    labels = [crf.decode(potentials, mask), crf.decode(potentials, mask, method="posterior"), dist.mode]
    labels += [crf.decode(potentials, mask, method="pattern_posterior")]
    return [*floats, *slopes, *labels, crf.sample(1000 * potentials, mask), dist.sample().eq(-100)]


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64, torch.bfloat16], ids=str)
@pytest.mark.parametrize("columns", [3, len(PATTERNS)])
@pytest.mark.parametrize("backend", ["auto", "numba", "torch", "ring"])
def test_every_query(backend, columns, dtype, monkeypatch):
    monkeypatch.setitem(abilities, "float64", dtype == torch.float64 or backend == "ring")
    crf = PatternCRF(PATTERNS, forbidden=[(2, 2, 2)], backend=backend, dtype=dtype)
    crf.weight.data.normal_()
    mask = torch.tensor([[1, 1, 1, 1, 1], [1, 0, 1, 1, 0]])
    inputs = torch.randn(2, 5, columns, dtype=dtype, requires_grad=True), torch.randint(2, (2, 5)), mask
    actual = everything(copy.deepcopy(crf).to(DEVICE), *moved(*inputs))
    assert {value.device.type for value in actual} == {DEVICE}
    tolerance = {"rtol": 0.02, "atol": 0.02} if dtype == torch.bfloat16 else {"rtol": 1e-4, "atol": 1e-4}
    assert_close([value.cpu() for value in actual], everything(crf, *inputs), **tolerance)


def every_token_member(crf, potentials, tokens, mask):
    floats = [crf(potentials, tokens, mask, reduction="token_mean"), crf.log_prob(potentials, tokens, mask)]
    floats += [crf.log_partition(potentials, mask), crf.marginals(potentials, mask)]
    slopes = torch.autograd.grad(sum(value.square().sum() for value in floats), (potentials, crf.weight))
    calls = crf.align(potentials, tokens, mask) + crf.decode(potentials, mask, method="pattern_posterior")
    return [*floats, *slopes, crf.sample(1000 * potentials, mask)], [vars(call) for call in calls]


@pytest.mark.parametrize("wide", [False, True])
@pytest.mark.parametrize("backend", ["auto", "torch"])
def test_a_token_crf_needs_no_float64(backend, wide, monkeypatch):
    monkeypatch.setitem(abilities, "float64", False)
    crf = TokenCRF(PATTERNS, forbidden=[(2, 2, 2)], backend=backend)
    crf.weight.data.normal_()
    mask, tokens = torch.tensor([[1, 1, 1, 1, 1], [1, 0, 1, 1, 0]]), torch.tensor([[1, 1, 2], [0, 1, -100]])
    inputs = torch.randn(2, 5, crf.num_columns if wide else 4, requires_grad=True), tokens, mask
    tensors, calls = every_token_member(copy.deepcopy(crf).to(DEVICE), *moved(*inputs))
    assert {value.device.type for value in tensors} == {DEVICE}
    assert_close(([value.cpu() for value in tensors], calls), every_token_member(crf, *inputs), rtol=1e-4, atol=1e-4)


CALLS = {
    "loss": lambda crf, x, tags, mask: crf(x, tags, mask).backward(),
    "partial": lambda crf, x, tags, mask: crf(x, tags[..., None].expand_as(x) < 99, mask).backward(),
    "decode": lambda crf, x, tags, mask: crf.decode(x, mask),
    "posterior": lambda crf, x, tags, mask: crf.decode(x, mask, method="posterior"),
}


def cost_of(call, crf, time):
    inputs = moved(
        torch.randn(8, time, 17, requires_grad=True), torch.randint(2, 17, (8, time)), torch.ones(8, time).long()
    )
    crf.zero_grad()
    tally.clear()
    call(crf, *inputs)
    return tally["launches"], tally["waits"]


@pytest.mark.parametrize("call", CALLS)
def test_the_host_route_costs_few_launches_and_two_waits_at_any_length(call):
    crf = PatternCRF(random_patterns(17, 500), forbidden=[Regex("0 1+ 0")]).to(DEVICE)
    launches, waits = cost_of(CALLS[call], crf, 16)
    assert 0 < launches <= 30 and 0 < waits <= 2
    assert cost_of(CALLS[call], crf, 300) == (launches, waits)


@pytest.mark.parametrize(
    "call", [lambda crf, *inputs: crf(*inputs).backward(), lambda crf, x, _, mask: crf.decode(x, mask)]
)
def test_so_does_the_drop_in(call):
    launches, waits = cost_of(call, compat.CRF(17, batch_first=True).to(DEVICE), 50)
    assert launches <= 30 and waits <= 2


def test_the_torch_backend_stays_on_the_device():
    crf = PatternCRF(random_patterns(17, 50), backend="torch").to(DEVICE)
    (short, waits), (long, same_waits) = (cost_of(CALLS["loss"], crf, time) for time in (32, 64))
    assert long > short + 32 and waits == same_waits


def test_the_rule_keeps_large_work_on_the_device():
    chain, mined, dense = (
        PatternCRF(p)._crf_model
        for p in (PatternSet.linear_chain(17), random_patterns(17, 2000), PatternSet.linear_chain(500))
    )
    assert host_is_cheaper(chain, 32, 17) and host_is_cheaper(mined, 32, 17)
    assert not any(host_is_cheaper(*call) for call in [(chain, 100_000, 17), (mined, 256, 2017), (dense, 32, 500)])


def test_kl_between_a_distribution_on_the_host_and_one_on_the_device():
    potentials = torch.randn(2, 4, 3)
    first, second = (PatternCRF(PATTERNS, backend=backend).to(DEVICE) for backend in ("auto", "torch"))
    expected = kl_divergence(*(PatternCRF(PATTERNS).distribution(x) for x in (potentials, -potentials)))
    for one, other in (first, second), (second, first):
        actual = kl_divergence(one.distribution(potentials.to(DEVICE)), other.distribution(-potentials.to(DEVICE)))
        assert actual.device.type == DEVICE
        assert_close(actual.cpu(), expected)


def test_a_generator_of_the_device_seeds_the_host(monkeypatch):
    class OnDevice:
        device = torch.device(DEVICE)

    seeds = iter([1, 1, 2])
    monkeypatch.setattr(torch, "randint", lambda *_, generator, device: torch.tensor(next(seeds)).to(device))
    crf, potentials = PatternCRF(PATTERNS).to(DEVICE), torch.zeros(2, 30, 3).to(DEVICE)
    first, again, other = (crf.sample(potentials, generator=OnDevice()).cpu() for _ in range(3))
    assert torch.equal(first, again) and not torch.equal(first, other)


def test_autocast_changes_nothing():
    crf, inputs = (
        PatternCRF(PatternSet.linear_chain(17)).to(DEVICE),
        moved(torch.randn(2, 9, 17), torch.randint(17, (2, 9))),
    )
    expected = torch.autograd.grad(crf(*inputs), crf.weight)[0].cpu()
    with torch.autocast("cpu"):
        assert_close(torch.autograd.grad(crf(*inputs), crf.weight)[0].cpu(), expected)


def test_errors_name_the_devices():
    crf, potentials, tags = PatternCRF(PATTERNS).to(DEVICE), torch.zeros(1, 2, 3).to(DEVICE), torch.zeros(1, 2).long()
    with pytest.raises(ValueError, match=f"mask is on cpu; expected {DEVICE}"):
        crf.decode(potentials, tags)
    with pytest.raises(ValueError, match="tag 7 at row 0"):
        crf(potentials, (tags + 7).to(DEVICE))


@pytest.mark.parametrize("float64", [False, True])
@pytest.mark.parametrize("backend", ["auto", "torch"])
def test_a_reader_and_its_replica(backend, float64, monkeypatch):
    def answers(reader, logits, tokens, mask):
        floats = [reader(logits, tokens, mask), reader(logits, ["a b", "b"], mask), reader.log_fit(logits, mask).sum()]
        slopes = torch.autograd.grad(sum(floats), (logits, reader.weight))
        rows = [
            reader.decode(logits, mask),
            *reader.transcribe(logits, mask, n=3),
            reader.align(logits, ["a", "b"], mask),
        ]
        return [value.cpu() for value in (*floats, *slopes)], [[one.text for one in row] for row in rows]

    monkeypatch.setitem(abilities, "float64", float64)
    words = {"lm": NgramModel.from_text(["a b"], 2), "hotwords": ["b"], "patterns": {"ab": 1.0}}
    reader = TextCRF(["", *"ab "], **words, backend=backend)
    inputs = torch.randn(2, 6, 4, requires_grad=True), torch.tensor([[1, 2], [2, -100]]), torch.ones(2, 6).triu()
    expected = answers(reader, *inputs)
    # These are the two steps of torch.nn.parallel.replicate.
    replica = reader._replicate_for_data_parallel()
    replica.weight = reader.weight.to(DEVICE)
    for actual in answers(copy.deepcopy(reader).to(DEVICE), *moved(*inputs)), answers(replica, *moved(*inputs)):
        assert_close(actual[0], expected[0])
        assert actual[1] == expected[1]
