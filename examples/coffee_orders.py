"""The spoken coffee orders of Picovoice's speech-to-intent benchmark: their grammar, their noise and their logits.

``ctc_speech.py`` is the experiment. The folder is a clone of ``Picovoice/speech-to-intent-benchmark`` on GitHub.
"""

from __future__ import annotations

import json
import re
import wave
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch
import yaml
from torch import Tensor

from torch_patterncrf.ctc import TextCRF

MODEL = "facebook/wav2vec2-base-960h"
SAMPLE_RATE = 16_000
NOISE_LEVELS = range(6, 25, 3)
"""The benchmark's ratios of speech to noise, in dB."""
_ENERGY_WINDOW = 2048
"""The benchmark measures a sound by the energy of its loudest window of so many samples."""


class Order(NamedTuple):
    """One clip."""

    name: str
    slots: dict[str, str]
    """What was ordered, as annotated: ``{"size": "small", "coffeeDrink": "latte"}``."""
    level: int
    logits: Tensor
    """``[frames, labels]``."""

    def is_met_by(self, heard: dict[str, str]) -> bool:
        """The benchmark's measure: every annotated slot was heard rightly. Further slots do not count."""
        return self.slots.items() <= heard.items()


@dataclass(frozen=True)
class Menu:
    """The benchmark's grammar. Its sentences hold choices, ``[a, an]``, and slots, ``$size:size``."""

    sentences: list[str]
    values: dict[str, list[str]]
    """What may stand in each slot."""

    @classmethod
    def read(cls, folder: Path) -> Menu:
        context = yaml.safe_load((folder / "data/rhino/coffee_maker.yaml").read_text(encoding="utf-8"))["context"]
        return cls(context["expressions"]["orderDrink"], context["slots"])

    def without_values(self, slot: str, *values: str) -> Menu:
        return Menu(self.sentences, self.values | {slot: [kept for kept in self.values[slot] if kept not in values]})

    def without_slots(self, *slots: str) -> Menu:
        sentences = [sentence for sentence in self.sentences if not any(f"${slot}:" in sentence for slot in slots)]
        return Menu(sentences, {slot: values for slot, values in self.values.items() if slot not in slots})

    def offers(self, slots: dict[str, str]) -> bool:
        return all(value in self.values.get(slot, ()) for slot, value in slots.items())

    @cached_property
    def expressions(self) -> list[str]:
        """Each sentence as a regular expression in lower case, with a named group for each slot."""

        def rewrite(part: re.Match[str]) -> str:
            if part["slot"]:
                return f"(?P<{part['slot']}>{'|'.join(self.values[part['slot']])})"
            return f"(?:{part['choices'].lower().replace(', ', '|')})"

        return [re.sub(r"\[(?P<choices>.*?)\]|\$(?P<slot>\w+):\w+", rewrite, sentence) for sentence in self.sentences]

    def grammar(self) -> str:
        """One expression for all the sentences. Python allows a group's name only once, so this has no names."""
        sentences = "|".join(re.sub(r"\?P<\w+>", "?:", expression) for expression in self.expressions)
        # The model may write a space before the first word and after the last, and more than one between two words.
        return f" *(?:{sentences.replace(' ', ' +')}) *"

    def slots(self, text: str) -> dict[str, str]:
        """What a text orders, or nothing if it is not a sentence of the grammar."""
        matches = (re.fullmatch(expression, " ".join(text.split())) for expression in self.expressions)
        return next((match.groupdict() for match in matches if match), {})


def read_sound(path: Path) -> np.ndarray:
    """The samples of a 16-bit mono WAV file at 16 kHz, from -1 to 1."""
    with wave.open(str(path)) as file:
        if (file.getnchannels(), file.getsampwidth(), file.getframerate()) != (1, 2, SAMPLE_RATE):
            raise ValueError(f"expected 16-bit mono sound at {SAMPLE_RATE} Hz in {path}")
        return np.frombuffer(file.readframes(file.getnframes()), "<i2") / 2**15


def with_noise(speech: np.ndarray, noise: np.ndarray, level: float, draw: np.random.Generator) -> np.ndarray:
    """The speech with a random stretch of the noise, ``level`` dB below it."""

    def energy(sound: np.ndarray) -> float:
        windows = sound[: len(sound) - len(sound) % _ENERGY_WINDOW].reshape(-1, _ENERGY_WINDOW)
        return float(np.square(windows).sum(1).max())

    stretch = noise[draw.integers(len(noise) - len(speech)) :][: len(speech)]
    return speech + stretch * np.sqrt(energy(speech) / energy(stretch) / 10 ** (level / 10))


def _listen(folder: Path, names: list[str], levels: list[int]) -> Iterator[Tensor]:
    """The model's logits for each clip in kitchen noise. It takes about two seconds of one core for a clip."""
    from transformers import AutoFeatureExtractor, AutoModelForCTC

    features, model = AutoFeatureExtractor.from_pretrained(MODEL), AutoModelForCTC.from_pretrained(MODEL)
    noise, draw = read_sound(folder / "data/noise/kitchen.wav"), np.random.default_rng(0)
    for name, level in zip(names, levels, strict=True):
        sound = with_noise(read_sound(folder / "data/speech/clean" / name), noise, level, draw)
        with torch.no_grad():
            yield model(**features(sound, sampling_rate=SAMPLE_RATE, return_tensors="pt")).logits[0]


def read_orders(folder: Path, kept: Path) -> list[Order]:
    """All clips by name, each at the next level of noise in turn. The file ``kept`` holds their logits once made."""
    labels = json.loads((folder / "data/label/label.json").read_text(encoding="utf-8"))
    names = sorted(path.name for path in (folder / "data/speech/clean").glob("*.wav"))
    levels = [NOISE_LEVELS[index % len(NOISE_LEVELS)] for index in range(len(names))]
    if not kept.exists():
        torch.save(dict(zip(names, _listen(folder, names, levels), strict=True)), kept)
    logits = torch.load(kept, weights_only=True)
    slots = [{slot: value.strip() for slot, value in labels[name]["slots"].items()} for name in names]
    return [Order(*clip, logits[clip[0]]) for clip in zip(names, slots, levels, strict=True)]


def model_vocabulary() -> tuple[list[str], int]:
    """What each of the model's labels spells, in lower case, and the index of its blank."""
    from transformers import AutoTokenizer

    stored = TextCRF.from_tokenizer(AutoTokenizer.from_pretrained(MODEL)).to_dict()
    return [piece.lower() for piece in stored["vocabulary"]], stored["blank"]
