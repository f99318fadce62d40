"""A ``TextCRF`` with the rest of PyTorch: saving it, its layer over frames, compiling and exporting."""

import copy
import io
import json
import pickle
import pickletools
import re

import onnxruntime
import pytest
import torch
from torch.distributions import kl_divergence

import torch_patterncrf
from torch_patterncrf import diagnostics
from torch_patterncrf.ctc import TextCRF

VOCABULARY = ["a", "B", "ab", "_", " ", "", "é"]
TOKENS = torch.tensor([[2, 4, 0], [6, 0, -100]])


def make(**changes):
    rules = {"grammar": re.compile(r"[abé]+( a)?", re.IGNORECASE), "forbidden": ["aaa"]}
    return TextCRF(VOCABULARY, blank=3, **rules | {"patterns": {r"\bab": 1.5, "a$": -0.5}} | changes)


def answers(reader):
    logits = torch.randn(2, 7, 7, generator=torch.Generator().manual_seed(1))
    return reader.decode(logits), reader(logits, TOKENS).item(), reader.crf.log_partition(logits).tolist()


def through_torch_save(reader):
    torch.save(reader, file := io.BytesIO())
    file.seek(0)
    return torch.load(file, weights_only=False)


@pytest.mark.parametrize("copied", [copy.deepcopy, lambda r: pickle.loads(pickle.dumps(r)), through_torch_save])
def test_a_copy_has_weights_of_its_own_which_its_layer_shares(copied):
    reader = make()
    reader.weight.data += 1
    other, expected = copied(reader), answers(reader)
    reader.reset_parameters()
    assert answers(other) == expected != answers(reader)
    assert copied(other.crf).weight.tolist() == [0] * 7 + [2.5, 0.5]


def test_a_pickle_names_no_private_module():
    names = [text for _, text, _ in pickletools.genops(pickle.dumps((make().crf, answers(make()))))]
    modules = {name for name in names if isinstance(name, str) and name.startswith("torch_patterncrf")}
    assert modules == {"torch_patterncrf.ctc", "torch_patterncrf._stored.pickles"}


@pytest.mark.parametrize("learn_weights", [True, False])
def test_a_reader_round_trips_through_its_dict(learn_weights):
    reader = make(learn_weights=learn_weights)
    other = TextCRF.from_dict(json.loads(json.dumps(reader.to_dict())))
    assert answers(other) == answers(reader) and other.to_dict() == reader.to_dict()
    assert other.weight.requires_grad == learn_weights
    with pytest.raises(ValueError, match="expected reader format 1 or 2, got 3; upgrade"):
        TextCRF.from_dict(reader.to_dict() | {"version": 3})
    with pytest.raises(ValueError, match=r"expected what TextCRF\.to_dict gives"):
        TextCRF.from_dict({"version": 1})
    with pytest.raises(ValueError, match="expected 2 first_weights, got 0"):
        TextCRF.from_dict(reader.to_dict() | {"first_weights": []})
    with pytest.raises(TypeError, match="store the TextCRF that has them"):
        pickle.dumps(reader.crf.patterns)


def test_trained_weights_load_under_another_grammar_but_not_for_other_patterns():
    trained = make(patterns={r"\bab": 3.0, "a$": 4.0}).state_dict()
    other = make(grammar=None)
    other.load_state_dict(trained)
    assert other.weight.tolist() == [3, 4]
    with pytest.raises(RuntimeError, match=r"the same patterns in another order\. Build the reader"):
        make(patterns=["a$", r"\bab"]).load_state_dict(trained)


def test_a_reader_from_the_meta_device_gets_its_first_weights():
    with torch.device("meta"):
        reader = make()
    assert answers(reader.to_empty(device="cpu")) == answers(make())


