"""What the releases from 34dd97a on stored, with rules in every format, still opens and answers as it did then."""

import json
import pickle
from pathlib import Path

import pytest
import torch
from safetensors.torch import load_file
from torch.testing import assert_close
from write_files import (
    FORBIDDEN,
    GRAMMAR,
    PATTERNS,
    READER,
    SENTENCES,
    TEXT,
    VOCABULARY,
    Queries,
    reader_answers,
    weight_gradient,
)

from torch_patterncrf import PatternCRF, PatternSet
from torch_patterncrf.ctc import TextCRF

needs_new_torch = pytest.mark.skipif(torch.__version__ < "2.13", reason="torch cannot read a later torch's programs")


class Release:
    def __init__(self, name):
        self.files = Path(__file__).parent / name
        self.answers = load_file(self.files / "answers.safetensors")
        self.inputs = [self.answers[name] for name in ("potentials", "tags", "mask", "spans")]

    def unpickled(self, name):
        return pickle.loads((self.files / f"{name}.pickle").read_bytes())

    def described(self, name):
        return json.loads((self.files / f"{name}.json").read_text())

    def state(self, name):
        return torch.load(self.files / f"{name}.pt", weights_only=True)

    def assert_same_answers(self, queries):
        results = queries(*self.inputs)
        assert len(results) == 12
        assert_close(results, {name: self.answers[name] for name in results})
        assert_close(weight_gradient(results, queries.crf.weight), self.answers["weight_gradient"])


@pytest.fixture(params=["34dd97a", "2834b3c"])
def release(request):
    return Release(request.param)


def loaded(module, state):
    module.load_state_dict(state)
    return module


def from_dict(release):
    return PatternCRF.from_dict(release.described("layer"))


LAYERS = {
    "dict and state_dict": lambda release: loaded(from_dict(release), release.state("state_dict")),
    "dict and safetensors": lambda it: loaded(from_dict(it), load_file(it.files / "state_dict.safetensors")),
    "pickle": lambda release: release.unpickled("layer"),
    "torch.save": lambda release: torch.load(release.files / "layer.pt", weights_only=False),
    "pickled again": lambda release: pickle.loads(pickle.dumps(release.unpickled("layer"))),
}


@pytest.mark.parametrize("source", LAYERS)
def test_layer(release, source):
    crf = LAYERS[source](release)
    assert (crf.patterns, crf.forbidden, crf.grammar) == (PATTERNS, FORBIDDEN, GRAMMAR)
    release.assert_same_answers(Queries(crf))


def test_patterns_and_rules(release):
    assert release.unpickled("patterns") == PatternSet.from_dict(release.described("patterns")) == PATTERNS
    assert release.unpickled("rules") == (FORBIDDEN, GRAMMAR)


def test_the_short_form_of_a_chain(release):
    chain, (potentials, _, mask, _) = release.unpickled("chain"), release.inputs
    described = PatternCRF.from_dict(release.described("chain"))
    assert chain.patterns == described.patterns == PatternSet.linear_chain("SioH")
    assert_close(chain.log_partition(potentials[..., :4], mask), release.answers["chain_log_z"])


def test_drop_in(release):
    potentials, tags, mask, _ = release.inputs
    likelihood = release.unpickled("drop_in")(potentials[..., :4], tags, mask, "none")
    assert_close(likelihood, release.answers["drop_in_likelihood"])


def assert_same_distribution(dist, answers):
    assert_close((dist.log_partition(), dist.entropy(), dist.mode), [answers[x] for x in ("log_z", "entropy", "best")])


def test_distribution(release):
    assert_same_distribution(release.unpickled("distribution"), release.answers)


@needs_new_torch
def test_exported_program(release):
    program = torch.export.load(release.files / "program.pt2").module()
    release.assert_same_answers(program)
    assert_close(program(*(tensor[:2] for tensor in release.inputs))["loss"], release.answers["loss"][:2])


@needs_new_torch
def test_exported_divergence(release):
    stored = load_file(release.files / "divergence.safetensors")
    assert stored["divergence"].isfinite().tolist() == [True, False]
    program = torch.export.load(release.files / "divergence.pt2").module()
    assert_close(program(stored["potentials"]), stored["divergence"])


