"""A batch in the paper's terms: plain words, no anchors, no mask.

An anchored pattern becomes a plain word whose score is 0 except at one step, a forbidden pattern one whose score
is ``-inf``, and masked positions move behind the end of their row.
"""

from __future__ import annotations

import math
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..automaton import Automaton
from ..batch import Batch, make_batch, on_device
from ..packing import Packing, fits, pack
from ..patterns import PatternSet
from ..structure import Structure, structure_of, word_fit
from ..words import Word


class PlainWords(NamedTuple):
    """The paper's Gamma, which includes every single label, with its prefixes."""

    words: list[Word]
    automaton: Automaton
    word_of_pattern: Any
    """The index in ``words`` of each pattern, and then of each forbidden pattern."""


def plain_words(structure: Structure) -> PlainWords:
    """Use through ``structure.table``."""
    index: dict[Word, int] = {}
    stripped = (tuple(symbol for symbol in word if symbol >= 0) for word in structure.words + structure.forbidden_words)
    word_of_pattern = np.array([index.setdefault(word, len(index)) for word in stripped], np.int64)
    return PlainWords(list(index), Automaton(list(index)), word_of_pattern)


class PlainBatch(NamedTuple):
    """What the algorithms work on."""

    structure: Structure
    packing: Packing
    scores: Tensor
    """``[batch, time, words]``: the log of the paper's c, by step; 0 where a word does not fit."""
    broken: Tensor
    """``[batch]``: the rows that read NaN or ``+inf``. Those scores are 0 here."""

    @property
    def gamma(self) -> PlainWords:
        return self.structure.table(plain_words)

    def rows(self, rows: Tensor) -> PlainBatch:
        """The batch of the given row indices."""
        lengths, kept, position = self.packing
        packing = Packing(lengths[rows], kept[rows], None if position is None else position[rows])
        return PlainBatch(self.structure, packing, self.scores[rows], self.broken[rows])


def _merging(structure: Structure) -> Any:
    return structure.table(plain_words).word_of_pattern, word_fit(structure.words + structure.forbidden_words)


def plain_batch(batch: Batch) -> PlainBatch:
    """Differentiable. The scores are float64 wherever the device has it, as subtraction needs the digits."""
    structure = batch.structure
    packed = pack(batch)
    word_of_pattern, fit = on_device(structure, _merging, batch.potentials)
    dtype = torch.float32 if batch.potentials.device.type == "mps" else torch.float64
    pad = torch.nn.functional.pad
    scores = pad(packed.potentials.to(dtype), (0, len(word_of_pattern) - packed.potentials.shape[2]))
    scores = scores + pad(packed.weight.to(dtype), (0, len(structure.forbidden_words)), value=-math.inf)[:, None]
    scores = scores.where(fits(fit, packed.packing), 0)
    merged = scores.new_zeros(*scores.shape[:2], len(structure.table(plain_words).words))
    return PlainBatch(structure, packed.packing, merged.index_add(2, word_of_pattern, scores), packed.broken)


_recent_structure = lru_cache(maxsize=8)(structure_of)


def user_batch(patterns: PatternSet, potentials: Tensor, mask: Tensor | None) -> Batch:
    """Validate the arguments that every public algorithm takes."""
    structure = _recent_structure(patterns) if isinstance(patterns, PatternSet) else structure_of(patterns)
    return make_batch(structure, potentials, None, mask)
