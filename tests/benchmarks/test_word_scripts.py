"""The scripts that measure words, on made-up clips and without their peers."""

import importlib
from pathlib import Path

import pytest
import torch

from torch_patterncrf.ctc import NgramModel, TextCRF

pytest.importorskip("soundfile")

VOCABULARY = ["", " ", *"ABCT"]


@pytest.fixture
def load(monkeypatch):
    monkeypatch.syspath_prepend(Path(__file__).parents[2])
    return lambda name: importlib.import_module(f"benchmarks.{name}")


def misheard(load):
    """A clip of A CAT, in which the model prefers A CBT."""
    logits = 9 * torch.eye(6)[[2, 1, 4, 3, 5]]
    logits[3, 2] = 8
    return load("evidence.speech_clips").Clip("A CAT", logits.log_softmax(1))


def test_word_errors_say_which_words_are_right(load):
    errors = load("evidence.speech_clips").word_errors
    assert errors("a b c d", "a x c  d e") == (2, [True, False, True, True, False])
    assert errors("a b", "b") == (1, [True]) and errors("a b", "") == (2, [])


def test_the_table_counts_errors_with_and_without_a_model(load, monkeypatch, tmp_path, capsys):
    script, clips = load("evidence.speech_words"), [misheard(load)] * 2
    for name, value in {"vocabulary": lambda: VOCABULARY, "HAS_FLASHLIGHT": False, "HAS_PYCTCDECODE": False}.items():
        monkeypatch.setattr(script, name, value)
    lm = NgramModel.from_text(["A CAT"], 2)
    script.with_model("Made up", script.Corpus([], clips, clips), lm, False, tmp_path / "settings.json")
    rows = [line.split(" | ") for line in capsys.readouterr().out.splitlines()[-3:]]
    assert [row[2:4] for row in rows] == [["2", "50"], ["0", "0"], ["0", "0"]]
    assert load("evidence.word_confidence").aurocs(TextCRF(VOCABULARY), clips) == ["2 of 4", "1.00", "1.00"]


def test_the_search_for_settings_follows_a_diagonal(load):
    def make(first, second):
        return lambda clips: ["X " * (9 * abs(first - second) + 3 - first)]

    script, scale = load("evidence.speech_words"), ((0, 1, 2, 3), 0)
    assert script.tuned(make, {"first": scale, "second": scale}, [script.Clip("", None)]) == {"first": 3, "second": 3}
