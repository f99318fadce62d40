"""torch.compile, torch.export, and tensors without data."""

import subprocess
import sys

import pytest
import torch
from cases import BACKENDS
from torch._dynamo.testing import CompileCounterWithBackend
from torch._subclasses.fake_tensor import FakeTensorMode
from torch.distributions import kl_divergence
from torch.testing import assert_close
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

from torch_patterncrf import END, START, PatternCRF, PatternSet, compat

PATTERNS = PatternSet("abc", ["ab", "abc", "cc", (START, "b"), ("c", END)])


def layer(backend="auto", **options):
    crf = PatternCRF(PATTERNS, forbidden=[(START, *"bbbbbb", END)], backend=backend, **options)
    torch.nn.init.normal_(crf.weight)
    return crf


def inputs(batch, time, columns=3):
    mask = torch.rand(batch, time) < 0.8
    return torch.randn(batch, time, columns, requires_grad=True), torch.randint(3, (batch, time)), mask


def everything(crf, potentials, tags, mask):
    dist = crf.distribution(potentials, mask)
    sets = (tags[..., None] != torch.arange(3, device=tags.device)) | mask[..., None]
    return [
        crf(potentials, tags, mask, reduction="token_mean"),
        crf(potentials, tags, cost=torch.ones(3, 3, device=tags.device)),
        crf(potentials, sets),
        crf.log_partition(potentials, mask),
        crf.marginals(potentials, mask),
        dist.log_prob(tags),
        dist.entropy(),
        dist.label_log_marginals().exp(),
        kl_divergence(dist, crf.distribution(potentials / 2, mask)),
        dist.span_log_prob(tags, tags.new_ones(1, 3) + torch.arange(3, device=tags.device) // 2),
        dist.topk(2)[1][0],
        crf.decode(potentials, mask) + 3 * crf.decode(potentials, mask, method="posterior"),
        crf.decode(potentials, mask, method="pattern_posterior"),
    ]


def gradients(crf, potentials, results):
    return torch.autograd.grad(sum(value.square().sum() for value in results[:-2]), (potentials, crf.weight))


@pytest.mark.parametrize(("backend", "columns"), [("auto", 3), ("torch", 8), ("ring", 3)])
def test_one_graph_serves_every_batch_size_and_length(backend, columns):
    """The backend is only a name in the graph, so each backend and each width is compiled, but not each pair."""
    torch.compiler.reset()
    crf, counter = layer(backend), CompileCounterWithBackend("aot_eager")
    compiled = torch.compile(everything, fullgraph=True, dynamic=True, backend=counter)
    for batch, time in (4, 7), (5, 11), (2, 30):
        potentials, *rest = inputs(batch, time, columns)
        expected, actual = everything(crf, potentials, *rest), compiled(crf, potentials, *rest)
        assert_close(actual, expected, rtol=1e-4, atol=1e-4)
        assert_close(gradients(crf, potentials, actual), gradients(crf, potentials, expected), rtol=1e-4, atol=1e-2)
    assert counter.frame_count == 1


def test_the_default_compiler_trains_samples_and_reports_errors():
    torch.compiler.reset()
    crf = layer()

    @torch.compile(fullgraph=True, dynamic=True)
    def step(potentials, tags, mask):
        return crf(potentials, tags, mask), crf.sample(potentials), crf.sample(potentials)

    potentials, tags, mask = inputs(4, 20)
    loss, first, second = step(potentials, tags, mask)
    assert_close(
        *(torch.autograd.grad(value, (potentials, crf.weight)) for value in (loss, crf(potentials, tags, mask)))
    )
    assert not torch.equal(first, second)
    with pytest.raises(ValueError, match="out of range"):
        step(potentials, tags + 3, mask)


def test_the_drop_in_compiles():
    crf, (potentials, tags, mask) = compat.CRF(3), inputs(6, 4)
    mask[0] = True
    compiled = torch.compile(crf, fullgraph=True, dynamic=True, backend="aot_eager")
    assert_close(compiled(potentials, tags, mask), crf(potentials, tags, mask))


@pytest.mark.parametrize("backend", BACKENDS)
def test_opcheck(backend):
    crf, (potentials, tags, mask) = layer(backend), inputs(2, 5, len(PATTERNS))
    batch = crf._crf_model.spec, potentials, crf.weight, mask
    constant = batch[0], potentials.detach(), crf.weight.detach(), mask
    operators = torch.ops.torch_patterncrf
    calls = [
        (operators.evaluate, (*batch, backend, tags, True)),
        (operators.marginals, (*batch, backend, True)),
        (operators.probabilities, (*batch, backend, False)),
        (operators.decode, (*constant, backend)),
        (operators.rank, (*constant, backend, 3)),
        (operators.sample, (*constant, backend, 2, torch.tensor(5))),
    ]
    if backend == "torch":
        calls += [
            (operators.evaluate, (*batch, backend, None, False)),
            (operators.curvature, (*constant, torch.randn_like(potentials), torch.randn(2, len(PATTERNS)))),
            (operators.match, (*constant, tags, mask)),
        ]
    if backend == "numba":
        calls.append((operators.spans, (*batch, backend, torch.rand(2, 5, 3) < 0.9, torch.tensor([[1, 1, 4]]))))
    for operator, arguments in calls:
        assert set(torch.library.opcheck(operator.default, arguments).values()) == {"SUCCESS"}


class Predictor(torch.nn.Module):
    def __init__(self):
        super().__init__()
        self.crf = layer()

    def forward(self, potentials, mask):
        return self.crf.decode(potentials, mask), self.crf.marginals(potentials, mask)


def test_an_exported_program_runs_in_another_process_at_other_sizes(tmp_path):
    model, sizes = Predictor(), {0: torch.export.Dim("batch"), 1: torch.export.Dim("time")}
    potentials, _, mask = inputs(4, 7)
    program = torch.export.export(model, (potentials.detach(), mask), dynamic_shapes=(sizes, sizes))
    torch.export.save(program, tmp_path / "model.pt2")
    batches = [inputs(*size)[::2] for size in ((9, 31), (1, 1))]
    torch.save([(batch, model(*batch)) for batch in batches], tmp_path / "expected.pt")
    script = """
import torch, torch_patterncrf
model = torch.export.load("model.pt2").module()
for batch, expected in torch.load("expected.pt"):
    torch.testing.assert_close(model(*batch), expected)
print("same")
"""
    result = subprocess.run([sys.executable, "-c", script], cwd=tmp_path, capture_output=True, text=True)
    assert result.stdout == "same\n", result.stderr


def test_an_exported_loss_trains():
    crf, (potentials, tags, mask) = layer(), inputs(4, 7)
    exported = torch.export.export(crf, (potentials, tags, mask)).module()
    assert_close(*(torch.autograd.grad(model(potentials, tags, mask), potentials) for model in (exported, crf)))


@pytest.mark.filterwarnings("ignore")
def test_a_traced_graph_still_checks_its_inputs():
    crf, (potentials, tags, mask) = layer(), inputs(2, 5)
    traced = torch.jit.trace(crf, (potentials, tags, mask))
    assert_close(traced((2 * potentials).half(), tags.int(), mask), crf((2 * potentials).half(), tags, mask))
    for wrong, message in [
        ((torch.zeros(2, 5, 1000), tags, mask), "1000 columns"),
        ((potentials, tags, mask[:1]), "mask has shape"),
        ((potentials, tags[:, :2], mask), "tags has shape"),
    ]:
        with pytest.raises(RuntimeError, match=message):
            traced(*wrong)


class Watch(TorchDispatchMode):
    """Records every tensor that an operation makes."""

    def __init__(self):
        super().__init__()
        self.devices, self.dtypes, self.operations, self.largest = set(), set(), set(), 0

    def __torch_dispatch__(self, operation, types, args=(), kwargs=None):
        result = operation(*args, **(kwargs or {}))
        self.operations.add(operation.namespace)
        for tensor in filter(torch.is_tensor, tree_leaves(result)):
            self.devices.add(tensor.device.type)
            self.dtypes.add(tensor.dtype)
            self.largest = max(self.largest, tensor.untyped_storage().nbytes())
        return result


@pytest.mark.parametrize("columns", [3, len(PATTERNS)])
def test_the_torch_backend_stays_on_its_device_in_float32_and_reads_nothing_back(columns):
    # Reading a value from a meta tensor raises, so this also shows that nothing waits for the device.
    crf = layer("torch", device="meta")
    potentials, tags, mask = (tensor.to("meta") for tensor in inputs(2, 6, columns))
    with Watch() as watch:
        gradients(crf, potentials, everything(crf, potentials, tags, mask))
        assert crf.sample(potentials, mask).shape == (1, 2, 6)
    assert watch.devices == {"meta"}
    assert watch.operations == {"aten"}
    assert torch.float64 not in watch.dtypes


@pytest.mark.parametrize("backend", ["auto", *BACKENDS])
def test_fake_tensors_leave_no_trace(backend):
    with FakeTensorMode():
        results = everything(layer(backend), *inputs(2, 6))
    assert [value.shape for value in results] == [value.shape for value in everything(layer(backend), *inputs(2, 6))]


@pytest.mark.parametrize("backend", ["torch", "numba"])
def test_emissions_only_makes_no_tensor_with_a_column_per_pattern(backend):
    crf = PatternCRF(PatternSet.ngrams(6, 4), backend=backend)
    potentials, tags = torch.randn(8, 64, 6, requires_grad=True), torch.randint(6, (8, 64))
    with Watch() as watch:
        crf(potentials, tags).backward()
    assert 0 < watch.largest <= 8 * 64 * len(crf.patterns) * 4 / 2
