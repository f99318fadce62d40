"""Each of torch's tracers gives the right graph, or an error that names the supported way."""

import pytest
import torch
from torch.fx.experimental.proxy_tensor import make_fx
from torch.testing import assert_close

from torch_patterncrf import PatternCRF, PatternSet, compat

pytestmark = pytest.mark.filterwarnings("ignore")

WAYS = r"torch\.export.*torch_patterncrf\.onnx\.export"


class Model(torch.nn.Module):
    def __init__(self, crf):
        super().__init__()
        self.crf = crf

    def forward(self, potentials, tags, mask):
        return self.crf(potentials, tags, mask)


def layer():
    crf = PatternCRF(PatternSet("abc", ["ab", "abc"]))
    torch.nn.init.normal_(crf.weight)
    return crf


@pytest.fixture(params=[layer, lambda: compat.CRF(3, batch_first=True)], ids=["layer", "drop-in"])
def model(request):
    return Model(request.param()).eval()


def inputs():
    mask = torch.rand(2, 5) < 0.7
    mask[:, 0] = True
    return torch.randn(2, 5, 3, requires_grad=True), torch.randint(3, (2, 5)), mask


@pytest.mark.parametrize("tracer", [torch.jit.script, torch.fx.symbolic_trace])
def test_tracers_that_cannot_follow_the_layer_say_what_can(model, tracer):
    for module in model, model.crf:
        with pytest.raises(NotImplementedError, match=WAYS):
            tracer(module)


def test_the_torchscript_onnx_exporter_says_what_to_use(model, tmp_path):
    with pytest.raises(RuntimeError, match=WAYS):
        torch.onnx.export(model, inputs(), tmp_path / "model.onnx", dynamo=False)


@pytest.mark.parametrize("exported", [False, True])
def test_the_default_onnx_exporter_says_what_to_use(exported):
    pytest.importorskip("onnxscript")
    model, given = Model(layer()).eval(), inputs()
    with pytest.raises(RuntimeError, match=WAYS):
        torch.onnx.export(torch.export.export(model, given) if exported else model, given, dynamo=True, verbose=False)


def test_a_traced_model_is_right_and_can_be_scripted(model):
    traced, other = torch.jit.script(Model(torch.jit.trace(model, inputs()))), inputs()
    assert_close(traced(*other), model(*other))


@pytest.mark.parametrize("pre_dispatch", [False, True])
def test_make_fx_on_real_tensors_does_not_freeze_the_answer(model, pre_dispatch):
    crf = layer()

    def queries(potentials, tags, mask):
        dist = crf.distribution(potentials, mask)
        return model(potentials, tags, mask), crf.decode(potentials, mask), dist.entropy(), dist.log_prob(tags)

    graph, other = make_fx(queries, pre_dispatch=pre_dispatch)(*inputs()), inputs()
    assert_close(graph(*other), queries(*other))


def test_make_fx_follows_the_gradient(model):
    def gradient(potentials, tags, mask):
        return torch.autograd.grad(model(potentials, tags, mask), potentials)

    graph, other = make_fx(gradient)(*inputs()), inputs()
    assert_close(graph(*other), gradient(*other))
