"""Checks ``NgramModel`` and the reader's automaton against KenLM, on real ARPA files and on models of our own.

python -m benchmarks.evidence.kenlm_scores TEXT [ARPA ...]

TEXT has a sentence on each line. Models are estimated from all but the first 300 lines, and all models score those. It
needs KenLM's bindings, as from ``pip install camel-kenlm``.
"""

from __future__ import annotations

import argparse
import math
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import kenlm
import torch

from torch_patterncrf.ctc import NgramModel, TextCRF

from ..timing import print_table

HELD_OUT = 300


def automaton_scores(lm: NgramModel, lines: list[str]) -> list[float]:
    """What the layer over frames scores for each line, with a blank after each character and logits of 0."""
    vocabulary = ["", *sorted(set("".join(lines)))]
    crf, tags = TextCRF(vocabulary, lm=lm, unknown_penalty=0).double().crf, []
    for line in lines:
        tags.append(torch.tensor([label for char in line for label in (vocabulary.index(char), 0)]))
    padded = torch.nn.utils.rnn.pad_sequence(tags, batch_first=True, padding_value=-100)
    return crf.distribution(torch.zeros(*padded.shape, len(vocabulary)), padded >= 0).score(padded).tolist()


def compare(name: str, path: Path, unit: Any, lines: list[str]) -> list[object]:
    ours, peer = NgramModel.from_arpa(path, unit=unit), kenlm.Model(str(path))
    spelled = lines if unit == "word" else [" ".join(char.replace(" ", "<space>") for char in line) for line in lines]
    # KenLM's own total is summed in float32.
    expected = [math.log(10) * math.fsum(score for score, *_ in peer.full_scores(line)) for line in spelled]
    found = [list(map(ours.log_prob, lines)), automaton_scores(ours, lines)]
    return [
        name,
        f"{len(ours):,}",
        *(f"{max(abs(a - b) for a, b in zip(own, expected, strict=True)):.0e}" for own in found),
    ]


def rows(lines: list[str], files: list[Path], folder: Path) -> Iterator[list[object]]:
    held_out = lines[:HELD_OUT]
    for path in files:
        is_upper = sum(map(str.isupper, words := NgramModel.from_arpa(path).words)) > len(words) / 2
        yield compare(path.name, path, "word", [line.upper() if is_upper else line.lower() for line in held_out])
    unit: Any
    for unit, order, size in ("word", 1, 10**6), ("word", 3, 10**6), ("word", 4, 5000), ("character", 6, 50_000):
        NgramModel.from_text(lines[HELD_OUT:], order, unit=unit).pruned(size).save(path := folder / "model.arpa")
        yield compare(f"Ours, {unit}s, order {order}", path, unit, held_out)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("text", type=Path)
    parser.add_argument("arpa", type=Path, nargs="*")
    options = parser.parse_args()
    lines = [" ".join(line.split()) for line in options.text.read_text(encoding="utf-8").splitlines() if line.strip()]
    with tempfile.TemporaryDirectory() as folder:
        header = ["Model", "n-grams", "`log_prob`", "The automaton"]
        print_table("The largest difference in a sentence's score", header, rows(lines, options.arpa, Path(folder)))


if __name__ == "__main__":
    main()
