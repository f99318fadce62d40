"""The beam decoders flashlight and pyctcdecode, each as a function from ``[frames, labels]`` log-probabilities to text.

They need ``pip install flashlight-text pygtrie camel-kenlm`` and ``pip install --no-deps pyctcdecode``, which would
otherwise ask for an older NumPy. Label 0 of a vocabulary is the blank.
"""

from __future__ import annotations

import itertools
import logging
import math
from collections.abc import Callable, Collection
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import numpy as np

Decoder = Callable[[np.ndarray], str]

HAS_FLASHLIGHT, HAS_PYCTCDECODE = (find_spec(name) is not None for name in ("flashlight", "pyctcdecode"))
_BEAM_THRESHOLD = 50
"""flashlight also drops what is this far behind the best. It is torchaudio's default."""


class Flashlight:
    """Its lexicon decoder if there are ``words``, and otherwise its decoder for a model of characters."""

    def __init__(self, vocabulary: list[str], words: Collection[str] | None, arpa: Path | None) -> None:
        from flashlight.lib.text import decoder
        from flashlight.lib.text.decoder.kenlm import KenLM
        from flashlight.lib.text.dictionary import Dictionary

        self._library, self._vocabulary, self._space = decoder, vocabulary, vocabulary.index(" ")
        label = {piece: index for index, piece in enumerate(vocabulary)}
        self._words = None if words is None else [word for word in sorted(words) if set(word) <= label.keys()]
        names = [{"": "<blank>", " ": "<space>"}.get(piece, piece) for piece in vocabulary]
        self._items = Dictionary(names if self._words is None else [*self._words, "<unk>"])
        self._lm = KenLM(str(arpa), self._items) if arpa else decoder.ZeroLM()
        self._trie, start = decoder.Trie(len(vocabulary), self._space), self._lm.start(False)
        for index, word in enumerate(self._words or ()):
            self._trie.insert([label[char] for char in word + " "], index, self._lm.score(start, index)[1])
        self._trie.smear(decoder.SmearingMode.MAX)

    def decoder(self, beam: int, lm_weight: float = 1, word_bonus: float = 0) -> Decoder:
        """``lm_weight`` is for natural logarithms, as ours is."""
        library, words = self._library, self._words
        settings: dict[str, Any] = {
            "beam_size": beam,
            "beam_size_token": len(self._vocabulary),
            "beam_threshold": _BEAM_THRESHOLD,
        }
        settings |= {
            "lm_weight": lm_weight * math.log(10),
            "log_add": False,
            "criterion_type": library.CriterionType.CTC,
        }
        if words is None:
            options = library.LexiconFreeDecoderOptions(**settings, sil_score=word_bonus)
            search = library.LexiconFreeDecoder(options, self._lm, self._space, 0, [])
        else:
            options = library.LexiconDecoderOptions(**settings, word_score=word_bonus, unk_score=-math.inf, sil_score=0)
            search = library.LexiconDecoder(options, self._trie, self._lm, self._space, 0, len(words), [], False)

        def decode(scores: np.ndarray) -> str:
            best = max(search.decode(scores.ctypes.data, *scores.shape), key=lambda one: one.score, default=None)
            if best is None:
                return ""
            if words is None:
                return "".join(self._vocabulary[label] for label, _ in itertools.groupby(best.tokens) if label >= 0)
            return " ".join(words[index] for index in best.words if index >= 0)

        return decode


class Pyctcdecode:
    def __init__(self, vocabulary: list[str], arpa: Path | None = None, hotwords: Collection[str] = ()) -> None:
        logging.getLogger("pyctcdecode").setLevel(logging.ERROR)
        from pyctcdecode import build_ctcdecoder

        self._search, self._hotwords = build_ctcdecoder(vocabulary, arpa and str(arpa)), list(hotwords)

    def decoder(self, beam: int, hotword_weight: float = 10, token_min_logp: float = -5, **of_model: Any) -> Decoder:
        """``of_model`` has its ``alpha``, ``beta`` and ``unk_score_offset``."""

        def decode(scores: np.ndarray) -> str:
            self._search.reset_params(**{name: float(value) for name, value in of_model.items()})
            # It prunes at 10 behind the best by default, which would undo a wider choice of labels.
            pruning = {"token_min_logp": token_min_logp, "beam_prune_logp": 2 * token_min_logp}
            return self._search.decode(scores, beam, hotwords=self._hotwords, hotword_weight=hotword_weight, **pruning)

        return decode
