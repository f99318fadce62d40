"""Word errors of wav2vec 2.0 with n-gram models and hot words, beside flashlight and pyctcdecode.

python -m benchmarks.evidence.speech_words {an4,earnings-words,earnings-characters,hotwords} FOLDER [--words FILE]

For an4, FOLDER is a clone of cmusphinx/an4. For the others it is assignments/assignment2/data of
AntonOkhotnikov/ai-talent-hub-itmo-speech-course, which has 200 clips each of Earnings-22 and of LibriSpeech test-other.
The hot words need is21_deep_bias/words/all_rare_words.txt of facebookresearch/fbai-speech. All three are on GitHub.

Every decoder gets the same search on the dev clips: its settings move to the best of their neighbours on a scale,
until none is better. A peer does that with a wide beam, and then takes the narrowest that is within two word errors of
its best.
"""

from __future__ import annotations

import argparse
import itertools
import json
import random
import tempfile
import time
from collections import Counter
from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import cache, partial
from pathlib import Path
from typing import Any

import torch
from torch.nn.utils.rnn import pad_sequence

from torch_patterncrf.ctc import NgramModel, TextCRF

from ..timing import figure, in_turns, milliseconds, print_table
from ..word_peers import HAS_FLASHLIGHT, HAS_PYCTCDECODE, Flashlight, Pyctcdecode
from .speech_clips import Clip, Corpus, an4, earnings, librispeech, vocabulary, word_errors

BATCH = 32
LM_WEIGHTS = 0.1, 0.2, 0.35, 0.5, 0.75, 1, 1.5, 2, 3, 4, 6
BONUSES = -8, -4, -2, -1, 0, 1, 2, 4, 8
PENALTIES = 0, 0.25, 0.5, 1, 2, 4, 8
HOT_WEIGHTS = 1, 2, 3, 4, 6, 8, 10, 14, 20

Reads = Callable[[Sequence[Clip]], list[str]]
Scales = Mapping[str, tuple[Sequence[float], float]]
"""For each setting, the values that it may take and the one that it starts at."""


def total_errors(clips: Sequence[Clip], texts: Sequence[str]) -> int:
    return sum(word_errors(clip.text, text)[0] for clip, text in zip(clips, texts, strict=True))


def tuned(make: Callable[..., Reads], scales: Scales, dev: Sequence[Clip]) -> dict[str, float]:
    """The settings at which no step along the scales lowers the errors."""

    @cache
    def errors(values: tuple[float, ...]) -> int:
        return total_errors(dev, make(**dict(zip(scales, values, strict=True)))(dev))

    best, before = tuple(start for _, start in scales.values()), None
    while best != before:
        before = best
        near = [
            [v for v in scale if abs(scale.index(v) - scale.index(own)) < 2]
            for (scale, _), own in zip(scales.values(), best, strict=True)
        ]
        # The first two, a model's weight and the bonus, offset each other. So they also move together.
        steps = [(*pair, *best[2:]) for pair in itertools.product(*near[:2])]
        steps += [(*best[:index], value, *best[index + 1 :]) for index, values in enumerate(near) for value in values]
        best = min([best, *steps], key=errors)
    return dict(zip(scales, best, strict=True))


def singly(reader: TextCRF) -> Reads:
    return lambda clips: [best.text if best else "" for clip in clips for best in reader.decode(clip.logits[None])]


def in_batches(reader: TextCRF) -> Reads:
    """The time includes sorting the clips by length and padding them."""

    def read(clips: Sequence[Clip]) -> list[str]:
        order, texts = sorted(range(len(clips)), key=lambda index: -len(clips[index].logits)), dict[int, str]()
        for part in (order[start : start + BATCH] for start in range(0, len(order), BATCH)):
            logits = pad_sequence([clips[index].logits for index in part], batch_first=True)
            mask = torch.arange(logits.shape[1]) < torch.tensor([len(clips[index].logits) for index in part])[:, None]
            texts |= {
                index: best.text if best else "" for index, best in zip(part, reader.decode(logits, mask), strict=True)
            }
        return [texts[index] for index in range(len(clips))]

    return read


