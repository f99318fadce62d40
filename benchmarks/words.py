"""``TextCRF`` with large lexicons, lists of hot words and n-gram models, beside flashlight and pyctcdecode.

python -m benchmarks.words [--words FILE --text FILE] [--only NAME ...]

--words has a word at the start of each line, the most frequent first, and --text a sentence on each. Without them both
are made up. The logits spell the first sentences, with noise. Each size runs in a process of its own, for its memory.
"""

from __future__ import annotations

import argparse
import multiprocessing
import random
import re
import resource
import string
import tempfile
import time
from collections import Counter
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from torch_patterncrf.ctc import NgramModel, TextCRF

from .timing import figure, in_turns, print_table
from .word_peers import HAS_FLASHLIGHT, HAS_PYCTCDECODE, Flashlight, Pyctcdecode

CHARACTERS = ["", " ", *string.ascii_uppercase, "'"]
FRAMES, BEAM = 500, 100

SIZES: dict[str, tuple[str, Callable[[list[str], list[str]], dict[str, Any]]]] = {
    "lexicon": ("A lexicon of 100,000 words", lambda words, _: {"lexicon": words[:100_000]}),
    "hot": ("10,000 hot words", lambda words, _: {"hotwords": words[-100_000::10]}),
    "pieces": ("The same over 5,000 pieces", lambda words, _: {"hotwords": words[-100_000::10]}),
    "small": ("10,000 word n-grams", lambda _, text: {"lm": NgramModel.from_text(text, 3).pruned(10_000)}),
    "large": ("100,000 word n-grams", lambda _, text: {"lm": NgramModel.from_text(text, 3).pruned(100_000)}),
    "characters": (
        "300,000 character n-grams",
        lambda _, text: {"lm": NgramModel.from_text(text, 7, unit="character").pruned(300_000)},
    ),
}


def _sources(words_file: Path | None, text_file: Path | None) -> tuple[list[str], list[str]]:
    draw = random.Random(0)
    if words_file:
        words = [line.split()[0] for line in words_file.read_text(encoding="utf-8").upper().splitlines()]
    else:
        syllables = [first + vowel + last for first in "BDKLMNPRST" for vowel in "AEIOU" for last in ("", "N", "S")]
        made = ("".join(draw.choices(syllables, k=draw.randint(1, 4))) for _ in range(400_000))
        words = sorted(dict.fromkeys(made), key=len)
    if text_file:
        return words, re.sub(r"[^A-Z'\n]", " ", text_file.read_text(encoding="utf-8").upper()).splitlines()
    spoken = draw.choices(words[:10_000], [1 / rank for rank in range(1, 10_001)], k=100_000)
    return words, [" ".join(spoken[start : start + 20]) for start in range(0, len(spoken), 20)]


def _pieces(words: list[str]) -> list[str]:
    """The characters, the 3,800 commonest beginnings of words with their space, and the commonest other parts."""
    heads = Counter(" " + word[:stop] for word in words[:20_000] for stop in range(1, min(7, len(word) + 1)))
    parts = Counter(word[a : a + n] for word in words[:20_000] for n in (2, 3, 4) for a in range(1, len(word) - n + 1))
    return [*CHARACTERS, *(piece for piece, _ in heads.most_common(3800) + parts.most_common())][:5000]


def _logits(text: list[str], vocabulary: list[str], frames: int) -> Tensor:
    """Three frames for each character, of which the last two are blank. About one character in 20 is misread."""
    labels = torch.zeros(frames, dtype=torch.int64)
    labels[::3] = torch.tensor([vocabulary.index(char) for char in " ".join(text)[: len(labels[::3])]])
    noise = 2 * torch.randn(frames, len(vocabulary), generator=torch.Generator().manual_seed(0))
    lead = noise.amax(1).mean() + torch.where(labels == 0, 10, 4)
    return noise.scatter_add(1, labels[:, None], lead[:, None]).log_softmax(1)[None]


def _peak() -> float:
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6


def _row(name: str, words_file: Path | None, text_file: Path | None) -> list[str]:
    torch.set_num_threads(2)
    (words, text), (title, make) = _sources(words_file, text_file), SIZES[name]
    arguments, vocabulary = make(words, text), _pieces(words) if name == "pieces" else CHARACTERS
    logits = _logits(text, vocabulary, FRAMES)
    TextCRF(vocabulary).transcribe(logits[:, :9], n=2)  # Loads the kernels.
    started = time.perf_counter()
    reader = TextCRF(vocabulary, **arguments)
    reader.decode(logits[:, :1])  # The first call lays the circuit out.
    built = time.perf_counter() - started
    (decoding,), memory = in_turns(lambda: reader.decode(logits), rounds=3), _peak()
    long = _logits(text, vocabulary, 10 * FRAMES)
    (longer,), more_memory = in_turns(lambda: reader.decode(long), rounds=1, warm=True), _peak()
    calls = [partial(reader.transcribe, logits, n=n) for n in (1, 10)]
    reader.transcribe(logits[:, :9])
    seconds = [*in_turns(*calls, rounds=3, warm=True), *_peers(arguments, vocabulary, logits)]
    ours = [figure(built), figure(decoding), f"{memory:.1f}", f"{longer / decoding:.0f}x, {more_memory / memory:.1f}x"]
    return [title, *ours, *("" if own is None else figure(own) for own in seconds)]


def _peers(arguments: dict[str, Any], vocabulary: list[str], logits: Tensor) -> list[float | None]:
    """flashlight has no hot words.

    pyctcdecode has no lexicon or model of characters, and stalls on 10,000 hot words.
    """
    lm: Any = arguments.get("lm")
    peers: list[Any] = [None, None]
    by_words = lm is not None and lm.unit == "word"
    with tempfile.TemporaryDirectory() as folder:
        if arpa := lm and Path(folder, "model.arpa"):
            lm.save(arpa)
        if HAS_FLASHLIGHT and "hotwords" not in arguments and not (lm and lm.order > 6):  # KenLM's limit
            peers[0] = Flashlight(vocabulary, lm.words if by_words else arguments.get("lexicon"), arpa)
        if HAS_PYCTCDECODE and by_words:
            peers[1] = Pyctcdecode(vocabulary, arpa)
    calls = [peer and partial(peer.decoder(BEAM), logits[0].numpy()) for peer in peers]
    return [in_turns(call, rounds=3, warm=True)[0] if call else None for call in calls]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--words", type=Path)
    parser.add_argument("--text", type=Path)
    parser.add_argument("--only", nargs="+", choices=SIZES, default=SIZES)
    options = parser.parse_args()
    header = [
        "Size",
        "Build",
        "`decode`",
        "GB",
        "Time and memory of 10 times the frames",
        "`transcribe`",
        "With `n=10`",
    ]
    with multiprocessing.get_context("spawn").Pool(1, maxtasksperchild=1) as pool:
        rows = (pool.apply(_row, (name, options.words, options.text)) for name in options.only)
        print_table(f"Seconds for {FRAMES} frames", [*header, "flashlight", "pyctcdecode"], rows)


if __name__ == "__main__":
    main()
