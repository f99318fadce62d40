"""What fit and evaluate make of a file's labels, and what they say about it."""

import json
import re

import pytest
import torch
from layouts import LAYOUTS, NAMES
from made_up import FIXTURES, SMALL, saved, trips, write_columns
from patterncrf_training import ModelOptions, SequenceLabeller, load_tagger
from patterncrf_training.tagger.output_layer import mine_patterns

from torch_patterncrf import START, PatternSet, constraints

FORMAT_1 = FIXTURES / "format_1"


def test_fit_says_what_it_chose_and_warns_once_of_repairs(patterncrf, tmp_path):
    file = saved(tmp_path, "a.iob2", LAYOUTS["universal_ner.iob2"][0].replace("B-LOC", "I-LOC", 1))
    status, _, err = patterncrf("fit", file, "--dev", file, "--out", tmp_path / "m", *SMALL)
    assert status == 0 and err.count("warning") == 1 and "repaired 1 label(s)" in err and "a.iob2:6" in err
    for part in (
        "a.iob2: CoNLL columns, tokens in column 2, labels in column 3\n",
        "line 2: Zoë/B-PER van/I-PER Dam/I-PER left/O Lima/B-LOC\n",
        "labels: B-LOC B-PER I-LOC I-PER O\n",
        "scheme BIO",
        "epoch 1: train_loss",
    ):
        assert part in err
    assert "\r" not in err


def test_numbered_labels_have_spans_once_they_are_named(patterncrf, tmp_path):
    file = saved(tmp_path, "a.jsonl", LAYOUTS["hub.jsonl"][0])
    fit = ("fit", file, "--dev", file, *SMALL, "--out")
    assert "no spans are scored; name them with --labels" in patterncrf(*fit, tmp_path / "numbers")[2]
    assert load_tagger(tmp_path / "numbers").labels == list("01234")
    assert "warning" not in patterncrf(*fit, tmp_path / "names", "--labels", ",".join([*NAMES, "B-ORG"]))[2]
    tagger = load_tagger(tmp_path / "names")
    assert "B-ORG" in tagger.labels and tagger.evaluate(file)["types"]["PER"]["support"] == 3


def test_bare_types_are_spans_under_io(patterncrf, tmp_path):
    file = saved(tmp_path, "a", re.sub("[BI]-", "", LAYOUTS["two_columns.conll"][0]))
    fit = ("fit", file, "--dev", file, *SMALL, "--out")
    assert "add --scheme IO" in patterncrf(*fit, tmp_path / "classes")[2]
    assert patterncrf(*fit, tmp_path / "m", "--scheme", "IO")[0] == 0
    types = load_tagger(tmp_path / "m").evaluate(file)["types"]
    assert {name: row["support"] for name, row in types.items()} == {"LOC": 2, "PER": 2}


def test_evaluate_repairs_gold_labels_and_scores_each_type(patterncrf, tmp_path):
    gold = [(["Ada", "left", "Lima"], ["I-PER", "O", "B-PER"]), (["Tom", "left", "Oslo"], ["B-PER", "O", "B-LOC"])]
    file = write_columns(tmp_path / "gold", gold)
    status, out, err = patterncrf("evaluate", FORMAT_1, file, "--json")
    assert status == 0 and "repaired 1 label(s)" in err
    assert json.loads(out)["types"] == {
        "LOC": {"precision": 1 / 2, "recall": 1, "f1": 2 / 3, "support": 1},
        "PER": {"precision": 1, "recall": 2 / 3, "f1": 4 / 5, "support": 3},
    }
    assert patterncrf("evaluate", FORMAT_1, file)[1].split()[-5:] == ["PER", "1.0000", "0.6667", "0.8000", "3"]


@pytest.mark.parametrize(
    ("content", "options"),
    [
        ("Ada I-PER\n", ["--strict-labels"]),
        ("Ada B-PER\nleft o\n", []),
        ("Ada B-PER\nleft o\n", ["--allow-unseen-labels"]),
        ("Ada 1\nleft 7\n", ["--labels", "O,B-PER"]),
        ("Ada B-PER\nleft O\n", ["--column", "3"]),
        ("Ada\tB-PER\nleft\t\n", []),
    ],
)
def test_every_option_that_a_message_suggests_exists_on_that_command(patterncrf, capsys, tmp_path, content, options):
    status, _, err = patterncrf("evaluate", FORMAT_1, saved(tmp_path, "gold", content), *options)
    with pytest.raises(SystemExit):
        patterncrf("evaluate", "--help")
    suggested, offered = (set(re.findall(r"--[a-z-]+", text)) for text in (err, capsys.readouterr().out))
    assert status == 2 and suggested and suggested <= offered


def test_an_unknown_label_is_neither_learned_nor_scored(patterncrf, tmp_path):
    sentences = [(tokens, ["?", *tags[1:]] if i % 2 else tags) for i, (tokens, tags) in enumerate(trips(20, seed=0))]
    file = write_columns(tmp_path / "a", sentences)
    status, _, err = patterncrf("fit", file, "--out", tmp_path / "m", "--unknown-label", "?", *SMALL)
    assert status == 0 and "10 unlabelled token(s)" in err and "warning" not in err
    tagger = load_tagger(tmp_path / "m")
    assert tagger.labels == sorted(NAMES) and tagger.scheme == "BIO"
    assert tagger.evaluate(file)["tokens"] == sum(len(tags) for _, tags in sentences) - 10


@pytest.mark.parametrize("constrained", [False, True])
def test_the_loss_sums_over_the_labels_of_an_unlabelled_token(constrained):
    torch.manual_seed(0)
    labels = ["B", "I", "O"]
    patterns, forbidden = PatternSet(labels, ["BI"] * constrained), constraints.tagging_scheme(labels) * constrained
    model = SequenceLabeller(torch.nn.Embedding(4, 3), 3, patterns, forbidden=forbidden)
    torch.nn.init.normal_(model.crf.weight)
    inputs, mask = {"input": torch.tensor([[0, 1, 2, 3]])}, torch.tensor([[True, True, True, False]])
    each = [-model.loss(inputs, torch.tensor([[0, tag, 1, -100]])) for tag in range(2 if constrained else 3)]
    partial = model.loss(inputs, torch.tensor([[0, -100, 1, -100]]), mask)
    torch.testing.assert_close(partial, -torch.stack(each).logsumexp(0))


def test_no_pattern_reaches_over_an_unlabelled_token():
    rows = [["A", None, "B", "B", None]] * 3 + [[None] * 9]
    patterns = mine_patterns(rows, ["A", "B"], ModelOptions(max_patterns=2))
    assert set(list(patterns)[2:]) == {(START, "A"), ("B", "B")}
