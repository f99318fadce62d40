"""Clips of speech with their transcripts, and the logits that wav2vec 2.0 gives them."""

from __future__ import annotations

import csv
import re
from functools import cache
from pathlib import Path
from typing import NamedTuple

import soundfile
import torch
from torch import Tensor

from torch_patterncrf.ctc import TextCRF

MODEL = "facebook/wav2vec2-base-960h"


class Clip(NamedTuple):
    text: str
    """In capitals, as the model writes."""
    logits: Tensor
    """``[frames, labels]``, normalised."""


class Corpus(NamedTuple):
    sentences: list[str]
    """Text to estimate a model from. None of it is the transcript of a clip below."""
    dev: list[Clip]
    test: list[Clip]


@cache
def vocabulary() -> list[str]:
    """What each of the model's labels spells. The first is the blank."""
    from transformers import AutoTokenizer

    return TextCRF.from_tokenizer(AutoTokenizer.from_pretrained(MODEL)).to_dict()["vocabulary"]


def word_errors(truth: str, text: str) -> tuple[int, list[bool]]:
    """The fewest edits that turn the text's words into the true ones, and whether those keep each of its words."""
    true, row = truth.split(), [(count, list[bool]()) for count in range(len(truth.split()) + 1)]
    for word in text.split():
        before, row = row, [(row[0][0] + 1, [*row[0][1], False])]
        for index, expected in enumerate(true):
            paired = before[index][0] + (word != expected), [*before[index][1], word == expected]
            inserted = before[index + 1][0] + 1, [*before[index + 1][1], False]
            row.append(min(paired, inserted, (row[-1][0] + 1, row[-1][1]), key=lambda way: (way[0], -sum(way[1]))))
    return row[-1]


def _heard(texts: dict[Path, str], kept: Path) -> list[Clip]:
    """The clips of some sound files. The file ``kept`` holds their logits once they are made."""
    if not kept.exists():
        from transformers import AutoFeatureExtractor, AutoModelForCTC

        features, model = AutoFeatureExtractor.from_pretrained(MODEL), AutoModelForCTC.from_pretrained(MODEL)
        with torch.no_grad():
            sounds = (
                features(sound, sampling_rate=rate, return_tensors="pt") for sound, rate in map(soundfile.read, texts)
            )
            logits = [model(**sound).logits[0] for sound in sounds]
        kept.parent.mkdir(parents=True, exist_ok=True)
        torch.save(logits, kept)
    return list(map(Clip, texts.values(), (own.log_softmax(1) for own in torch.load(kept, weights_only=True))))


def an4(folder: Path, kept: Path) -> Corpus:
    """AN4's test clips. Every third speaker of its training part is for dev, and the others give the sentences."""

    def read(part: str) -> dict[Path, str]:
        names, lines = (
            (folder / f"etc/an4_{part}.{kind}").read_text().splitlines() for kind in ("fileids", "transcription")
        )
        texts = (re.sub(r"</?s>|\(.*\)", "", line).strip() for line in lines)
        return {folder / f"wav/{name}.wav": text for name, text in zip(names, texts, strict=True)}

    train = read("train")
    held_out = sorted({path.parent for path in train})[::3]
    dev = {path: text for path, text in train.items() if path.parent in held_out}
    sentences = [text for path, text in train.items() if path not in dev]
    return Corpus(sentences, _heard(dev, kept / "an4_dev.pt"), _heard(read("test"), kept / "an4_test.pt"))


def _manifest(folder: Path, kept: Path) -> tuple[list[Clip], list[Clip]]:
    """The clips of one of the course's folders: every fourth for dev, and the others."""
    with (folder / "manifest.csv").open(encoding="utf-8") as file:
        texts = {folder / Path(row["path"]).name: row["text"].upper() for row in csv.DictReader(file)}
    clips = _heard(texts, kept / f"{folder.name}.pt")
    return clips[::4], [clip for index, clip in enumerate(clips) if index % 4]


def earnings(folder: Path, kept: Path) -> Corpus:
    dev, test = _manifest(folder / "earnings22_test", kept)
    spoken = {clip.text for clip in dev + test}
    lines = (folder / "earnings22_train/corpus.txt").read_text(encoding="utf-8").upper().splitlines()
    return Corpus([line for line in lines if line not in spoken], dev, test)


def librispeech(folder: Path, kept: Path) -> Corpus:
    return Corpus([], *_manifest(folder / "librispeech_test_other", kept))
