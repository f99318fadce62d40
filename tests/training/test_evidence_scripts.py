"""The protein example and the evidence scripts, on made-up data."""

import json
import random
import re
import runpy
import sys
from pathlib import Path

import pytest
import torch
from made_up import write_letters

ROOT = Path(__file__).parents[2]
PROTEIN = ROOT / "examples" / "protein_structure.py"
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


def write_chains(path, runs):
    generator, rows = random.Random(0), ["id,input,expected"]
    for number in range(20):
        residues, states = zip(*(generator.choice(runs) for _ in range(5)), strict=True)
        rows.append(f"{number},{''.join(residues)},{''.join(states)}")
    path.write_text("\n".join(rows))
    return path


def test_run_length_constraints_leave_no_short_run(script, tmp_path):
    train = write_chains(tmp_path / "train.csv", [("AAAA", "HHHH"), ("G", "L"), ("VV", "EE")])
    test = write_chains(tmp_path / "test.csv", [("AA", "HH"), ("G", "L"), ("V", "E")])
    out = script(PROTEIN, train, test, "--epochs", 1, "--heads", "softmax", "constrained")
    assert "{'E': 2, 'H': 4, 'L': 1}" in out
    for method in ("viterbi", "posterior"):
        softmax, constrained = map(float, re.findall(rf"Runs too short by {method}: (\S+)", out))
        assert softmax > 0 == constrained


def test_a_chain_of_the_wrong_length_is_located(script, tmp_path):
    (tmp_path / "a.csv").write_text("input,expected\nAA,HH\nAA,H\n")
    with pytest.raises(SystemExit, match=r"a\.csv:3: "):
        script(PROTEIN, tmp_path / "a.csv", tmp_path / "a.csv")


@pytest.mark.parametrize(
    ("gold", "guess", "expected"),
    [
        ("LHHHHL", "LHHHHL", 1),
        ("HHHH", "EEEE", 0),
        ("HHHHHHEE", "HHHHLLLL", 6 * (4 + 2) / 6 / 8),
        ("HHHHHHHH", "HHHLLHHH", 2 * 8 * (3 + 1) / 8 / 16),
    ],
)
def test_segment_overlap_on_cases_worked_from_its_definition(gold, guess, expected):
    assert runpy.run_path(str(PROTEIN))["segment_overlap"]([gold], [guess]) == pytest.approx(expected)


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
