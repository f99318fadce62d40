"""Exported files after onnxruntime's tools for quantisation and float16, against the layer in float64.

The scores and weights are numbers that float16 holds exactly, so any error is the layer's own.
"""

import math
import re
from functools import partial

import pytest
import torch
from test_onnx import WIDE, Asking, by_layer, onnx, ruled, session_of
from torch.testing import assert_close

from torch_patterncrf import PatternCRF, PatternSet, constraints
from torch_patterncrf.compat import CRF
from torch_patterncrf.onnx import export

# The tools of 1.23, the last release for Python 3.10, fail on the files' functions.
pytest.importorskip("onnxruntime", minversion="1.24")

FLOAT16_ROUNDING = 2**-11
RECIPES = ["prepared", "prepared quantised", "quantised", "float16", "prepared float16"]


@pytest.fixture(autouse=True)
def in_a_scratch_folder(tmp_path, monkeypatch):
    """When ``quant_pre_process`` fails, it leaves files in the working directory."""
    monkeypatch.chdir(tmp_path)


def converted(path, recipe, **preparing):
    """A session of the file after each tool that the recipe names."""
    from onnxruntime.quantization import quantize_dynamic
    from onnxruntime.quantization.shape_inference import quant_pre_process
    from onnxruntime.transformers.float16 import convert_float_to_float16

    def to_float16(source, target, keep_io_types=True):
        onnx.save(convert_float_to_float16(onnx.load(source), keep_io_types=keep_io_types), target)

    tools = {
        "prepared": partial(quant_pre_process, **preparing),
        "quantised": quantize_dynamic,
        "quantised-in-loops": partial(quantize_dynamic, extra_options={"EnableSubgraph": True}),
        "float16": to_float16,
        "float16-throughout": partial(to_float16, keep_io_types=False),
    }
    for step in recipe.split():
        source, path = path, path.with_stem(f"{path.stem}_{step}")
        if not path.exists():
            tools[step](source, path)
    return session_of(path)


def run(session, *tensors):
    feed = {given.name: tensor.numpy() for given, tensor in zip(session.get_inputs(), tensors, strict=False)}
    return list(map(torch.tensor, session.run(None, feed)))


def drawn(batch, time, columns, scale=1.0):
    return (scale * torch.randn(batch, time, columns)).half().float(), torch.rand(batch, time) < 0.9


def exported(folder, model, columns, **options):
    for weight in model.parameters():
        weight.data = weight.data.half().float()
    export(model, drawn(2, 3, columns), folder / "model.onnx", verbose=False, external_data=False, **options)
    return folder / "model.onnx"


def without_mask(crf, scores, mask):
    return by_layer(crf, scores, None)


def chain(labels=5):
    crf = PatternCRF(PatternSet.linear_chain(labels))
    torch.nn.init.normal_(crf.weight)
    return crf


LAYERS = {
    "wide rules": (by_layer, ruled, WIDE),
    "chain without a mask": (without_mask, chain, 5),
    # The label "a" must fill a row or be absent from it, so the states of the loser trail ever further behind.
    "trailing states": (by_layer, lambda: PatternCRF(PatternSet.linear_chain("abc"), grammar="a+ | [bc]+"), 3),
}


@pytest.fixture(scope="module")
def files(tmp_path_factory):
    made = {}

    def file(name):
        if name not in made:
            torch.manual_seed(0)
            ask, layer, columns = LAYERS[name]
            model = Asking(ask, layer())
            made[name] = model, columns, exported(tmp_path_factory.mktemp("layer"), model, columns)
        return made[name]

    return file


def assert_answers(session, model, scores, mask, is_float16):
    """The four results of ``by_layer`` are right, up to the rounding of the outputs."""
    best, safest, log_z, marginals = run(session, scores, mask)
    mask = torch.ones_like(mask) if model.ask is without_mask else mask
    exact = model.parts[0].distribution(scores.double(), mask)
    expected, expected_log_z = exact.pattern_marginals().detach(), exact.log_partition().detach()
    assert torch.equal(best != -100, mask) and torch.equal(safest != -100, mask)
    assert_close(exact.score(best), exact.score(exact.mode), rtol=1e-9 if is_float16 else 1e-6, atol=0)
    assert exact.score(safest).isfinite().all()
    gained, most = (
        (expected.gather(2, tags.clamp(min=0)[..., None])[..., 0] * mask).sum(1)
        for tags in (safest, model.parts[0].decode(scores.double(), mask, method="posterior"))
    )
    assert_close(gained, most, rtol=2 * FLOAT16_ROUNDING if is_float16 else 1e-4, atol=0)
    if is_float16:
        expected_log_z = expected_log_z.where(expected_log_z.abs() <= 65504, math.nan)
    rounding = FLOAT16_ROUNDING if is_float16 else 1e-5
    assert_close(log_z.double(), expected_log_z, rtol=rounding, atol=1e-5, equal_nan=True)
    rounding = FLOAT16_ROUNDING if is_float16 else 1e-4
    assert_close(marginals.double(), expected[..., : scores.shape[2]], rtol=0, atol=rounding)


@pytest.mark.parametrize("recipe", RECIPES)
@pytest.mark.parametrize("name", ["wide rules", "chain without a mask"])
def test_every_query_survives_each_tool_at_any_size(files, name, recipe):
    model, columns, path = files(name)
    session = converted(path, recipe)
    for batch, time in (5, 12), (1, 1000), (0, 4):
        assert_answers(session, model, *drawn(batch, time, columns), "float16" in recipe)
    assert [tuple(result.shape) for result in run(session, *drawn(3, 0, columns))[:3]] == [(3, 0), (3, 0), (3,)]


