"""Computes again, without subtracting, the rows that subtraction or division spoils in Algorithms 1 to 3.

Algorithm 5 with every prefix in Pi gives exactly the messages M of Algorithm 1, and only adds and multiplies.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ..._circuit import ROOT
from ..._models import Model
from ..._runtime import finite_or_zero, log_sum, on_device, report
from ...semirings import LOG
from .._sparse import build_sparse_step
from .additions import Sums, all_slots
from .costs import prefixes_of, suffix_scores
from .plain import PlainBatch, plain_words
from .semiring_step import Step, advance
from .trees import subset_tree


def rows_to_recompute(source: str, spoiled: Tensor) -> Tensor:
    """Return the indices of the rows where the ``[batch]`` tensor is true, and report them to the diagnostics."""
    rows = spoiled.nonzero()[:, 0]
    if len(rows):
        report(source, rows.tolist())
    return rows


def _step_over_prefixes(model: Model) -> Step:
    """Build the tables of one step of Algorithm 5 with a message for every prefix, as Algorithm 1 has."""
    trie = model.table(plain_words).trie
    return build_sparse_step(trie, subset_tree(trie, slice(None)), idempotent=False)


class StableMessages(NamedTuple):
    """What Algorithm 1 would give if it were exact."""

    log_z: Tensor
    """``[batch]``: log Z of each row."""
    longest: list[Tensor]
    """log M after 0 to T steps, each ``[batch, prefixes]`` and less a constant per row.

    Past its end, a row keeps its last messages.
    """


def stable_messages(plain: PlainBatch) -> StableMessages:
    """Compute log Z and the messages M of Algorithm 1 by Algorithm 5. Both are differentiable."""
    step = on_device(plain.model, _step_over_prefixes, plain.scores)
    phi = suffix_scores(prefixes_of(plain), plain.scores).permute(1, 2, 0)
    zero = phi.new_full((), -math.inf)
    messages = phi.new_full(phi.shape[1:], -math.inf)
    messages[ROOT] = 0
    longest, divisor = [messages.T], phi.new_zeros(phi.shape[2])
    for step_phi, kept in zip(phi.unbind(0), plain.packing.kept.unbind(1), strict=True):
        messages = advance(step, LOG, zero, messages, step_phi).where(kept, messages)
        peak = finite_or_zero(messages.amax(0))
        messages, divisor = messages - peak, divisor + peak
        longest.append(messages.T)
    return StableMessages(divisor + log_sum(messages, 0), longest)


def _share_out(sums: Sums, slots: Tensor, probability: Tensor) -> Tensor:
    """Pass a flow back through the additions, dividing it at each one in proportion to the two terms.

    Args:
        slots: ``[slots, batch]``: the logarithm of each slot's value.
        probability: ``[outputs, batch]``: the flow through each output.

    Returns:
        The ``[inputs, batch]`` flow through each input.
    """
    shares = torch.zeros_like(slots).index_add_(0, sums.outputs, probability)
    stop = len(slots)
    for left, right in reversed(sums.levels):
        whole, stop = shares[stop - len(left) : stop], stop - len(left)
        odds = (slots[left] - slots[right]).where(whole > 0, 0)
        shares.index_add_(0, left, whole * odds.sigmoid()).index_add_(0, right, whole * (-odds).sigmoid())
    return shares[1:stop]


def stable_marginals(plain: PlainBatch) -> Tensor:
    """Return the ``[batch, time, words]`` marginals by step, without subtraction and without autograd.

    It goes back through the steps as Algorithm 2 does, but carries the probability of every prefix instead of drawing
    one. A word's marginal is the total probability of the prefixes that end with it.
    """
    step, prefixes = on_device(plain.model, _step_over_prefixes, plain.scores), prefixes_of(plain)
    phi = suffix_scores(prefixes, plain.scores).permute(1, 2, 0)
    zero = phi.new_full((), -math.inf)
    log_z, longest = stable_messages(plain)

    # The probability that each prefix is the longest one that ends at the step.
    chance, marginals = longest[-1].T.softmax(0).where(log_z > -math.inf, 0), torch.zeros_like(phi)
    for index in reversed(range(len(phi))):
        kept = plain.packing.kept[:, index]
        marginals[index] = chance.where(kept, 0)
        before = all_slots(step.brackets, LOG.add, zero, longest[index].T)
        after = all_slots(step.arrivals, LOG.add, zero, phi[index, step.arc_node] + before[step.brackets.outputs])
        chance = _share_out(step.brackets, before, _share_out(step.arrivals, after, chance)).where(kept, chance)
    for descendants, ancestors in prefixes.rounds:
        marginals.index_add_(1, ancestors, marginals[:, descendants])
    return marginals[:, prefixes.node_of_word].permute(2, 0, 1)
