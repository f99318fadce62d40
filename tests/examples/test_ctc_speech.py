"""The speech experiment of examples/, ctc_speech and coffee_orders, on a made-up menu."""

import importlib
import itertools
import json
import random
import sys
from pathlib import Path

import numpy as np
import pytest
import soundfile
import tiny_encoders
import torch

MENU = """
context:
  expressions:
    orderDrink:
      - "[brew, I'd like] a $coffeeDrink:coffeeDrink"
      - "[brew, I'd like] a $coffeeDrink:coffeeDrink with $milkAmount:milkAmount"
  slots:
    coffeeDrink: [latte, mocha, americano]
    milkAmount: [milk, soy milk]
"""
SENTENCES = [
    f"{wish} a {drink}{milk}"
    for wish in ("brew", "i'd like")
    for drink in ("latte", "mocha", "americano")
    for milk in ("", " with milk", " with soy milk")
]
VOCABULARY = ["", "<s>", "</s>", "<unk>", " ", *"abcdefghijklmnopqrstuvwxyz'"]


@pytest.fixture
def speech(monkeypatch, tmp_path):
    monkeypatch.syspath_prepend(Path(__file__).parents[2] / "examples")
    monkeypatch.chdir(tmp_path)
    for folder in "rhino", "label", "noise", "speech/clean":
        Path("data", folder).mkdir(parents=True)
    Path("data/rhino/coffee_maker.yaml").write_text(MENU, encoding="utf-8")
    return importlib.import_module("ctc_speech")


def spoken(text):
    """Logits that clearly say the text, with a blank after each character."""
    return 20 * torch.eye(32)[[label for char in text for label in (VOCABULARY.index(char), 0)] + [0] * 9]


def write_clips(slots):
    labels = {f"{index:02}.wav": {"slots": given} for index, given in enumerate(slots)}
    Path("data/label/label.json").write_text(json.dumps(labels), encoding="utf-8")
    for name in labels:
        soundfile.write(f"data/speech/clean/{name}", np.sin(np.arange(4000)) / 2, 16_000)
    return list(labels)


def edit_distance(first, second):
    row = list(range(len(second) + 1))
    for char in first:
        above, row = row, [row[0] + 1]
        for index, other in enumerate(second):
            row.append(min(above[index] + (char != other), above[index + 1] + 1, row[-1] + 1))
    return row[-1]


def test_the_baseline_finds_a_text_at_the_least_edit_distance(speech):
    listeners, draw = speech.Listeners(speech.Menu.read(Path()), VOCABULARY, 0), random.Random(0)
    for sentence in SENTENCES:
        heard = "".join(draw.choice([char] * 6 + ["", "t", char + "e"]) if char != " " else " " for char in sentence)
        found = listeners.fewest_edits(spoken(heard), 0)
        assert " ".join(found.split()) in SENTENCES
        assert edit_distance(heard, found) <= min(edit_distance(heard, other) for other in SENTENCES)


def test_the_noise_is_as_far_below_the_speech_as_asked(speech):
    sound, draw = np.append(np.zeros(4096), np.full(2048, 0.5)), np.random.default_rng(0)
    mixed = importlib.import_module("coffee_orders").with_noise(sound, np.full(9000, 3.0), 20, draw)
    np.testing.assert_allclose(mixed - sound, 0.05)


def test_logits_are_made_once_with_the_levels_in_turn(speech):
    tiny_encoders.save_speech_files()
    write_clips([{"coffeeDrink": " latte"}] * 8)
    soundfile.write("data/noise/kitchen.wav", np.cos(np.arange(9000) ** 2) / 2, 16_000)
    orders = speech.read_orders(Path(), Path("kept.pt"))
    assert [order.level for order in orders] == [6, 9, 12, 15, 18, 21, 24, 6]
    assert orders[0].slots == {"coffeeDrink": "latte"} and orders[0].logits.shape == (12, 32)
    Path("data/noise/kitchen.wav").unlink()
    assert torch.equal(speech.read_orders(Path(), Path("kept.pt"))[3].logits, orders[3].logits)
    assert speech.model_vocabulary() == (VOCABULARY, 0)


def test_the_tables(speech, monkeypatch, capsys):
    # Of each four clips, the first is for dev. The others are clear, misspelled, and not what was annotated.
    said = ["brew a latte", "i'd like a americano", "brew a moka with milk", "brew a mocha"]
    annotated = [{"coffeeDrink": drink} for drink in ("latte", "americano", "mocha", "latte")]
    annotated[2]["milkAmount"] = "milk"
    tiny_encoders.save_speech_files()
    torch.save(dict(zip(write_clips(annotated * 2), itertools.cycle(map(spoken, said)))), "coffee_logits.pt")
    monkeypatch.setattr(sys, "argv", ["ctc_speech.py", ".", "--plot", "order.png"])
    speech.main()
    rows = [line.strip("| ").split(" | ") for line in capsys.readouterr().out.splitlines() if line.startswith("| ")]
    assert [row[1:] for row in rows[1:5]] == [["0", "100.0", "33.3", "33.3"]] + 3 * [["0", "100.0", "66.7", "66.7"]]
    # The clear order of a mocha is kept, and the misspelled one is not. What is off the menu is rejected.
    assert rows[6][2:] == ["4", "50.0", "2", "100.0"] and rows[7][4:] == ["2", "100.0"]
    assert Path("order.png").read_bytes().startswith(b"\x89PNG")
