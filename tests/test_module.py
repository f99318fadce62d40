"""The layer as an ``nn.Module``: moving, copying, storing, threads and processes."""

import copy
import io
import os
import pickle
import shutil
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest
import safetensors.torch
import torch
from cases import BACKENDS, random_patterns
from torch.testing import assert_close
from torch.utils.checkpoint import checkpoint

import torch_patterncrf
from torch_patterncrf import END, START, PatternCRF, PatternSet

LONGER = ["ab", "abc", (START, "b"), ("c", END)]
PATTERNS = PatternSet("abc", LONGER)
every_backend = pytest.mark.parametrize("backend", BACKENDS)


def trained(backend="auto", patterns=PATTERNS):
    crf = PatternCRF(patterns, forbidden=[patterns.labels[:1] * 3], backend=backend)
    crf.weight.data.normal_()
    return crf


def run(script, **options):
    result = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, **options)
    assert result.returncode == 0, result.stderr
    return result.stdout.strip()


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


@pytest.fixture
def two_threads():
    before = torch.get_num_threads()
    torch.set_num_threads(2)
    yield
    torch.set_num_threads(before)


@every_backend
@pytest.mark.usefixtures("two_threads")
def test_concurrent_calls(backend):
    crf, batches = trained(backend, random_patterns(5, 300)), torch.randn(8, 40, 20, 5)

    def answer(potentials):
        return crf.marginals(potentials).detach(), crf.decode(potentials)

    with ThreadPoolExecutor(4) as pool:
        assert_close(list(pool.map(answer, batches)), list(map(answer, batches)))


def test_the_number_of_threads_changes_no_answer(two_threads):
    crf, potentials = trained(patterns=random_patterns(5, 300)), torch.randn(70, 60, 5)
    results = []
    for threads in 2, 1:
        torch.set_num_threads(threads)
        samples = crf.sample(potentials, generator=torch.Generator().manual_seed(0))
        results.append((crf.marginals(potentials), crf.decode(potentials), samples))
    assert_close(*results, rtol=0, atol=0)


@pytest.mark.skipif(not hasattr(os, "fork"), reason="needs fork")
@pytest.mark.usefixtures("two_threads")
def test_use_in_forked_data_loader_workers():
    crf, batches = trained(patterns=random_patterns(5, 300)), list(torch.randn(4, 70, 60, 5))
    expected = [crf.decode(batch) for batch in batches]
    loader = torch.utils.data.DataLoader(
        batches,
        batch_size=None,
        num_workers=2,
        collate_fn=crf.decode,
        worker_init_fn=lambda _: torch.set_num_threads(2),
        multiprocessing_context="fork",
        timeout=120,
    )
    assert_close(list(loader), expected)


def test_kernels_leave_denormals_as_they_found_them():
    trained().marginals(torch.randn(1, 4, 3))
    assert (torch.tensor(1e-38) / 16).item() > 0


DECODE = """
import sys, warnings, torch, torch_patterncrf as library
assert not {"numba", "lightning", "matplotlib", "torch._dynamo"} & {name for name in sys.modules if sys.modules[name]}
crf = library.PatternCRF(library.PatternSet(2))
with warnings.catch_warnings(record=True) as caught:
    warnings.simplefilter("always")
    print([crf.decode(torch.eye(2)[None]).tolist() for _ in range(2)][1], [str(w.message)[:24] for w in caught])
"""


def test_without_numba_auto_warns_once_and_uses_torch():
    assert run("import sys; sys.modules['numba'] = None" + DECODE) == "[[0, 1]] ['numba cannot be imported']"


def test_an_install_where_no_cache_can_be_written(tmp_path):
    package = tmp_path / "torch_patterncrf"
    shutil.copytree(Path(torch_patterncrf.__file__).parent, package, ignore=shutil.ignore_patterns("__pycache__"))
    # Files where the cache folders would go stop root too, which permissions do not.
    blocked = package / "backends" / "compiled" / "__pycache__"
    blocked.touch()
    environment = {name: value for name, value in os.environ.items() if name != "NUMBA_CACHE_DIR"}
    environment |= {"HOME": str(blocked), "XDG_CACHE_HOME": str(blocked), "PYTHONPATH": str(tmp_path)}
    script = DECODE + f"assert library.__file__.startswith({str(tmp_path)!r})"
    assert run(script, cwd=tmp_path, env=environment) == "[[0, 1]] []"
    assert not list(tmp_path.rglob("*.nbi"))
