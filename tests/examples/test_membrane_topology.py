"""The membrane example, on made-up proteins."""

import itertools
import re
import runpy
import sys
from pathlib import Path
from types import SimpleNamespace

import pytest
import torch
from made_up import write_proteins
from patterncrf_training import SequenceLabeller

from torch_patterncrf import PatternSet

SCRIPT = Path(__file__).parents[2] / "examples" / "membrane_topology.py"


@pytest.fixture(scope="module")
def example():
    return SimpleNamespace(**runpy.run_path(str(SCRIPT)))


def test_made_up_proteins_are_learned_and_drawn(example, tmp_path, monkeypatch, capsys):
    write_proteins(tmp_path / "a.fasta")
    options = ["--heads", "softmax", "grammar", "--epochs", "12", "--layers", "1", "--plot", str(tmp_path / "a.png")]
    monkeypatch.setattr(sys, "argv", [str(SCRIPT), str(tmp_path / "a.fasta"), *options])
    monkeypatch.setattr(torch, "set_num_threads", lambda count: None)
    example.main()
    out = capsys.readouterr().out
    assert out.startswith("6 training, 2 dev and 2 test proteins")
    for title in ("softmax, rules added, by viterbi", "grammar, by viterbi", "grammar, by posterior"):
        assert re.search(rf"{title}\n  Segment F1, %: 100.0\n.*\n.*\n  Impossible topologies: 0.0\n", out)
    assert (tmp_path / "a.png").read_bytes().startswith(b"\x89PNG")


def test_the_rules_allow_exactly_what_the_plain_check_does(example):
    runs = ["i", "o", *(label * length for label in "SHB" for length in (4, 5))]
    rows = ["".join(parts) for count in range(1, 5) for parts in itertools.product(runs, repeat=count)]
    tags = torch.tensor([[example.LABELS.index(label) for label in row] + [-100] * (20 - len(row)) for row in rows])
    crf = example.with_rules(SequenceLabeller(torch.nn.Identity(), 1, PatternSet(example.LABELS))).crf
    ruled_out = crf.distribution(torch.zeros(*tags.shape, 5), tags >= 0).score(tags).isinf().tolist()
    assert ruled_out == [example.is_impossible(row) for row in rows]
    assert not example.is_impossible("SSSSSoHHHHHiHHHHHo") and example.is_impossible("iHHHHHi")


@pytest.mark.parametrize(
    ("gold", "guess", "expected"),
    [
        ("i" * 5 + "H" * 20 + "o" * 9, "i" * 10 + "H" * 20 + "o" * 4, (1, 1, 1)),
        ("i" * 5 + "H" * 20 + "o" * 9, "i" * 5 + "H" * 26 + "o" * 3, (0, 1, 1)),
        ("iBBBBBBoooo", "iiiBBBBBBoo", (1, 1, 1)),
        ("iBBBBBBoooo", "iiiiBBBBBBo", (0, 1, 1)),
        ("iBBBBBBo", "iHHHHHHo", (0, 1, 1)),
        ("iUUUUiii", "iHHHHHHo", (0, 0, 0)),
        ("iUUUiiii", "iHHHHHHo", (0, 1, 0)),
        ("iHHHHHHHHHHo", "iHHHHHoHHHHo", (1, 2, 1)),
    ],
)
def test_segments_are_counted_by_their_definition(example, gold, guess, expected):
    assert example.count_segments(gold, guess) == expected