class Table:
    """Collects the decoders of one task, and prints how each does on the test clips.

    The search for settings takes up to half an hour, so the file ``kept`` holds them for the next run.
    """

    def __init__(self, corpus: Corpus, kept: Path) -> None:
        self._kept, self._chosen = kept, json.loads(kept.read_text()) if kept.exists() else {}
        self._corpus, self._rows = corpus, list[tuple[str, str, Reads]]()
        self._rows.append(("Greedy", "", singly(TextCRF(vocabulary()))))

    def add_ours(self, name: str, reader: TextCRF, scales: Scales) -> None:
        def make(hotword_weight: float = 0, **settings: float) -> Reads:
            reader.weight.data.fill_(hotword_weight)
            for setting, value in settings.items():
                setattr(reader, setting, value)
            return in_batches(reader)

        if name not in self._chosen:
            self._chosen[name] = tuned(make, scales, self._corpus.dev)
        make(**(settings := self._chosen[name]))
        self._rows += [
            (name, _listed(settings), singly(reader)),
            (f"{name}, batches of {BATCH}", "", in_batches(reader)),
        ]

    def add_peer(self, name: str, peer: Any, scales: Scales, beams: Sequence[int]) -> None:
        def make(beam: int = beams[-2], **settings: float) -> Reads:
            decode = peer.decoder(beam, **settings)
            return lambda clips: [decode(clip.logits.numpy()) for clip in clips]

        if name not in self._chosen:
            settings = tuned(make, scales, dev := self._corpus.dev)
            errors = {beam: total_errors(dev, make(beam, **settings)(dev)) for beam in beams}
            beam = next(beam for beam in beams if errors[beam] <= min(errors.values()) + 2)
            self._chosen[name] = {"beam": beam} | settings
        self._rows.append((name, _listed(self._chosen[name]), make(**self._chosen[name])))

    def print(self, title: str, more: Mapping[str, Callable[[list[str]], object]]) -> None:
        self._kept.write_text(json.dumps(self._chosen))
        test, results = self._corpus.test, list[list[str]]()
        times = []
        for _, _, read in self._rows:
            read(test[:1])
            started = time.perf_counter()
            results.append(read(test))
            times.append(time.perf_counter() - started)
        if max(times) < 5:  # Short runs are timed again, in turns.
            times = in_turns(*(partial(read, test) for _, _, read in self._rows), warm=True)
        count = sum(len(clip.text.split()) for clip in test)

        def rows() -> Iterator[list[object]]:
            for (name, settings, _), texts, seconds in zip(self._rows, results, times, strict=True):
                errors, others = total_errors(test, texts), (measure(texts) for measure in more.values())
                yield [name, settings, errors, figure(100 * errors / count), *others, milliseconds(seconds / len(test))]

        header = ["Decoder", "Chosen on dev", "Word errors", "Per 100", *more, "ms a clip"]
        print_table(f"{title}: {len(test)} clips, {count:,} words", header, rows())


def _listed(settings: Mapping[str, float]) -> str:
    return ", ".join(f"{name} {value}" for name, value in settings.items())


