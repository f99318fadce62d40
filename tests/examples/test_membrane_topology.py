"""The membrane example, on made-up proteins."""

import itertools
import re
import runpy
import sys
from pathlib import Path
from types import SimpleNamespace

import pytest
import torch

SCRIPT = Path(__file__).parents[2] / "examples" / "membrane_topology.py"


@pytest.fixture(scope="module")
def example():
    return SimpleNamespace(**runpy.run_path(str(SCRIPT)))


def test_made_up_proteins_are_learned_and_drawn(example, tmp_path, monkeypatch, capsys):
    residues = str.maketrans("12HhU", "KDLLG")
    rows = ["UU" + "1" * n + "HHHHHHhh" + "2222" for n in range(1, 10)] + ["1122HHHHHHH11"]
    (tmp_path / "a.fasta").write_text("".join(f">p\n{row.translate(residues)}\n{row}\n" for row in rows))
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
    crf = example.with_rules(example.HEADS["softmax"])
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


def test_unresolved_residues_and_contradictory_sides_are_left_open(example):
    _, allowed = example.encode([example.Protein("a", "AAA", "UiH"), example.Protein("b", "AAA", "ioH")])
    names = [["".join(itertools.compress(example.LABELS, position)) for position in row] for row in allowed]
    assert names == [["SioHB", "i", "H"], ["io", "io", "H"]]


def test_a_file_from_windows_is_read(example, tmp_path):
    (tmp_path / "a").write_bytes(b"\xef\xbb\xbf>a\r\nmkl \r\n1h2\r\n\r\n")
    assert example.read(tmp_path / "a") == [("a", "MKL", "iHo")]


@pytest.mark.parametrize("record", [">b\nAA\n1\n", ">b\nAA\n", ">b\nAA\n1X\n", "b\nAA\n11\n", ">b\nA*\n11\n"])
def test_a_bad_record_is_located(example, tmp_path, record):
    (tmp_path / "a").write_text(">a\nAA\n11\n\n" + record)
    with pytest.raises(SystemExit, match="a:5: "):
        example.read(tmp_path / "a")