def test_the_layer_over_frames_answers_the_other_queries():
    reader, logits = make(), torch.randn(2, 7, 7)
    distribution = reader.crf.distribution(logits)
    for labels in [*distribution.sample((20,)).flatten(0, 1), *distribution.topk(5)[0].flatten(0, 1)]:
        text = "".join(VOCABULARY[label] for label in labels.unique_consecutive() if label != 3)
        assert re.fullmatch(r"(?i)[abé]+( a)?", text) and "aaa" not in text
    distribution.entropy().sum().backward()
    assert reader.weight.grad.abs().min() > 0
    assert kl_divergence(distribution, make().crf.distribution(logits)).abs().max() < 1e-5
    with pytest.raises(ValueError, match="same vocabulary and rules"):
        kl_divergence(distribution, make(grammar=None).crf.distribution(logits))
    assert diagnostics.find_fault(reader.crf, [0, 3, 4, 1]).position == 3
    assert diagnostics.to_graphviz(reader.crf, scores=False).startswith("digraph")
    assert [weight for _, weight in reader.crf.strongest_patterns(2)] == [1.5, -0.5]
    assert list(reader.crf.parameters()) == list(reader.parameters()) == [reader.weight]


class Labels(torch.nn.Module):
    def __init__(self, reader):
        super().__init__()
        self.reader = reader

    def forward(self, logits, mask):
        return self.reader.crf.decode(logits, mask)


def inputs(rows, frames):
    return 3 * torch.randn(rows, frames, 7), torch.arange(frames) < torch.randint(1, frames + 1, (rows, 1))


SHAPES = ({0: "rows", 1: "frames"},) * 2


def test_decoding_compiles_and_exports():
    model = Labels(make())
    dynamic = ({0: torch.export.Dim.DYNAMIC, 1: torch.export.Dim.DYNAMIC},) * 2
    torch.export.save(torch.export.export(model, inputs(2, 5), dynamic_shapes=dynamic), file := io.BytesIO())
    file.seek(0)
    given = inputs(3, 9)
    assert torch.equal(torch.export.load(file).module()(*given), model(*given))
    assert torch.equal(torch.compile(model, fullgraph=True, backend="aot_eager")(*given), model(*given))


def test_the_reader_runs_inside_compiled_code():
    reader, logits = make(), torch.randn(2, 7, 7, requires_grad=True)
    loss, found = torch.compile(lambda x: (reader(2 * x, TOKENS), reader.decode(2 * x)), backend="aot_eager")(logits)
    expected = reader(2 * logits, TOKENS)
    torch.testing.assert_close(torch.autograd.grad(loss, logits), torch.autograd.grad(expected, logits))
    assert found == reader.decode(2 * logits)


def test_decoding_exports_to_onnx(tmp_path):
    model = Labels(make()).eval()
    torch_patterncrf.onnx.export(model, inputs(2, 5), tmp_path / "reader.onnx", dynamic_shapes=SHAPES)
    logits, mask = inputs(3, 11)
    session = onnxruntime.InferenceSession(tmp_path / "reader.onnx")
    assert (
        session.run(None, {"logits": logits.numpy(), "mask": mask.numpy()})[0].tolist() == model(logits, mask).tolist()
    )


def test_exporting_transcripts_names_the_way_that_works():
    class Texts(Labels):
        def forward(self, logits, mask):
            return self.reader.decode(logits, mask)

    with pytest.raises(RuntimeError, match=r"Export reader\.crf\.decode"):
        torch.export.export(Texts(make()), inputs(2, 5))


def test_log_fit_under_transforms():
    reader, logits = make(), torch.randn(3, 2, 7, 7, requires_grad=True)
    expected = reader.log_fit(logits.flatten(0, 1))
    torch.testing.assert_close(torch.vmap(reader.log_fit)(logits).flatten(), expected)
    found = torch.func.grad(lambda x: reader.log_fit(x.flatten(0, 1)).sum())(logits)
    torch.testing.assert_close(found, torch.autograd.grad(expected.sum(), logits)[0])


def test_the_layer_over_frames_keeps_its_hooks_and_follows_a_shallow_copy():
    reader, calls = make(grammar=None), []
    reader.crf.register_forward_hook(lambda *_: calls.append(None))
    reader.crf(torch.randn(1, 2, 7), torch.tensor([[0, 3]]))
    assert len(calls) == 1
    replica = reader._replicate_for_data_parallel()
    replica.weight = torch.tensor([7.0, 8.0])
    assert replica.crf.weight[-2:].tolist() == [7, 8] and reader.crf.weight[-2:].tolist() == [1.5, -0.5]