def with_model(title: str, corpus: Corpus, lm: NgramModel, closed: bool, kept: Path) -> None:
    """With ``closed``, ours allows only the model's words, as flashlight always does."""
    table, by_words = Table(corpus, kept), lm.unit == "word"
    shared = {"lm_weight": (LM_WEIGHTS, 0.75), "word_bonus": (BONUSES, 0)}
    own = shared | ({"unknown_penalty": (PENALTIES, 1)} if by_words and not closed else {})
    table.add_ours("`TextCRF`", TextCRF(vocabulary(), lm=lm, lexicon=lm.words if closed else None), own)
    with tempfile.TemporaryDirectory() as folder:
        lm.save(arpa := Path(folder, "model.arpa"))
        if HAS_FLASHLIGHT:
            peer = Flashlight(vocabulary(), lm.words if by_words else None, arpa)
            table.add_peer("flashlight", peer, shared, [5, 10, 20, 50, 100, 500])
        if HAS_PYCTCDECODE and by_words:
            scales = {
                "alpha": (LM_WEIGHTS, 0.75),
                "beta": (BONUSES, 0),
                "unk_score_offset": ((-40, -20, -10, -5, -2), -10),
            }
            scales["token_min_logp"] = (-12, -8, -5), -5
            table.add_peer("pyctcdecode", Pyctcdecode(vocabulary(), arpa), scales, [10, 25, 50, 100, 250])

    def glued(texts: list[str]) -> int:
        """The words that are two neighbours of the transcript without their space, and not in it themselves."""
        true = [clip.text.split() for clip in corpus.test]
        joined = [{*map(str.__add__, words, words[1:])} - {*words} for words in true]
        return sum(word in own for own, text in zip(joined, texts, strict=True) for word in text.split())

    table.print(f"{title}, {lm}", {"Glued words": glued})


def with_hotwords(corpus: Corpus, rare: set[str], kept: Path) -> None:
    """One list for all clips: the rare words that they have, and other rare words to make 1,000."""
    spoken = rare & {word for clip in corpus.dev + corpus.test for word in clip.text.split()}
    hotwords = {*spoken, *random.Random(0).sample(sorted(rare - spoken), 1000 - len(spoken))}
    table = Table(corpus, kept)
    table.add_ours("`TextCRF`", TextCRF(vocabulary(), hotwords=hotwords), {"hotword_weight": (HOT_WEIGHTS, 6)})
    if HAS_PYCTCDECODE:
        peer = Pyctcdecode(vocabulary(), hotwords=sorted(hotwords))
        table.add_peer("pyctcdecode", peer, {"hotword_weight": (HOT_WEIGHTS, 10)}, [10, 25, 100])

    def surplus(first: Sequence[str], second: Sequence[str]) -> int:
        counts = (Counter(one.split()) - Counter(other.split()) for one, other in zip(first, second, strict=True))
        return sum(count for own in counts for word, count in own.items() if word in hotwords)

    true = [clip.text for clip in corpus.test]
    missed = f"Missed of {surplus(true, [''] * len(true))} hot words"
    measures = {missed: lambda texts: surplus(true, texts), "False alarms": lambda texts: surplus(texts, true)}
    table.print("LibriSpeech test-other with 1,000 hot words", measures)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("task", choices=["an4", "earnings-words", "earnings-characters", "hotwords"])
    parser.add_argument("folder", type=Path)
    parser.add_argument("--words", type=Path, help="the rare words, one on each line")
    parser.add_argument("--logits", type=Path, default=Path("speech_logits"), help="a folder for logits and settings")
    options = parser.parse_args()
    torch.set_num_threads(2)
    kept = options.logits / f"{options.task}.json"
    if options.task == "an4":
        corpus = an4(options.folder, options.logits)
        with_model("AN4", corpus, NgramModel.from_text(corpus.sentences, 2), True, kept)
    elif options.task == "hotwords":
        if options.words is None:
            parser.error("hotwords needs --words")
        rare = set(options.words.read_text(encoding="utf-8").upper().split())
        with_hotwords(librispeech(options.folder, options.logits), rare, kept)
    else:
        corpus = earnings(options.folder, options.logits)
        if options.task == "earnings-words":
            lm = NgramModel.from_text(corpus.sentences, 3).pruned(30_000)
        else:
            lm = NgramModel.from_text(corpus.sentences, 6, unit="character").pruned(100_000)
        with_model("Earnings-22", corpus, lm, False, kept)


if __name__ == "__main__":
    main()
