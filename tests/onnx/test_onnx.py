"""Exported files against plain enumeration. Exports are slow, so each model has many outputs."""

import importlib.util
import io
import math
import re
import subprocess
import sys

import numpy as np
import pytest
import torch
from cases import assert_log_close, random_patterns
from oracle import Row
from torch.testing import assert_close

from torch_patterncrf import END, START, PatternCRF, PatternSet, Regex, constraints
from torch_patterncrf.onnx import export

pytest.importorskip("torch", minversion="2.6")
pytest.importorskip("onnx.checker")  # Where onnx is absent, this folder may answer to its bare name.
onnx = pytest.importorskip("onnx")
onnxruntime = pytest.importorskip("onnxruntime")
pytest.importorskip("onnxscript")

WORDS = [(0, 1), (0, 1, 2), (2, 2), (START, 1), (2, END), (START, 0, 0, END), (1, 1, 1, 0)]
PATTERNS = PatternSet("abc", [*(tuple("abc"[x] if isinstance(x, int) else x for x in w) for w in WORDS), Regex("ab+c")])
WIDE = len(PATTERNS)


def ends_of(expression):
    def ends(labels):
        text = "".join("abc"[label] for label in labels)
        return [step for step in range(len(text)) if re.search(f"(?:{expression})$", text[: step + 1])]

    return ends


def enumerated(crf, potentials, mask):
    """The last ban is the grammar, which no row of one position meets."""
    patterns = [(0,), (1,), (2,), *WORDS, ends_of("ab+c")]
    bans = [(2, 0), ends_of("ba+b"), lambda labels: len(labels) == 1 or labels[:2] == (2, 2)]
    weight = None if crf.weight is None else crf.weight.tolist()
    return [Row(3, patterns, row.double(), weight, kept, bans) for row, kept in zip(potentials, mask, strict=True)]


def ruled(**options):
    crf = PatternCRF(PATTERNS, forbidden=["ca", Regex("ba+b")], grammar="([ab].|c[ab]) .*", **options)
    if crf.weight is not None:
        torch.nn.init.normal_(crf.weight)
    return crf


class Asking(torch.nn.Module):
    def __init__(self, ask, *parts):
        super().__init__()
        self.ask, self.parts = ask, torch.nn.ModuleList(parts)
        self.eval()

    def forward(self, scores, mask):
        return self.ask(*self.parts, scores, mask)


def by_layer(crf, scores, mask):
    tags = [crf.decode(scores, mask, method=method) for method in ("viterbi", "posterior")]
    return *tags, crf.log_partition(scores, mask), crf.marginals(scores, mask)


def by_distribution(crf, scores, mask):
    dist = crf.distribution(scores, mask)
    return dist.mode, crf.decode(scores, mask, method="posterior"), dist.log_partition(), dist.label_marginals()


def inputs(batch, time, columns, dtype=torch.float32, kept=0.8):
    mask = torch.rand(batch, time) < kept
    return torch.randn(batch, time, columns, dtype=dtype).masked_fill(~mask[..., None], math.nan), mask


def session_of(file):
    """One thread is enough, and more would spin while other tests need the cores."""
    options = onnxruntime.SessionOptions()
    options.intra_op_num_threads = 1
    return onnxruntime.InferenceSession(file, options)


class Exported:
    def __init__(self, folder, model, columns, dtype=torch.float32, **options):
        self.model, self.crf, self.columns, self.dtype = model, model.parts[0], columns, dtype
        self.path = folder / "model.onnx"
        export(model, self.inputs(1 if torch.__version__ >= "2.8" else 2, 2), self.path, verbose=False, **options)
        self.session = session_of(self.path)

    def inputs(self, batch, time, kept=0.8):
        return inputs(batch, time, self.columns, self.dtype, kept)

    def __call__(self, scores, mask):
        return list(map(torch.tensor, self.session.run(None, {"scores": scores.numpy(), "mask": mask.numpy()})))


@pytest.fixture(scope="module")
def wide(tmp_path_factory):
    torch.manual_seed(0)
    return Exported(tmp_path_factory.mktemp("wide"), Asking(by_layer, ruled()), WIDE)


@pytest.fixture(scope="module")
def narrow(tmp_path_factory):
    model = Asking(by_distribution, ruled(learn_weights=False))
    return Exported(tmp_path_factory.mktemp("narrow"), model, 3, torch.float64, optimize=False)


