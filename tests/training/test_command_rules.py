import itertools
import json
import re

import pytest
import torch
from made_up import SMALL, saved, write_columns
from patterncrf_training import ModelOptions, load_tagger
from patterncrf_training.arguments import parse
from patterncrf_training.cli import main

ROWS = ["iHHo", "iiHHHo", "oHHi", "ooHHii", "iHHoo", "iii"]
GRAMMAR, FORBID, PATTERN = "[io]+ (H{2,} [io]+)*", "iH+i|oH+o", "[^H]H{3}"
RULES = ("--grammar", GRAMMAR, "--grammar", "..+", "--forbid", FORBID, "--pattern", PATTERN)


def corpus(path, rows):
    return write_columns(path, [([f"w{i}" for i in range(len(row))], row) for row in rows])


@pytest.fixture(scope="module")
def model(tmp_path_factory):
    """Barely trained, so that only the rules keep its answers valid."""
    folder = tmp_path_factory.mktemp("rules")
    file = corpus(folder / "train", [*ROWS, "iUUHo"])
    options = (*SMALL, *RULES, "--unknown-label", "U", "--decode", "posterior", "--max-length", 1)
    assert main(list(map(str, ("fit", file, "--dev", file, "--out", folder / "m", *options)))) == 0
    return folder / "m"


def test_the_folder_keeps_the_rules_and_both_decodings_follow_them(model):
    tagger, tokens = load_tagger(model), ["w1", "w4", "w2", "w0", "w3"]
    assert tagger.labels == ["H", "i", "o"] and tagger.model.decoding == "posterior"
    rows = ["".join(row) for row in itertools.product("Hio", repeat=5)]
    valid = [row for row in rows if re.fullmatch(GRAMMAR.replace(" ", ""), row) and not re.search(FORBID, row)]
    differed = False
    for seed in range(12):
        torch.manual_seed(seed)
        weight = torch.nn.init.normal_(tagger.model.crf.weight, std=0.3).tolist()
        torch.nn.init.normal_(tagger.model.projection.weight, std=0.3)
        emitted = tagger.model(tagger.model.encoder.prepare([tokens]))[0].detach() + torch.tensor(weight[:3])
        scores = [sum(emitted[t, "Hio".index(tag)] for t, tag in enumerate(row)) for row in valid]
        scores = [score + weight[3] * len(re.findall(PATTERN, row)) for score, row in zip(scores, valid, strict=True)]
        shares = dict(zip(valid, torch.stack(scores).softmax(0).tolist(), strict=True))
        right = {row: sum(share * sum(map(str.__eq__, row, other)) for other, share in shares.items()) for row in valid}
        answers = []
        for tagger.model.decoding, values in (("viterbi", shares), ("posterior", right)):
            answers.append("".join(tagger.tag([tokens])[0].tags))
            assert values[answers[-1]] == pytest.approx(max(values.values()), abs=1e-5)
        differed |= answers[0] != answers[1]
    assert differed


def test_patterns_lists_an_expression(patterncrf, model):
    (row,) = json.loads(patterncrf("patterns", model, "--json")[1])
    assert PATTERN in row["pattern"] and row["weight"] != 0


@pytest.mark.parametrize(("options", "method"), [((), "posterior"), (("--decode", "viterbi"), "viterbi")])
def test_tag_and_evaluate_decode_as_in_training_unless_told(patterncrf, model, monkeypatch, options, method):
    layer, methods = type(load_tagger(model).model.crf), []
    decode = layer.decode
    monkeypatch.setattr(layer, "decode", lambda *given, method: methods.append(method) or decode(*given, method=method))
    for command in ("tag", "evaluate"):
        assert patterncrf(command, model, model.parent / "train", *options)[0] == 0
    assert methods == [method] * 2


def test_a_sentence_that_the_grammar_cannot_fill_is_located(patterncrf, model, tmp_path):
    status, _, err = patterncrf("tag", model, saved(tmp_path, "a.txt", "w0 w1\nw0\n"))
    assert status == 2 and "a.txt:2: the rules allow no labelling of 1 token(s)" in err


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        (("--forbid", "oH"), r"train:14: the rules do not allow 'H' on 'w1' \(token 2 of 4\), and 2 of 6 training"),
        (("--grammar", "...."), r"train:6: the rules allow no labelling of 6 token"),
        (("--pattern", "iH", "--forbid", "iX"), "--forbid 'iX': .*'X'"),
        (("--pattern", "H*"), r"--pattern 'H\*': .*empty"),
        (("--grammar", "(i"), r"--grammar '\(i': .*position 0"),
    ],
)
def test_a_rule_at_fault_or_at_odds_with_the_gold_labels_is_named(patterncrf, tmp_path, options, cause):
    file = corpus(tmp_path / "train", ROWS)
    status, _, err = patterncrf("fit", file, "--dev", file, "--out", tmp_path / "m", *SMALL, *options)
    assert status == 2 and re.search(cause, err.splitlines()[-1]) and list(tmp_path.iterdir()) == [file]


def test_rules_come_singly_or_as_lists_from_python_and_config_files(tmp_path):
    assert ModelOptions(grammar="[io]+", forbid=["a", "b", "a"]) == ModelOptions(grammar=("[io]+",), forbid=("a", "b"))
    config = saved(tmp_path, "fit.yaml", "grammar: '[io]+'\nforbid: [a, b]\n")
    _, arguments = parse(["fit", "train", "--out", "m", "--config", str(config), "--grammar", "[io]"])
    assert (arguments.grammar, arguments.forbid) == (["[io]+", "[io]"], ["a", "b"])
