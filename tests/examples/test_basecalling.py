"""The basecaller of examples/ and the studies around it, on made-up reads."""

import importlib
import itertools
import math
import re
import sys
from collections import defaultdict
from pathlib import Path

import numpy as np
import pytest
import torch
from made_up import write_reads

ROOT = Path(__file__).parents[2]


@pytest.fixture
def load(monkeypatch):
    """Imports a module of examples/ or benchmarks/."""
    threads = torch.get_num_threads()
    monkeypatch.syspath_prepend(ROOT / "examples")
    monkeypatch.syspath_prepend(ROOT)
    yield importlib.import_module
    torch.set_num_threads(threads)


@pytest.fixture
def reads(tmp_path):
    return tmp_path, write_reads(tmp_path)


@pytest.mark.parametrize(
    ("called", "true", "edits", "matched"),
    [
        ("0123", "0123", 0, [0, 1, 2, 3]),
        ("0323", "0123", 1, [0, -1, 2, 3]),
        ("03", "0123", 2, [0, 3]),
        ("2012", "01", 2, [-1, 0, 1, -1]),
        ("", "01", 2, []),
    ],
)
def test_edits_on_cases_worked_by_hand(load, called, true, edits, matched):
    found = load("nanopore_calls").compare(list(map(int, called)), np.array(list(map(int, true))))
    assert (found[0], found[1].tolist()) == (edits, matched)


def test_auroc_counts_a_tie_as_half(load):
    assert load("nanopore_calls").auroc(np.array([0.9, 0.5]), np.array([0.5, 0.1])) == 3.5 / 4


@pytest.mark.parametrize("bonus", [0, 0.7])
def test_a_wide_beam_finds_the_most_probable_tokens(load, bonus):
    for logits in torch.randn(10, 5, 3):
        worths, chances = defaultdict(float), logits.softmax(1).tolist()
        for path in itertools.product(range(3), repeat=5):
            tokens = tuple(label for label, _ in itertools.groupby(path) if label != 2)
            worths[tokens] += math.prod(map(list.__getitem__, chances, path)) * math.exp(bonus * len(tokens))
        assert tuple(load("ctc_baseline").beam_search(logits, 100, bonus)) == max(worths, key=worths.get)


def test_the_study_can_start_the_head_either_way(load, reads):
    example = load("basecalling")
    for layer, zero_head in [("patterns", False), ("global", True)]:
        settings = example.Settings(layer, steps=1, learning_rate=0.0, zero_head=zero_head)
        assert example.train(settings, reads[0], 0).projection.weight.any() != zero_head


def test_the_example_learns_to_call_bases(load, reads, monkeypatch, capsys):
    folder, picture = reads[0], reads[0] / "read.png"
    monkeypatch.setattr(sys, "argv", ["basecalling", str(folder), "--steps", "80", "--picture", str(picture)])
    load("basecalling").main()
    out = capsys.readouterr().out
    rates = {
        (layer, method): float(rate)
        for layer, method, rate in re.findall(r"^\| (\w+) \| ([a-z_]+) .* (\S+) \|$", out, re.M)
    }
    assert len(rates) == 5 and max(rates.values()) < 50 and rates["patterns", "pattern_posterior"] < 10
    sizes = [int(size.replace(",", "")) for size in re.findall(r"^\| \w+ \| [a-z_]+ \| ([\d,]+) ", out, re.M)]
    assert len(sizes) == 5 and max(sizes) < 1.01 * min(sizes)
    assert "AUROC" in out and picture.stat().st_size


def test_the_study_trains_longer_until_the_dev_edits_stop_falling(load, monkeypatch, capsys):
    study = load("benchmarks.evidence.basecalling_study")
    best = {"ctc": 4000, "patterns": 1000}

    def run(self, runs):
        rates = [20 + abs(math.log2(settings.steps / best[settings.layer])) for settings, _, _ in runs]
        return [{"dev": rate, "test": 40 - rate, "seconds": 1, "parameters": 1} for rate in rates]

    monkeypatch.setattr(study.Study, "run", run)
    study.Study(Path(), [0], None).longer()
    assert re.findall(r"^\| ([a-z]+) \| \d? \| (\d+)", capsys.readouterr().out, re.M) == [
        ("ctc", "4000"),
        ("patterns", "1000"),
    ]


def test_the_layers_learn_from_aligned_events(load, reads, monkeypatch, capsys):
    script = load("benchmarks.evidence.nanopore_events")
    monkeypatch.setattr(script, "STEPS", 20)
    monkeypatch.setattr(script, "RATES", [0.02])
    monkeypatch.setattr(sys, "argv", ["events", str(reads[0]), "--seeds", "0", "--heads", "softmax", "encoder-scored"])
    script.main()
    accuracies = re.findall(r"(\d+\.\d+) \|$", capsys.readouterr().out, re.M)
    assert len(accuracies) == 2 and min(map(float, accuracies)) > 80
