"""Decoding for the largest expected number of positions whose longest word is right."""

from __future__ import annotations

import math
from collections.abc import Sequence

from torch import Tensor

from .._backends import Backend
from .._inputs import Batch, check_rows
from .declaration import Query
from .eager import with_backend
from .operators import empty_labels


def _checked_marginals(backend: Backend, batch: Batch, per_pattern: bool, action: str) -> Tensor:
    sweep = backend.sweep(batch)
    check_rows(sweep.log_z.clamp(min=0), action)  # The clamp lets a row without a feasible labelling pass.
    return sweep.marginals(per_pattern).potentials.to(batch.potentials.dtype)


def _by_gains(backend: Backend, batch: Batch, marginals: Tensor) -> Batch:
    gains, potentials, weight = backend.word_gains(batch.model, marginals), batch.potentials, batch.weight
    # What is impossible must stay so. On the host it pays to look first, since most potentials have no -inf.
    if not (potentials.is_cpu and potentials.numel() and potentials.amin() > -math.inf):
        gains.masked_fill_(batch.spread(potentials == -math.inf, gains.shape[2]), -math.inf)
    return batch.scored(gains, None if weight is None else weight.where(weight == -math.inf, 0))


def _decode_longest(backend: Backend, batch: Batch) -> Sequence[Tensor]:
    return [backend.decode(_by_gains(backend, batch, _checked_marginals(backend, batch, True, "decode")))]


DECODE_LONGEST = Query("decode_longest(str backend) -> Tensor", _decode_longest, lambda batch: [empty_labels(batch)])


def checked_marginals(batch: Batch, per_pattern: bool, action: str) -> Tensor:
    """Return the marginals, or refuse to do ``action`` with a row that reads NaN. The call cannot be traced."""
    marginals: Tensor = with_backend(_checked_marginals, batch, per_pattern, action)
    return marginals


def by_gains(batch: Batch, marginals: Tensor) -> Batch:
    """Return the batch in which a possible labelling scores the expected number of its longest words that are right."""
    scored: Batch = with_backend(_by_gains, batch, marginals)
    return scored
