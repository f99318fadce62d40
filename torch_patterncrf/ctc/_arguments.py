"""The checks of what a ``TextCRF`` or a ``TokenCRF`` is given, and the errors that say how to correct it."""

from __future__ import annotations

import math
import numbers
from collections.abc import Mapping, Sequence
from typing import Any

import torch
from torch import Tensor

from .._inputs import Batch
from .._language import as_python
from .._runtime import has_values, warn_user

_FRAMES_SAMPLED = 8
"""How many frames must look normalised for a warning."""


def finite_number(name: str, given: Any) -> float:
    """Return a number as a float, and refuse anything else."""
    value = as_python(given)
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise TypeError(f"{name} must be a number, got {given!r:.100}")
    if not math.isfinite(value):
        raise ValueError(f"{name} must be finite, got {value}")
    return float(value)


def first_weights(given: Any, count: int, default: float) -> tuple[float, ...]:
    """Return the weights with which some patterns or hot words start: their values if they were given as a dict."""
    if not isinstance(given, Mapping):
        return (default,) * count
    return tuple(finite_number(f"the weight of {key!r:.100}", weight) for key, weight in given.items())


def as_texts(given: Any, num_rows: int, expected: str) -> list[str]:
    """Check that there is a string for each row."""
    texts = as_python(given)
    if isinstance(texts, str) or not isinstance(texts, Sequence) or not all(isinstance(text, str) for text in texts):
        raise TypeError(f"{expected}, one for each row; got {given!r:.100}")
    if len(texts) != num_rows:
        raise ValueError(f"got {len(texts):,} texts for {num_rows:,} rows of logits")
    return list(texts)


def check_logits(logits: Any, num_labels: int) -> None:
    """Refuse all but ``[batch, frames, labels]`` floats."""
    if not isinstance(logits, Tensor):
        raise TypeError(f"logits must be a tensor, got {type(logits).__name__}")
    if not logits.is_floating_point():
        raise TypeError(f"logits must have a floating-point dtype, got {logits.dtype}")
    if logits.dim() != 3 or logits.shape[2] != num_labels:
        raise ValueError(
            f"logits has shape {tuple(logits.shape)}; expected [batch, frames, {num_labels}], with a column for each "
            "string of the vocabulary, the blank included"
        )


def _first_frames(batch: Batch) -> Tensor:
    """The scores of the first few frames that the mask keeps."""
    first = slice(1), slice(_FRAMES_SAMPLED)
    return batch.potentials.detach()[first if batch.mask is None else batch.mask.nonzero()[:_FRAMES_SAMPLED].unbind(1)]


def warn_of_log_softmax(batch: Batch) -> None:
    """Warn if wide potentials have been through a ``log_softmax``, as they would be for CTC."""
    if torch.compiler.is_compiling() or not (batch.is_wide() and has_values(batch.potentials)):
        return
    frames = _first_frames(batch)
    if frames.numel() > frames.shape[-1] and _are_probabilities(frames.exp()):  # One frame could be so by chance.
        warn_user(
            "these potentials look like the output of log_softmax, which spoils training because a frame reads several "
            "columns; pass the encoder's raw scores"
        )


def warn_of_probabilities(batch: Batch) -> None:
    """Warn if the logits are probabilities."""
    if has_values(batch.potentials) and _are_probabilities(_first_frames(batch)):
        warn_user("these logits look like probabilities, as they are not negative and add up to 1; pass their .log()")


def _are_probabilities(frames: Tensor) -> bool:
    if not frames.numel() or not frames.min() >= 0:
        return False
    return bool(((frames.sum(-1) - 1).abs() < 0.01).all() and ((frames > 0) & (frames < 1)).any())
