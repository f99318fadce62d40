"""The public function that runs Algorithm 4 or 5 over a batch, in a semiring that the caller chooses."""

from __future__ import annotations

import math
from typing import Literal

import numpy as np
import torch
from torch import Tensor

from ..._circuit import ROOT
from ..._inputs import check_rows
from ..._language import PatternSet
from ..._models import Model
from ..._runtime import on_device
from ...semirings import LOG, Semiring
from .._dense import dense_step
from .._sparse import idempotent_sparse_step, sparse_step
from .additions import Sums, evaluate, sums_by_output
from .costs import forward_prefix_tables
from .plain import nan_where_broken, pattern_scores, plain_words, spread_over, user_batch
from .semiring_step import advance
from .trees import proper_prefixes


def _outer_sums(model: Model) -> tuple[Sums, Sums]:
    """Build the two lists of operations that run outside the loop over the steps.

    The first combines the patterns that spell the same prefix, and the second combines all the last messages.
    """
    _, trie, word_of_pattern = model.table(plain_words)
    together = np.zeros_like(proper_prefixes(trie).nodes)
    return sums_by_output(trie.node_of_word[word_of_pattern], len(trie)), sums_by_output(together, 1)


def _elements(semiring: Semiring, scores: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Return the semiring's elements for the scores, and its zero and one in the same dtype and on the same device."""
    costs = semiring.from_scores(scores)
    zero, one = (
        torch.as_tensor(unit, dtype=costs.dtype, device=costs.device) for unit in (semiring.zero, semiring.one)
    )
    if zero.shape != one.shape or costs.shape != (*scores.shape, *one.shape):
        raise ValueError(
            f"the semiring's from_scores turned shape {tuple(scores.shape)} into {tuple(costs.shape)}; expected it to "
            f"append the shape of both zero and one, which are {tuple(zero.shape)} and {tuple(one.shape)}"
        )
    return costs, zero, one


def semiring_sum(
    patterns: PatternSet,
    potentials: Tensor,
    mask: Tensor | None = None,
    *,
    semiring: Semiring = LOG,
    method: Literal["dense", "sparse"] = "sparse",
) -> Tensor:
    """The sum over all labellings of the product over their patterns, in a commutative semiring.

    It is differentiable as far as the semiring's own operations are.

    Args:
        potentials: ``[batch, time, patterns]`` or ``[batch, time, labels]``.
        mask: ``[batch, time]``; true keeps a position.
        semiring: ``LOG`` for log Z, ``MAX`` for the best score, ``COUNT``, or your own.
        method: ``"dense"`` is Algorithm 4, in O(nP'|D|). ``"sparse"`` is Algorithm 5, in O(nP log P).

    Returns:
        ``[batch]``, followed by the shape of an element. A row that reads NaN or ``+inf`` gets NaN, or raises
        ``ValueError`` if the elements have no NaN.
    """
    if method not in ("dense", "sparse"):
        raise ValueError(f"method must be 'dense' or 'sparse', got {method!r}")
    if isinstance(semiring, type) or not isinstance(semiring, Semiring):
        raise TypeError(
            "semiring must be an object with zero, one, idempotent, from_scores, add and multiply, such as "
            f"semirings.LOG; got {semiring!r}"
        )
    batch = user_batch(patterns, potentials, mask)
    model, scored = batch.model, pattern_scores(batch)
    if method == "dense":
        build = dense_step
    elif semiring.idempotent:
        build = idempotent_sparse_step
    else:
        build = sparse_step
    step = on_device(model, build, potentials)
    by_prefix, together = on_device(model, _outer_sums, potentials)

    # First phi, by Lemma 1. From here on tensors are [index, time, batch, *element] or [index, batch, *element].
    costs, zero, one = _elements(semiring, scored.scores.permute(2, 1, 0))
    costs = costs.where(spread_over(scored.read.permute(2, 1, 0), costs), one)
    phi = evaluate(by_prefix, semiring.multiply, one, costs)
    for descendants, ancestors in reversed(on_device(model, forward_prefix_tables, potentials).rounds):
        phi[descendants] = semiring.multiply(phi.index_select(0, descendants), phi.index_select(0, ancestors))

    messages = zero.expand(len(step.arrivals.outputs), *phi.shape[2:]).clone()
    messages[ROOT] = one
    for step_phi, kept in zip(phi.unbind(1), scored.packing.kept.unbind(1), strict=True):
        messages = advance(step, semiring, zero, messages, step_phi).where(spread_over(kept[None], messages), messages)
    total = evaluate(together, semiring.add, zero, messages)[0]
    # In LOG and MAX, adding zero stops the gradient of a row with no feasible labelling.
    total = semiring.add(total, zero.expand_as(total))

    if not (total.is_floating_point() or total.is_complex()):
        check_rows(torch.where(scored.broken, math.nan, 0.0), "sum over")
        return total
    # The empty sum keeps the result differentiable when there are no steps.
    total = nan_where_broken(total + phi[:0].sum(), scored.broken)
    return total if total.is_complex() else total.to(batch.potentials.dtype)
