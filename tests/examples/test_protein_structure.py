"""The example protein_structure, on made-up chains."""

import random
import re
import runpy
import sys
from pathlib import Path

import pytest
import torch

SCRIPT = Path(__file__).parents[2] / "examples" / "protein_structure.py"


@pytest.fixture
def script(monkeypatch, capsys):
    threads = torch.get_num_threads()

    def run(*arguments):
        monkeypatch.setattr(sys, "argv", [str(SCRIPT), *map(str, arguments)])
        runpy.run_path(str(SCRIPT), run_name="__main__")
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
    out = script(train, test, "--epochs", 1, "--heads", "softmax", "constrained")
    assert "{'E': 2, 'H': 4, 'L': 1}" in out
    for method in ("viterbi", "posterior"):
        softmax, constrained = map(float, re.findall(rf"Runs too short by {method}: (\S+)", out))
        assert softmax > 0 == constrained


def test_a_chain_of_the_wrong_length_is_located(script, tmp_path):
    (tmp_path / "a.csv").write_text("input,expected\nAA,HH\nAA,H\n")
    with pytest.raises(SystemExit, match=r"a\.csv:3: "):
        script(tmp_path / "a.csv", tmp_path / "a.csv")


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
    assert runpy.run_path(str(SCRIPT))["segment_overlap"]([gold], [guess]) == pytest.approx(expected)