def test_the_main_graph_has_no_loop_or_branch(files):
    """``quant_pre_process`` would copy an encoder's weights several times for each, and run out of memory."""
    graph = onnx.load(files("wide rules")[2]).graph
    assert graph.node and not {node.op_type for node in graph.node} & {"If", "Loop", "Scan"}


def test_inputs_and_outputs_may_become_float16_too(files):
    model, columns, path = files("wide rules")
    scores, mask = drawn(5, 12, columns)
    assert_answers(converted(path, "float16-throughout"), model, scores.half(), mask, is_float16=True)


@pytest.mark.parametrize("recipe", ["float16", "prepared float16"])
@pytest.mark.parametrize(("scale", "lead"), [(1, 4), (1, 100), (5000, 30000), (1, -100)])
def test_float16_is_right_where_the_winning_states_trail_by_more_than_it_can_hold(files, recipe, scale, lead):
    model, _, path = files("trailing states")
    scores, mask = drawn(2, 3000, 3, scale)
    scores[:, :2900, 0] += abs(lead)
    scores[0, 2900:, 0] = -math.inf
    scores = (scores + 2 * min(lead, 0)).half().float()
    assert_answers(converted(path, recipe), model, scores, mask, is_float16=True)


def test_float16_marks_a_row_that_overflows_it_or_has_no_labelling(files):
    model, _, path = files("trailing states")
    scores, mask = drawn(3, 4, 3)[0], torch.ones(3, 4, dtype=torch.bool)
    scores[0, 1, 1], scores[1, 0, 0], scores[1, 3, 1:] = 70000, -math.inf, -math.inf
    best, safest, log_z, marginals = run(converted(path, "float16"), scores, mask)
    assert (best[:2] == -100).all() and (safest[:2] == -100).all()
    assert log_z[0].isnan() and marginals[0].isnan().all() and log_z[1] == -math.inf and not marginals[1].any()
    assert torch.equal(best[2:], model.parts[0].decode(scores[2:]))


def test_the_drop_in_a_large_layer_and_a_float64_query_survive_each_tool(tmp_path):
    def ask(drop_in, large, small, scores, mask):
        few = scores[..., :4].transpose(0, 1)
        return drop_in.decode_tensor(few), large.decode(scores, mask), small.log_partition(scores[..., :5].double())

    torch.manual_seed(0)
    model = Asking(ask, CRF(4), chain(100), chain())
    model.parts[1].weight.data[100:5000:7] = -math.inf
    path = exported(tmp_path, model, 100)
    scores, mask = drawn(3, 30, 100, scale=5000)
    for recipe in "prepared quantised-in-loops", "quantised-in-loops", "float16":
        *tags, log_z = run(converted(path, recipe), scores, mask)
        *expected_tags, expected_log_z = model(scores, mask)
        assert_close(tags, expected_tags)
        assert (log_z > 65504).all() and torch.allclose(log_z, expected_log_z, rtol=1e-12)


def test_a_file_that_was_not_optimised_survives_each_tool(tmp_path):
    torch.manual_seed(0)
    model = Asking(lambda crf, scores, mask: crf.decode(scores, mask), ruled())
    path, given = exported(tmp_path, model, 3, optimize=False), drawn(3, 20, 3)
    for recipe in "prepared quantised", "float16":
        assert torch.equal(run(converted(path, recipe), *given)[0], model(*given))


def test_a_transformer_in_front_is_quantised_and_the_layer_stays_exact(tmp_path):
    transformers = pytest.importorskip("transformers")
    labels = ["O", "B-X", "I-X"]

    class Tagger(torch.nn.Module):
        def __init__(self):
            super().__init__()
            sizes = {"vocab_size": 50, "hidden_size": 32, "num_attention_heads": 2, "intermediate_size": 32}
            config = transformers.BertConfig(num_hidden_layers=1, num_labels=3, initializer_range=0.3, **sizes)
            self.encoder = transformers.BertForTokenClassification(config)
            self.crf = PatternCRF(PatternSet.linear_chain(labels), forbidden=constraints.tagging_scheme(labels))

        def forward(self, input_ids, attention_mask):
            logits = self.encoder(input_ids, attention_mask).logits
            return self.crf.decode(logits, attention_mask), logits

    torch.manual_seed(0)
    model, path = Tagger().eval(), tmp_path / "model.onnx"
    example = torch.randint(50, (2, 5)), torch.ones(2, 5, dtype=torch.int64)
    export(model, example, path, verbose=False, external_data=False)
    ids, mask = torch.randint(50, (4, 100)), (torch.arange(100) < torch.tensor([[100], [70], [9], [1]])).long()
    for recipe in RECIPES:
        # BERT's own position embeddings need auto_merge.
        tags, logits = run(converted(path, recipe, auto_merge=True), ids, mask)
        exact = model.crf.distribution(logits.double(), mask)
        # Its float16 logits may be rounded on their way to the layer, and not on their way to the output.
        assert_close(exact.score(tags), exact.score(exact.mode), rtol=FLOAT16_ROUNDING, atol=0)
        assert not any(re.search("(^|0)2", "".join(map(str, row))) for row in tags.tolist())
        assert (tags == model(ids, mask)[0])[mask == 1].float().mean() > 0.9
    operators = [node.op_type for node in onnx.load(tmp_path / "model_prepared_quantised.onnx").graph.node]
    assert "MatMulInteger" in operators
