"""The evidence scripts, on made-up data."""

import json
import runpy
import sys
from pathlib import Path

import pytest
import torch
from made_up import trips, write_columns, write_letters

ROOT = Path(__file__).parents[2]
EVIDENCE = ROOT / "benchmarks" / "evidence"


@pytest.fixture
def script(monkeypatch, capsys):
    threads = torch.get_num_threads()

    def run(path, *arguments):
        monkeypatch.syspath_prepend(ROOT)
        monkeypatch.setattr(sys, "argv", [str(path), *map(str, arguments)])
        runpy.run_path(str(path), run_name="__main__")
        return capsys.readouterr().out

    yield run
    torch.set_num_threads(threads)


@pytest.fixture
def train_file(tmp_path):
    return write_columns(tmp_path / "train.conll", trips(40, seed=0))


def test_the_text_comparison_tabulates_old_and_new_runs(script, train_file, tmp_path):
    results = tmp_path / "runs.jsonl"
    command = (EVIDENCE / "text_tagging.py", *[train_file] * 3, "--max-epochs", 1, "--heads", "first-order")
    assert "| first-order | 100.00 | 100.00 | 0.00 |" in script(*command, "--seeds", 0, "--results", results)
    run = json.loads(results.read_text())
    with results.open("a") as file:
        print(json.dumps(run | {"seed": 1, "values": run["values"] | {"Dev span F1, %": 98}}), file=file)
    assert "| first-order | 99.00 ± 1.41 |" in script(*command, "--seeds", 0, 1, "--results", results)


def test_a_lexicon_grammar_or_patterns_tell_letters_apart(script, tmp_path):
    write_letters(tmp_path / "letters")
    options = ("--data", tmp_path / "letters", "--seeds", 0, "--max-epochs", 1, "--heads", "softmax", "patterns")
    rows = script(EVIDENCE / "ocr_convolutional.py", *options).splitlines()[2:]
    assert rows == ["| softmax | 16.67 | 16.67 | 0.00 | 0.00 |", "| patterns | 0.00 | 0.00 | 0.00 | 0.00 |"]


def test_the_table_of_orders_is_printed_and_plotted(script, tmp_path):
    pytest.importorskip("matplotlib")
    write_letters(tmp_path / "letters")
    out = script(
        EVIDENCE / "ocr_orders.py", "--data", tmp_path / "letters", "--orders", 2, "--plot", tmp_path / "a.png"
    )
    assert "| 2 | 32 | 100.00 ± 0.00 | 89.9 |" in out
    assert (tmp_path / "a.png").read_bytes().startswith(b"\x89PNG")


def test_the_crfsuite_yardstick_learns_its_training_file(script, train_file):
    pytest.importorskip("pycrfsuite")
    assert "span_f1: 1.0\n" in script(EVIDENCE / "crfsuite_baseline.py", train_file, train_file)


def test_the_kept_head_script_counts_spans_split_words_and_invalid_labels(script, tmp_path):
    transformers = pytest.importorskip("transformers")
    from tiny_encoders import bert

    tokenizer, config = bert()
    config.id2label = dict(enumerate(["O", "B-PER", "I-PER"]))
    config.label2id = {name: index for index, name in config.id2label.items()}
    stock = transformers.BertForTokenClassification(config)
    stock.classifier.weight.data.zero_()
    stock.classifier.bias.data = torch.tensor([0.0, 4.0, 5.0])  # Each piece on its own is I-PER.
    stock.save_pretrained(tmp_path)
    tokenizer.save_pretrained(tmp_path)
    (data := tmp_path / "data").write_text("Ada\tB-person\nMoss\tI-person\n\t\nAl\tB-group\n")
    lines = script(EVIDENCE / "kept_head.py", data, data, "--model", tmp_path).splitlines()
    assert "| stock | text | none | as returned | 0.0 | 0.0 | 0.0 | 0.0 | 2 | 3 |" in lines
    assert "| stock | text | first | as returned | 66.7 | 66.7 | 50.0 | 100.0 | 2 | 0 |" in lines
    assert "| from_classifier | words | simple | as returned | 66.7 | 66.7 | 50.0 | 100.0 | 0 | 0 |" in lines
