"""What release 70d5557 stored still opens, and answers as it did then. Never edit a release's folder."""

import json
import pickle
import subprocess
import sys
import zipfile
from pathlib import Path

import pytest
import torch
from safetensors.torch import load_file
from torch.testing import assert_close

from torch_patterncrf import END, START, PatternCRF, PatternSet

FILES = Path(__file__).parent / "70d5557"
ANSWERS = load_file(FILES / "answers.safetensors")
POTENTIALS, TAGS, MASK = INPUTS = ANSWERS["potentials"], ANSWERS["tags"], ANSWERS["mask"]
PATTERNS = PatternSet("abc", ["ab", "abc", "bc", "cc", (START, "b"), ("c", END), ("b", "c", END)])
FORBIDDEN = ("a", "a", "a"), (START, "c", "c")
QUERIES = "loss", "log_z", "marginals", "best", "log_prob", "entropy", "top_tags", "top_log_probs", "cold_sample"


def unpickled(name):
    return pickle.loads((FILES / f"{name}.pickle").read_bytes())


def assert_same_answers(results, weight):
    assert_close(dict(zip(QUERIES, results, strict=True)), {name: ANSWERS[name] for name in QUERIES})
    assert_close(torch.autograd.grad(results[0].sum(), weight)[0], ANSWERS["weight_gradient"])


def loaded(state):
    crf = PatternCRF(PATTERNS, forbidden=FORBIDDEN)
    crf.load_state_dict(state)
    return crf


LAYERS = {
    "state_dict": lambda: loaded(torch.load(FILES / "state_dict.pt", weights_only=True)),
    "safetensors": lambda: loaded(load_file(FILES / "state_dict.safetensors")),
    "pickle": lambda: unpickled("layer"),
    "torch.save": lambda: torch.load(FILES / "layer.pt", weights_only=False),
    "pickled again": lambda: pickle.loads(pickle.dumps(unpickled("layer"))),
}


@pytest.mark.parametrize("source", LAYERS)
def test_layer(source):
    crf = LAYERS[source]()
    assert (crf.patterns, crf.forbidden, crf.backend) == (PATTERNS, FORBIDDEN, "auto")
    dist = crf.distribution(POTENTIALS, MASK)
    results = [crf(*INPUTS, reduction="none")]
    results += [query(POTENTIALS, MASK) for query in (crf.log_partition, crf.marginals, crf.decode)]
    results += [dist.log_prob(TAGS), dist.entropy(), *dist.topk(3), crf.sample(1000 * POTENTIALS, MASK)]
    assert_same_answers(results, crf.weight)
    crf.load_state_dict(crf.state_dict())


def test_pattern_sets():
    assert unpickled("patterns") == PatternSet.from_dict(json.loads((FILES / "patterns.json").read_text())) == PATTERNS
    assert unpickled("pattern_list") == list(PATTERNS)


def test_drop_in():
    crf = unpickled("drop_in")
    assert_close(crf(POTENTIALS[..., :3], TAGS, MASK, "none"), ANSWERS["drop_in_likelihood"])
    assert crf.decode(POTENTIALS[..., :3]) == ANSWERS["drop_in_best"].tolist()


def test_distribution():
    dist = unpickled("distribution")
    assert_close((dist.log_partition(), dist.entropy(), dist.mode), [ANSWERS[x] for x in ("log_z", "entropy", "best")])


@pytest.mark.skipif(torch.__version__ < "2.13", reason="torch does not read the programs of a later torch")
def test_exported_program():
    program = torch.export.load(FILES / "program.pt2").module()
    assert_same_answers(program(*INPUTS), program.crf.weight)
    assert_close(program(*(tensor[2:, :3] for tensor in INPUTS))[0], ANSWERS["loss"][2:])


def test_model_folder(capsys):
    cli = pytest.importorskip("patterncrf_training.cli")
    assert cli.main(["tag", str(FILES / "model"), str(FILES / "model_input.jsonl"), "--confidence"]) == 0
    assert capsys.readouterr().out == (FILES / "model_output.jsonl").read_text(encoding="utf-8")


def test_a_pickle_opens_before_the_package_is_imported():
    script = f"import pickle; print(len(pickle.load(open({str(FILES / 'patterns.pickle')!r}, 'rb'))))"
    assert subprocess.run([sys.executable, "-c", script], capture_output=True, text=True).stdout == "10\n"


def test_no_file_names_a_path_of_the_machine_that_wrote_it():
    for path in Path(__file__).parent.glob("*/**/*.*"):
        if "__pycache__" not in path.parts:
            contents = [path.read_bytes()]
            if zipfile.is_zipfile(path):
                with zipfile.ZipFile(path) as archive:
                    contents += map(archive.read, archive.namelist())
            assert not any(b"site-packages" in data or b'.py\\"' in data for data in contents), path
