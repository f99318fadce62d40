"""The layer as an ``nn.Module``: moving, copying, storing, threads and processes."""

import copy
import io
import pickle

import pytest
import safetensors.torch
import torch
from cases import BACKENDS
from torch.testing import assert_close
from torch.utils.checkpoint import checkpoint

from torch_patterncrf import END, START, PatternCRF, PatternSet

LONGER = ["ab", "abc", (START, "b"), ("c", END)]
PATTERNS = PatternSet("abc", LONGER)
every_backend = pytest.mark.parametrize("backend", BACKENDS)


def trained(backend="auto", patterns=PATTERNS):
    crf = PatternCRF(patterns, forbidden=[patterns.labels[:1] * 3], backend=backend)
    crf.weight.data.normal_()
    return crf


def test_parameters():
    crf = PatternCRF(PATTERNS, dtype=torch.float64)
    assert [name for name, _ in crf.named_parameters()] == ["weight"]
    assert_close(crf.weight.data, torch.zeros(7, dtype=torch.float64))
    assert not list(crf.buffers())
    assert PatternCRF(PATTERNS, learn_weights=False).weight is None
    assert "num_labels=3, num_patterns=7" in repr(crf)


def test_strongest_patterns():
    crf = PatternCRF(PATTERNS)
    crf.weight.data[3:] = torch.tensor([1, -3, 2, 0.5])
    assert crf.strongest_patterns(2) == [(("a", "b", "c"), -3), ((START, "b"), 2)]
    assert len(crf.strongest_patterns(100)) == 7
    with pytest.raises(ValueError, match="learn_weights=False"):
        PatternCRF(PATTERNS, learn_weights=False).strongest_patterns()


@every_backend
def test_copies_and_moves_give_the_same_answers(backend):
    crf, potentials = trained(backend), torch.randn(2, 6, 7)
    expected = crf.marginals(potentials)
    with torch.device("meta"):
        lazy = PatternCRF(PATTERNS, forbidden=["aaa"], backend=backend)
    lazy.to_empty(device="cpu").reset_parameters()
    assert not lazy.weight.any()
    lazy.load_state_dict(crf.state_dict())
    for other in copy.deepcopy(crf), pickle.loads(pickle.dumps(crf)), lazy:
        assert other.weight is not crf.weight
        assert torch.equal(other.marginals(potentials), expected)
    assert_close(crf.double().marginals(potentials.double()).float(), expected)
    assert crf.to("meta").weight.is_meta


def test_state_dict_through_safetensors_weights_only_casting_and_averaging():
    crf, stream = trained(), io.BytesIO()
    torch.save(crf.bfloat16().float().state_dict(), stream)
    states = [
        torch.load(io.BytesIO(stream.getvalue()), weights_only=True),
        safetensors.torch.load(safetensors.torch.save(crf.state_dict())),
        {name: value.bfloat16() for name, value in crf.state_dict().items()},
        {name: (value + value) / 2 for name, value in crf.state_dict().items()},
        {name: sum([0.1 * value] * 10) for name, value in crf.state_dict().items()},
    ]
    for state in states:
        unconstrained = PatternCRF(PATTERNS)
        unconstrained.load_state_dict(state)
        assert_close(unconstrained.weight, crf.weight)


def test_a_state_dict_of_format_1_loads():
    fingerprint = "010300000007000000fa1844c2988ad15afa1844c2988ad15ad21961f6437abf41fae7ed7dfcf65917"
    crf = PatternCRF(PATTERNS)
    crf.load_state_dict({"weight": torch.arange(7.0), "_extra_state": torch.tensor(list(bytes.fromhex(fingerprint)))})
    assert crf.weight.tolist() == list(range(7))


@pytest.mark.parametrize("strict", [True, False])
@pytest.mark.parametrize(
    ("patterns", "cause"),
    [
        (PatternSet("abcd", LONGER[:3]), "3 labels, and this layer has 4"),
        (PatternSet("abc", LONGER[:3]), "7 patterns, and this layer has 6"),
        (PatternSet(3, [(0, 1), (0, 1, 2), (START, 1), (2, END)]), "other label names"),
        (PatternSet("bac", LONGER), "same labels in another order"),
        (PatternSet("abc", ["ba", *LONGER[1:]]), "with other patterns"),
        (PatternSet("abc", LONGER[::-1]), "same patterns in another order"),
    ],
)
def test_a_state_dict_of_another_set_is_refused_with_the_cause(strict, patterns, cause):
    model = torch.nn.Sequential(PatternCRF(patterns))
    with pytest.raises(RuntimeError, match=cause):
        model.load_state_dict(torch.nn.Sequential(trained()).state_dict(), strict=strict)
    assert not model[0].weight.any()


def test_a_later_format_is_refused():
    state = trained().state_dict()
    state["_extra_state"][0] = 2
    with pytest.raises(RuntimeError, match=r"expected format 1 .* got format 2"):
        trained().load_state_dict(state)


@every_backend
def test_backward_twice_and_under_activation_checkpointing(backend):
    crf, potentials, tags = trained(backend), torch.randn(2, 5, 7, requires_grad=True), torch.randint(1, 3, (2, 5))
    loss = crf(potentials, tags)
    losses = loss, loss, checkpoint(crf, potentials, tags, use_reentrant=False)
    results = [torch.autograd.grad(value, (potentials, crf.weight), retain_graph=True) for value in losses]
    assert_close(results[1:], results[:1] * 2, rtol=0, atol=0)


def test_a_large_gradient_is_scaled_in_place_only_when_nothing_else_needs_it():
    crf, potentials = trained(), torch.randn(40, 1000, 7, requires_grad=True)
    marginals, dist = crf.marginals(potentials).detach(), crf.distribution(potentials)
    log_z, factors = crf.log_partition(potentials), torch.rand(2, 40)
    expected = marginals * factors[..., None, None]
    assert_close(torch.autograd.grad(log_z, potentials, factors[0], retain_graph=True)[0], expected[0])
    assert_close(torch.autograd.grad(log_z, potentials, factors[1])[0], expected[1])
    assert_close(
        torch.autograd.grad(crf.log_partition(potentials), potentials, factors, is_grads_batched=True)[0], expected
    )
    for index in range(2):
        assert_close(torch.autograd.grad(dist.log_partition(), potentials, factors[index])[0], expected[index])


@every_backend
def test_sampling_follows_its_seed(backend):
    crf, potentials = trained(backend), torch.randn(1, 30, 3).expand(2, -1, -1)
    state = torch.get_rng_state()
    first, again, other = (crf.sample(potentials, generator=torch.Generator().manual_seed(n)) for n in (1, 1, 2))
    assert torch.equal(torch.get_rng_state(), state)
    assert torch.equal(first, again)
    assert not torch.equal(first, other)
    assert not torch.equal(first[:, 0], first[:, 1])
    unseeded = crf.sample(potentials)
    assert not torch.equal(crf.sample(potentials), unseeded)
    torch.set_rng_state(state)
    assert torch.equal(crf.sample(potentials), unseeded)
