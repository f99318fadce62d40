"""The scores under which Viterbi's algorithm finds the labelling with the most longest words right on average."""

from __future__ import annotations

from typing import Any

from torch import Tensor

from ..._models import NO_WORD, Model, word_parents
from ..._runtime import on_device


def word_gains(model: Model, marginals: Tensor) -> Tensor:
    """See ``Backend.word_gains``."""
    parents: Any = on_device(model, word_parents, marginals)
    has_parent, parent = parents >= 0, parents.clamp(min=0)
    longest = marginals.index_add(2, parent, marginals.where(has_parent, 0), alpha=-1)
    return (longest - longest.index_select(2, parent).where(has_parent, 0)).where(parents != NO_WORD, 0)
