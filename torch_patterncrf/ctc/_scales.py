"""The three numbers that weigh what a reader measures in the words of a text."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ._arguments import finite_number

UNKNOWN_PENALTY = 2.0
"""The default, which was chosen on dev clips as docs/results.md says."""
_LARGEST_PENALTY = 1e6
"""Each character pays it, and a known word gets its own back. Beyond this, rounding would swallow the other scores."""


class Scales(NamedTuple):
    lm_weight: float = 1.0
    word_bonus: float = 0.0
    unknown_penalty: float = UNKNOWN_PENALTY

    def checked(self) -> Scales:
        scales = Scales(*map(finite_number, self._fields, self))
        if scales.lm_weight < 0:
            raise ValueError(f"lm_weight must be at least 0, got {scales.lm_weight}")
        if abs(scales.unknown_penalty) > _LARGEST_PENALTY:
            raise ValueError(
                f"unknown_penalty must be within ±{_LARGEST_PENALTY:,.0f}, got {scales.unknown_penalty}; to allow only "
                "the model's words, pass lexicon=lm.words"
            )
        return scales

    def scores(self, measures: Any) -> NDArray[np.float64]:
        """``[n]``: what each of ``n`` ``Measures`` scores. A model that is off adds nothing, not even ``-inf``."""
        log_prob, words, unknown = np.asarray(measures, np.float64).reshape(-1, 3).T
        of_model = self.lm_weight * log_prob - self.unknown_penalty * unknown if self.lm_weight else 0
        scores: NDArray[np.float64] = self.word_bonus * words + of_model
        return scores
