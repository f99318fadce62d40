"""What release 34dd97a stored, with rules in every format, still opens and answers as it did then."""

import json
import pickle
from pathlib import Path

import pytest
import torch
from safetensors.torch import load_file
from torch.testing import assert_close
from write_files import FORBIDDEN, GRAMMAR, PATTERNS, SENTENCES, TEXT, Queries, weight_gradient

from torch_patterncrf import PatternCRF, PatternSet

FILES = Path(__file__).parent / "34dd97a"
ANSWERS = load_file(FILES / "answers.safetensors")
POTENTIALS, TAGS, MASK, SPANS = INPUTS = [ANSWERS[name] for name in ("potentials", "tags", "mask", "spans")]


def unpickled(name):
    return pickle.loads((FILES / f"{name}.pickle").read_bytes())


def described(name):
    return json.loads((FILES / f"{name}.json").read_text())


def loaded(state):
    crf = PatternCRF.from_dict(described("layer"))
    crf.load_state_dict(state)
    return crf


def assert_same_answers(queries):
    results = queries(*INPUTS)
    assert len(results) == 12
    assert_close(results, {name: ANSWERS[name] for name in results})
    assert_close(weight_gradient(results, queries.crf.weight), ANSWERS["weight_gradient"])


LAYERS = {
    "dict and state_dict": lambda: loaded(torch.load(FILES / "state_dict.pt", weights_only=True)),
    "dict and safetensors": lambda: loaded(load_file(FILES / "state_dict.safetensors")),
    "pickle": lambda: unpickled("layer"),
    "torch.save": lambda: torch.load(FILES / "layer.pt", weights_only=False),
    "pickled again": lambda: pickle.loads(pickle.dumps(unpickled("layer"))),
}


@pytest.mark.parametrize("source", LAYERS)
def test_layer(source):
    crf = LAYERS[source]()
    assert (crf.patterns, crf.forbidden, crf.grammar) == (PATTERNS, FORBIDDEN, GRAMMAR)
    assert_same_answers(Queries(crf))


def test_patterns_and_rules():
    assert unpickled("patterns") == PatternSet.from_dict(described("patterns")) == PATTERNS
    assert unpickled("rules") == (FORBIDDEN, GRAMMAR)


def test_the_short_form_of_a_chain():
    chain = unpickled("chain")
    assert chain.patterns == PatternCRF.from_dict(described("chain")).patterns == PatternSet.linear_chain("SioH")
    assert_close(chain.log_partition(POTENTIALS[..., :4], MASK), ANSWERS["chain_log_z"])


def test_drop_in():
    assert_close(unpickled("drop_in")(POTENTIALS[..., :4], TAGS, MASK, "none"), ANSWERS["drop_in_likelihood"])


def test_distribution():
    dist = unpickled("distribution")
    assert_close((dist.log_partition(), dist.entropy(), dist.mode), [ANSWERS[x] for x in ("log_z", "entropy", "best")])


@pytest.mark.skipif(torch.__version__ < "2.13", reason="torch does not read the programs of a later torch")
def test_exported_program():
    program = torch.export.load(FILES / "program.pt2").module()
    assert_same_answers(program)
    assert_close(program(*(tensor[:2] for tensor in INPUTS))["loss"], ANSWERS["loss"][:2])


@pytest.mark.parametrize("folder", ["model", "transformer_model"])
def test_model_folder(folder, capsys):
    cli = pytest.importorskip("patterncrf_training.cli")
    assert cli.main(["tag", str(FILES / folder), str(FILES / "model_input.txt"), "--format=text", "--confidence"]) == 0
    found, expected = (
        [token.rsplit("/", 1) for token in text.split()]
        for text in (capsys.readouterr().out, (FILES / f"{folder}_output.txt").read_text())
    )
    assert [tagged for tagged, _ in found] == [tagged for tagged, _ in expected]
    # One unit in the last printed digit, since another processor may round the other way.
    assert [float(share) for _, share in found] == pytest.approx([float(share) for _, share in expected], abs=1.5e-4)


def test_hugging_face_folder():
    transformers = pytest.importorskip("transformers")
    from torch_patterncrf import hf

    folder = FILES / "classifier"
    model = transformers.AutoModelForTokenClassification.from_pretrained(folder)
    inputs = hf.encode_words(transformers.AutoTokenizer.from_pretrained(folder), SENTENCES, tensors=True)
    found = {**inputs, **model(**inputs)}
    for name in "input_ids", "word_mask", "tags", "logits":
        assert_close(found[name], ANSWERS[f"classifier_{name}"])
    spans = transformers.pipeline("ner", model=str(folder), aggregation_strategy="simple")(TEXT)
    assert spans == [
        span | {"score": pytest.approx(span["score"], abs=1e-5)} for span in described("classifier_output")
    ]


def test_exported_divergence():
    stored = load_file(FILES / "divergence.safetensors")
    assert stored["divergence"].isfinite().tolist() == [True, False]
    assert_close(torch.export.load(FILES / "divergence.pt2").module()(stored["potentials"]), stored["divergence"])
