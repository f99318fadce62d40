"""The basecaller of examples/ and the studies around it, on made-up reads."""

import importlib
import itertools
import math
import re
import sys
from collections import defaultdict
from pathlib import Path

import h5py
import numpy as np
import pytest
import torch

ROOT = Path(__file__).parents[2]


@pytest.fixture
def load(monkeypatch):
    """Imports a module of examples/ or benchmarks/."""
    threads = torch.get_num_threads()
    monkeypatch.syspath_prepend(ROOT / "examples")
    monkeypatch.syspath_prepend(ROOT)
    yield importlib.import_module
    torch.set_num_threads(threads)


def write_read(path, start, count, strand="+", aligned=True):
    """A read whose current names the base and the one before it. Returns its bases."""
    random = np.random.default_rng(start)
    bases, lengths = random.integers(4, size=count), random.integers(7, 14, count)
    signal = np.repeat(500 + 120 * bases + 25 * np.roll(bases, 1), lengths) + random.normal(0, 3, lengths.sum())
    events = np.zeros(count, [("start", "<u4"), ("length", "<u4"), ("base", "S1")])
    events["start"], events["length"], events["base"] = (
        lengths.cumsum() - lengths,
        lengths,
        [b"ACGT"[b : b + 1] for b in bases],
    )
    with h5py.File(path, "w") as file:
        file["Raw/Reads/Read_1/Signal"] = np.append(np.zeros(30), signal).astype(np.int16)
        if aligned:
            group = file.create_group("Analyses/RawGenomeCorrected_000/BaseCalled_template")
            group.create_dataset("Events", data=events).attrs["read_start_rel_to_raw"] = 30
            group.create_group("Alignment").attrs.update(mapped_start=start, mapped_strand=strand)
    return bases.tolist()


@pytest.fixture
def reads(tmp_path):
    """Two reads across the start of a test block, one across the start of the dev part, and one without bases."""
    places = {"a": (5800, 500), "b": (200, 6000, "-"), "c": (29_900, 300), "d": (0, 200, "+", False)}
    return tmp_path, [write_read(tmp_path / f"{name}.fast5", *place) for name, place in places.items()]


def test_no_read_and_no_position_is_in_both_training_and_testing(load, reads):
    folder, (a, b, c, _) = reads
    parts = load("nanopore_reads").read_folder(folder)
    bases = {name: [stretch.bases.tolist() for stretch in part] for name, part in parts.items()}
    # The second read is on the other strand, so it starts in the test block. The third starts in one too.
    assert bases == {"train": [b[200:]], "dev": [c[100:]], "test": [a[200:]]}
    (stretch,) = parts["test"]
    levels = stretch.signal[stretch.starts]
    assert all(levels[stretch.bases == base].max() < levels[stretch.bases == base + 1].min() for base in range(3))


def test_a_folder_that_cannot_be_used_says_why(load, tmp_path):
    with pytest.raises(SystemExit, match="has 0 FAST5 files that Tombo has aligned"):
        load("nanopore_reads").read_folder(tmp_path)
    (tmp_path / "a.fast5").write_text("ACGT")
    with pytest.raises(SystemExit, match=r"a\.fast5: not a FAST5 file"):
        load("nanopore_reads").read_folder(tmp_path)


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
        assert tuple(load("ctc_beam").beam_search(logits, 100, bonus)) == max(worths, key=worths.get)


def test_the_layers_have_as_many_parameters(load):
    example = load("basecalling")
    sizes = [sum(p.numel() for p in example.Basecaller(settings).parameters()) for settings in example.LAYERS.values()]
    assert max(sizes) < 1.01 * min(sizes)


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