@pytest.fixture(params=["wide", "narrow"])
def exported(request):
    return request.getfixturevalue(request.param)


@pytest.mark.parametrize("is_wide", [False, True])
def test_open_ends_and_many_states(tmp_path, is_wide):
    """With more than 64 states, the loops read their terms in another way."""
    patterns = PatternSet(
        "abc", [*PatternSet.linear_chain("abc"), *constraints.run_length_bins("abc", "b", [1, 3, 40])]
    )
    crf = PatternCRF(patterns, forbidden=constraints.run_length("abc", "a", at_least=3, at_most=40), open_ends=True)
    torch.nn.init.normal_(crf.weight)
    exported = Exported(tmp_path, Asking(by_layer, crf), len(patterns) if is_wide else 3)
    scores, mask = exported.inputs(5, 90)
    scores[..., :2] += torch.tensor([[4, 0], [0, 4]]).repeat_interleave(45, 0)
    assert_close(exported(scores, mask), list(exported.model(scores, mask)), rtol=1e-4, atol=1e-4)


@pytest.mark.parametrize("scale", [1, 10, 1e4])
def test_every_query_agrees_with_enumeration(exported, scale):
    scores, mask = exported.inputs(12, 5)
    scores = (scores * scale).masked_fill(torch.rand(scores.shape) < 0.1, -math.inf)
    mask[0], mask[1], scores[1] = False, torch.arange(5) == 2, 0
    single = exported.dtype == torch.float32
    rows = enumerated(exported.crf, scores, mask)
    assert 6 < sum(row.feasible for row in rows) < 12
    for row, kept, best, safest, log_z, marginals in zip(rows, mask, *exported(scores, mask), strict=True):
        assert_log_close(log_z, row.log_z, 1e-5 if single else 1e-9)
        expected = row.marginals()[:, : exported.columns]
        if scale < 30 or not single:
            assert_close(marginals.double().numpy(), expected, rtol=0, atol=1e-4 if single else 1e-7)
        assert not marginals.numpy()[~row.support()[:, : exported.columns]].any()
        assert (best != -100).tolist() == (safest != -100).tolist() == (kept & row.feasible).tolist()
        if row.feasible:
            assert_log_close(row.scores[row.labels_of(best)], row.best, 1e-6)
            gains = {labels: expected[row.positions, list(labels)].sum() for labels in row.log_probs}
            assert gains[row.labels_of(safest)] >= max(gains.values()) - 1e-4


@pytest.mark.parametrize(("batch", "time"), [(0, 4), (3, 0), (0, 0), (1, 2), (2, 3000)])
def test_any_batch_size_and_length(exported, batch, time):
    scores, mask = exported.inputs(batch, time, kept=1)
    scores[..., :3] += 100
    best, _, log_z, marginals = exported(scores, mask)
    dist = exported.crf.distribution(scores.double(), mask)
    assert torch.equal(best, dist.mode)
    assert_close(log_z.double(), dist.log_partition(), rtol=1e-6, atol=0)
    assert_close(marginals.double(), dist.pattern_marginals()[..., : exported.columns], rtol=0, atol=1e-4)


@pytest.mark.parametrize("value", [math.nan, math.inf])
def test_a_row_that_reads_nan_is_marked_and_the_others_are_untouched(exported, value):
    scores, mask = exported.inputs(3, 5, kept=1)
    mask[1, 1] = False
    before = exported(scores, mask)
    scores[1, 2, 0] = value
    best, safest, log_z, marginals = after = exported(scores, mask)
    assert best[1].tolist() == safest[1].tolist() == [-100] * 5
    assert log_z[1].isnan() and marginals[1, mask[1]].isnan().all() and not marginals[1, 1].any()
    assert_close([result[::2] for result in after], [result[::2] for result in before], rtol=0, atol=0)


def test_a_pattern_is_not_read_where_it_cannot_fit(wide):
    scores, mask = wide.inputs(2, 5, kept=1)
    mask[:, 0] = False
    before = wide(scores, mask)
    scores[:, :3, PATTERNS.index("abc")] = math.nan
    scores[:, 2:, PATTERNS.index((START, "b"))] = math.inf
    scores[:, :4, PATTERNS.index(("c", END))] = math.nan
    scores[..., PATTERNS.index((START, "a", "a", END))] = math.nan
    assert_close(wide(scores, mask), before, rtol=0, atol=0)


