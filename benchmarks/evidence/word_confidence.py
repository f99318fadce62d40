"""How well a word's confidence ranks right words above wrong ones, on the test clips of ``speech_words.py``.

python -m benchmarks.evidence.word_confidence AN4_FOLDER COURSE_FOLDER

The folders are those of that script.
The measure is the AUROC: the chance that a right word has a higher figure than a wrong one.
"""

from __future__ import annotations

import argparse
from collections.abc import Sequence
from pathlib import Path

import torch

from torch_patterncrf.ctc import NgramModel, TextCRF

from ..timing import print_table
from .speech_clips import Clip, an4, earnings, librispeech, vocabulary, word_errors


def aurocs(reader: TextCRF, clips: Sequence[Clip]) -> list[object]:
    """The wrong words, and the AUROC of the least probability that the logits give a frame's label and of ours."""
    figures, right = [], []
    for clip in clips:
        ((best,),), (read,) = reader.transcribe(clip.logits[None]), reader.decode(clip.logits[None])
        assert read is not None
        chosen = clip.logits[:, 0].clone()
        for token, (start, stop) in zip(read.tokens, read.frames, strict=True):
            chosen[start:stop] = clip.logits[start:stop, token]
        figures += [(chosen[word.start : word.stop].min().item(), word.confidence) for word in best.words]
        right += word_errors(clip.text, best.text)[1]
    values, is_right = torch.tensor(figures, dtype=torch.float64), torch.tensor(right)
    wins = (values[is_right, None] - values[~is_right]).sign().add(1).div(2).mean((0, 1))
    return [f"{right.count(False)} of {len(right):,}", *(f"{value:.2f}" for value in wins.tolist())]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("an4", type=Path)
    parser.add_argument("course", type=Path)
    parser.add_argument("--logits", type=Path, default=Path("speech_logits"), help="the folder that keeps the logits")
    options = parser.parse_args()
    small, calls = an4(options.an4, options.logits), earnings(options.course, options.logits)
    bigrams, trigrams = (
        NgramModel.from_text(small.sentences, 2),
        NgramModel.from_text(calls.sentences, 3).pruned(10_000),
    )
    tasks = {
        "AN4, bigrams": (TextCRF(vocabulary(), lm=bigrams, lexicon=bigrams.words), small.test),
        "Earnings-22, 10,000 word n-grams": (TextCRF(vocabulary(), lm=trigrams), calls.test),
        "LibriSpeech test-other, no model": (TextCRF(vocabulary()), librispeech(options.course, options.logits).test),
    }
    rows = ([name, *aurocs(*task)] for name, task in tasks.items())
    print_table("AUROC", ["Task", "Wrong words", "Least frame probability", "`confidence`"], rows)


if __name__ == "__main__":
    main()
