"""The drop-in's two ways to decode, under each tracer."""

import io

import pytest
import torch

from torch_patterncrf.compat import CRF

pytestmark = pytest.mark.filterwarnings("ignore")


class Decoder(torch.nn.Module):
    def __init__(self, method, batch_first=True):
        super().__init__()
        self.crf, self.method = CRF(3, batch_first), method

    def forward(self, emissions, mask=None):
        return getattr(self.crf, self.method)(emissions, mask)


def inputs(*shape):
    mask = torch.rand(shape) < 0.7
    mask[0] = mask[:, 0] = True
    return torch.randn(*shape, 3), mask


SIZES = {0: torch.export.Dim("first"), 1: torch.export.Dim("second")}


@pytest.mark.parametrize("batch_first", [False, True])
def test_a_tensor_holds_the_lists_in_the_layout_of_tags(batch_first):
    crf, (emissions, mask) = CRF(3, batch_first), inputs(4, 6)
    tags = crf.decode_tensor(emissions, mask)
    assert torch.equal(tags == -100, ~mask)
    assert [row[row != -100].tolist() for row in (tags if batch_first else tags.T)] == crf.decode(emissions, mask)


@pytest.mark.parametrize("batch_first", [False, True])
def test_a_tensor_exports_and_traces(batch_first):
    model, first, second = Decoder("decode_tensor", batch_first), inputs(4, 6), inputs(7, 9)
    exported = torch.export.export(model, first, dynamic_shapes=(SIZES, SIZES)).module()
    for graph in exported, torch.jit.trace(model, first):
        assert torch.equal(graph(*second), model(*second))


@pytest.mark.parametrize(
    "trace",
    [
        lambda model, args: torch.jit.trace(model, args[:1]),
        lambda model, args: torch.jit.trace(model, args),
        lambda model, args: torch.jit.script(model),
        lambda model, args: torch.fx.symbolic_trace(model),
        lambda model, args: torch.export.export(model, args),
        lambda model, args: torch.export.export(model, args, strict=True),
        lambda model, args: torch.export.export(model, args[:1], dynamic_shapes=(SIZES,)),
        lambda model, args: torch.onnx.export(model, args[:1], io.BytesIO(), dynamo=False),
    ],
)
@pytest.mark.skipif(torch.__version__ < "2.7", reason="torch does not say that it is exporting")
def test_lists_are_refused_with_the_way_out(trace):
    with pytest.raises(RuntimeError, match="Call decode_tensor, and export with"):
        trace(Decoder("decode"), inputs(4, 6))


def test_lists_are_refused_by_every_strategy_of_the_onnx_exporter():
    pytest.importorskip("onnxscript")
    with pytest.raises(RuntimeError, match="Call decode_tensor, and export with"):
        torch.onnx.export(Decoder("decode"), inputs(4, 6)[:1], dynamo=True, verbose=False)


@pytest.mark.parametrize("strict", [False, True])
def test_lists_of_a_fixed_length_export_and_follow_their_input(strict):
    model, second = Decoder("decode"), inputs(2, 3)[0]
    assert torch.export.export(model, (-second,), strict=strict).module()(second) == model(second) != model(-second)


def test_lists_under_torch_compile():
    torch.compiler.reset()
    model = Decoder("decode")
    compiled = torch.compile(model, backend="eager")
    for arguments in inputs(2, 3), inputs(2, 3):
        assert compiled(*arguments) == model(*arguments)