def test_the_file_is_standard_and_runs_without_torch(wide, tmp_path):
    model = onnx.load(wide.path)
    onnx.checker.check_model(model, full_check=True)
    defined = {(function.domain, function.name) for function in model.functions}
    assert {(node.domain, node.op_type) for node in model.graph.node if node.domain} == defined
    assert {opset.domain for function in model.functions for opset in function.opset_import} == {""}
    scores, mask = wide.inputs(3, 20)
    np.savez(tmp_path / "inputs.npz", scores=scores, mask=mask)
    script = """
import sys
sys.modules.update(torch=None, torch_patterncrf=None, onnx=None, onnxscript=None)
import numpy, onnxruntime
numpy.savez("outputs.npz", *onnxruntime.InferenceSession(sys.argv[1]).run(None, dict(numpy.load("inputs.npz"))))
"""
    subprocess.run([sys.executable, "-c", script, wide.path], cwd=tmp_path, check=True)
    with np.load(tmp_path / "outputs.npz") as outputs:
        assert_close(list(map(torch.tensor, outputs.values())), list(wide.model(scores, mask)))


def test_large_layers_and_weights_that_only_some_rows_read(tmp_path):
    def ask(many, chain, scores, mask):
        few = scores[..., :4]
        return many.distribution(few, mask).pattern_marginals(), many.decode(few, mask), chain.decode(scores)

    patterns = PatternSet(4, [*list(random_patterns(4, 1500, (2, 7)))[4:], (START, *[0] * 8, END), (1,) * 10])
    many, chain = PatternCRF(patterns), PatternCRF(PatternSet.linear_chain(60))
    for crf in many, chain:
        torch.nn.init.normal_(crf.weight)
    many.weight.data[-2:] = math.nan
    exported = Exported(tmp_path, Asking(ask, many, chain), 60)
    scores, lengths = torch.randn(4, 10, 60), torch.tensor([7, 8, 9, 10])
    mask = torch.arange(10) < lengths[:, None]
    marginals, best, chain_best = exported(scores, mask)
    assert_close(marginals, many.distribution(scores[..., :4], mask).pattern_marginals(), equal_nan=True)
    assert torch.equal(best[::2], many.decode(scores[::2, :, :4], mask[::2])) and (best[1::2] == -100).all()
    assert torch.equal(chain_best, chain.decode(scores))

    assert onnx.load(exported.path).graph.SerializeToString().count(many._crf_model.spec.encode()) <= 2
    options = onnxruntime.SessionOptions()
    options.graph_optimization_level = onnxruntime.GraphOptimizationLevel.ORT_ENABLE_BASIC
    options.optimized_model_filepath = str(tmp_path / "loaded.onnx")
    onnxruntime.InferenceSession(exported.path, options)
    queries = [node for node in onnx.load(tmp_path / "loaded.onnx").graph.node if node.op_type == "If"]
    loops = [subgraphs(in_float32.node, "body") for in_float32 in subgraphs(queries, "else_branch")]
    assert list(map(len, loops)) == [2, 2, 2]
    assert min(len(forward.node) + len(back.node) for forward, back in loops) <= 12, "the chain's step has more nodes"


def subgraphs(nodes, attribute):
    return [part.g for node in nodes for part in node.attribute if part.name == attribute]


def test_a_recurrent_encoder_keeps_its_length_dynamic(tmp_path):
    pytest.importorskip("torch.export._patches", reason="this torch unrolls a recurrent layer")

    def ask(crf, encoder, scores, mask):
        return crf.decode(encoder(scores)[0], mask)

    model, sizes = Asking(ask, ruled(), torch.nn.LSTM(2, 3, batch_first=True)), {1: "time"}
    exported = Exported(tmp_path, model, 2, dynamic_shapes=(sizes, sizes))
    assert exported.session.get_outputs()[0].shape == [1, "time"]
    scores, mask = inputs(1, 9, 2, kept=1)
    assert torch.equal(exported(scores, mask)[0], model(scores, mask))