@pytest.mark.parametrize(
    "output", sorted(Path(__file__).parent.glob("*/*model_output.txt")), ids=lambda path: path.name
)
def test_model_folder(output, capsys):
    cli = pytest.importorskip("patterncrf_training.cli")
    folder, given = output.with_name(output.name.removesuffix("_output.txt")), output.with_name("model_input.txt")
    assert cli.main(["tag", str(folder), str(given), "--format=text", "--confidence"]) == 0
    found, expected = (
        [token.rsplit("/", 1) for token in text.split()] for text in (capsys.readouterr().out, output.read_text())
    )
    assert [tagged for tagged, _ in found] == [tagged for tagged, _ in expected]
    # One unit in the last printed digit, since another processor may round the other way.
    assert [float(share) for _, share in found] == pytest.approx([float(share) for _, share in expected], abs=1.5e-4)


def test_hugging_face_folder(release):
    transformers = pytest.importorskip("transformers")
    from torch_patterncrf import hf

    folder = release.files / "classifier"
    model = transformers.AutoModelForTokenClassification.from_pretrained(folder)
    inputs = hf.encode_words(transformers.AutoTokenizer.from_pretrained(folder), SENTENCES, tensors=True)
    found = {**inputs, **model(**inputs)}
    for name in "input_ids", "word_mask", "tags", "logits":
        assert_close(found[name], release.answers[f"classifier_{name}"])
    spans = transformers.pipeline("ner", model=str(folder), aggregation_strategy="simple")(TEXT)
    assert spans == [
        span | {"score": pytest.approx(span["score"], abs=1e-5)} for span in release.described("classifier_output")
    ]


# The formats below were first released in 2834b3c.
LATER = Release("2834b3c")
READ = load_file(LATER.files / "reader_answers.safetensors")
FRAME_INPUTS = [READ[name] for name in ("logits", "tags", "mask", "spans")]


def test_hugging_face_folder_with_a_kept_head():
    transformers = pytest.importorskip("transformers")
    from torch_patterncrf import hf  # noqa: F401  It registers the model.

    model = transformers.AutoModelForTokenClassification.from_pretrained(LATER.files / "kept_head")
    ids = LATER.answers["kept_head_input_ids"]
    output = model(input_ids=ids, word_mask=torch.ones_like(ids))
    assert_close((output.tags, output.logits), (LATER.answers["kept_head_tags"], LATER.answers["kept_head_logits"]))


READERS = {
    "dict and state_dict": lambda: loaded(
        TextCRF.from_dict(LATER.described("reader")), LATER.state("reader_state_dict")
    ),
    "pickle": lambda: LATER.unpickled("reader"),
    "pickled again": lambda: pickle.loads(pickle.dumps(LATER.unpickled("reader"))),
}
FRAME_LAYERS = {
    "pickle": lambda: LATER.unpickled("frames"),
    "state_dict": lambda: loaded(TextCRF(VOCABULARY, **READER).crf, LATER.state("frames_state_dict")),
    "of the reader": lambda: LATER.unpickled("reader").crf,
}


def assert_same_frames(queries):
    results = queries(*FRAME_INPUTS)
    assert_close(results, {name: READ[name] for name in results})


@pytest.mark.parametrize("source", READERS)
def test_reader(source):
    reader = READERS[source]()
    answers, transcripts = reader_answers(reader, READ["logits"], READ["tokens"], READ["mask"])
    assert_close(answers, {name: READ[name] for name in answers})
    assert transcripts == LATER.described("transcripts")
    assert reader.to_dict() == LATER.described("reader") == TextCRF(VOCABULARY, **READER).to_dict()


def test_reader_without_parameters():
    reader = LATER.unpickled("frozen_reader")
    assert (reader.weight.tolist(), reader.backend, list(reader.parameters())) == ([0.5, -1.0], "torch", [])
    assert_close(reader.log_fit(READ["logits"], READ["mask"]), READ["log_fit"])


@pytest.mark.parametrize("source", FRAME_LAYERS)
def test_layer_over_frames(source):
    assert_same_frames(Queries(FRAME_LAYERS[source]()))


def test_distribution_over_frames():
    assert_same_distribution(LATER.unpickled("frame_distribution"), READ)


@needs_new_torch
def test_exported_program_over_frames():
    assert_same_frames(torch.export.load(LATER.files / "frames.pt2").module())
