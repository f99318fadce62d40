"""The example on body movements, with made-up recordings."""

import re
import runpy
import sys
from pathlib import Path
from types import SimpleNamespace

import pytest
import torch
from made_up import write_movements

from torch_patterncrf import PatternCRF, PatternSet

SCRIPT = Path(__file__).parents[2] / "examples" / "activity.py"


@pytest.fixture(scope="module")
def example():
    return SimpleNamespace(**runpy.run_path(str(SCRIPT)))


def test_made_up_movements_are_learned_on_crops_and_streamed(example, tmp_path, monkeypatch, capsys):
    options = ["--models", "rules, on crops", "--steps", "60", "--picture", str(tmp_path / "a.png")]
    monkeypatch.setattr(sys, "argv", [str(SCRIPT), str(write_movements(tmp_path)), *options])
    monkeypatch.setattr(torch, "set_num_threads", lambda count: None)
    example.main()
    out = capsys.readouterr().out
    accuracy = {name: float(value) for name, value in re.findall(r"^\| (.*?) \| ([\d.]+) ", out, re.M)}
    assert accuracy["stream, max_delay=None"] == accuracy["whole recording"] > 95
    assert "Of 2 training crops, closed ends refuse 2 and open ends 0" in out and (tmp_path / "a.png").stat().st_size


def test_scores_on_a_case_worked_by_hand(example):
    found = example.scores([torch.tensor([0, 0, 0, 1, 2, 2])], [(None, torch.tensor([0, 0, 1, 1, 2, 2]))])
    assert found == pytest.approx({"Accuracy, %": 500 / 6, "Segment F1, %": 200 / 3})


def test_the_fitted_temperature_undoes_overconfidence(example):
    crf, potentials = PatternCRF(PatternSet.linear_chain(3)), torch.randn(1, 20_000, 3)
    rows = [(3 * potentials[0], crf.sample(potentials)[0, 0])]
    assert example.fit_temperature(crf, rows) == pytest.approx(3, rel=0.05)