@pytest.mark.parametrize("opset", [18, 21])
def test_the_exporters_options_apply_to_the_whole_model(opset, monkeypatch):
    class Drifting(Asking):
        def forward(self, scores, mask):
            return self.parts[0].decode(scores, mask), torch.rand_like(scores).masked_fill(scores < 0, -math.inf)

    monkeypatch.delattr("torch.onnx.verification.verify_onnx_program", raising=False)  # torch 2.6 lacks it.
    torch.manual_seed(0)
    model, file, (scores, mask) = Drifting(None, ruled()), io.BytesIO(), inputs(2, 9, 3, kept=1)
    options = {"opset_version": opset, "output_names": ["tags", "noise"], "verify": True, "verbose": False}
    with pytest.warns(UserWarning, match="the exported noise differs") as caught:
        export(model, (scores, mask), file, **options)
    assert not any("tags differs" in str(warning.message) for warning in caught)
    onnx.checker.check_model(file.getvalue(), full_check=True)
    assert {entry.domain: entry.version for entry in onnx.load_from_string(file.getvalue()).opset_import}[""] == opset
    (tags,) = session_of(file.getvalue()).run(["tags"], {"scores": scores.numpy(), "mask": mask.numpy()})
    assert tags.tolist() == model(scores, mask)[0].tolist()


@pytest.mark.parametrize("opset", [9, 17, 1000])
def test_an_opset_that_would_not_be_valid_is_refused(opset):
    with pytest.raises(ValueError, match=f"opset_version must be from 18 to .* got {opset}"):
        export(ruled(), opset_version=opset)


def test_an_unknown_option_is_refused():
    with pytest.raises(TypeError, match="no option dynamic_shape"):
        export(ruled(), dynamic_shape=None)


class FixedLength(torch.nn.Module):
    def __init__(self):
        super().__init__()
        self.bias = torch.nn.Parameter(torch.randn(5))
        self.eval()

    def forward(self, other, *, scores):
        return -other, (scores if scores.shape[1] == 5 else -scores) + self.bias


def test_a_size_that_was_asked_to_be_dynamic_and_is_not_is_refused(tmp_path):
    sizes = {"other": None, "scores": {0: torch.export.Dim("batch"), 1: torch.export.Dim("time")}}
    example = {"args": torch.ones(2, 5), "kwargs": {"scores": torch.ones(2, 5)}}
    with pytest.raises(ValueError, match="dimension 1 of scores should be dynamic"):
        export(FixedLength(), path=tmp_path / "model.onnx", dynamic_shapes=sizes, verbose=False, **example)
    assert not list(tmp_path.iterdir())


def test_a_size_that_the_model_fixes_is_named_and_weights_that_are_left_out_become_inputs():
    example, file = {"args": torch.ones(3), "kwargs": {"scores": torch.ones(2, 5)}}, io.BytesIO()
    with pytest.warns(UserWarning, match="fixes dimension 1 of b at 5;"):
        export(FixedLength(), path=file, input_names=["a", "b"], export_params=False, verbose=False, **example)
    onnx.checker.check_model(file.getvalue(), full_check=True)
    a, b, bias = session_of(file.getvalue()).get_inputs()
    assert (a.name, b.name, bias.name, b.shape[1]) == ("a", "b", "bias", 5)


@pytest.mark.skipif(torch.__version__ >= "2.7", reason="a later torch takes both")
def test_what_would_fix_the_sizes_on_an_old_torch_is_refused():
    model = Asking(lambda crf, scores, mask: crf.decode(scores, mask), ruled())
    with pytest.raises(ValueError, match=r"takes strings from torch 2\.7"):
        export(model, inputs(2, 3, 3), dynamic_shapes=[{0: "batch"}] * 2)
    with pytest.raises(ValueError, match=r"dimension 0 of scores should be dynamic.* 2 or more"):
        export(model, inputs(1, 3, 3), verbose=False)


@pytest.mark.parametrize(
    ("name", "ask"),
    [
        ("the loss", lambda crf, scores, mask: crf(scores, mask.long())),
        ("sample", lambda crf, scores, mask: crf.sample(scores)),
        ("entropy", lambda crf, scores, mask: crf.distribution(scores).entropy()),
    ],
)
def test_other_queries_name_what_is_supported(name, ask):
    with pytest.raises(NotImplementedError, match=f"cannot export {name}.*decode, marginals and log_partition"):
        export(Asking(ask, ruled()), inputs(2, 3, 3), verbose=False)


def test_what_export_needs_is_named(monkeypatch):
    with pytest.raises(ValueError, match="dynamo=False"):
        export(ruled(), (), dynamo=False)
    monkeypatch.setattr(importlib.util, "find_spec", lambda name: None)
    with pytest.raises(ImportError, match=r"extra \[onnx\]"):
        export(ruled())
