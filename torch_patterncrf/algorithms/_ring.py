"""Algorithm 1: the partition function in a ring, in O(P) per position.

For each prefix alpha that ends at step s, the paper keeps two sums over the labellings of the first s steps:

- ``ending`` (W): over those that end with alpha;
- ``longest`` (M): over those whose longest suffix among the prefixes is alpha.

    M_s(alpha) = phi(alpha) * [W_{s-1}(alpha^-) - sum of W_{s-1}(beta^-) over the children beta of alpha]
    W_s(alpha) = M_s(alpha) + sum of W_s(beta) over the children beta of alpha

Children are those of the suffix tree, and ``W_0`` of the empty word is one. Everything here is a logarithm.

The bracket can cancel to nothing but rounding error, which a large phi then blows up. So the recurrence runs a
second time with a bound on that error added to each bracket. All its other operations are monotone, so the second
run bounds the truth from above, and a row is trusted only where the two runs agree.
"""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..automaton import ROOT, Automaton
from ..batch import on_device
from ..logspace import finite_or_zero, log_index_add, safe_log
from ..structure import Structure
from ._plain import PlainBatch, plain_words

# Ten times tighter than the accuracy contract, for log Z (relative) and for marginals (absolute).
_TOLERANCES = {torch.float64: (1e-10, 1e-8), torch.float32: (1e-6, 1e-5)}
# A bracket is off by at most twice its rounding bound. Adding five makes the gap cover errors of either sign.
_ERROR_MARGIN = 5


class SuffixTree(NamedTuple):
    """An automaton's index tables as tensors."""

    parent: Tensor
    link: Tensor
    node_of_word: Tensor
    rounds: list[tuple[Tensor, Tensor]]
    roundings: Tensor
    """``[nodes]``: a bound on the number of roundings in each bracket; 0 where nothing is subtracted."""
    inhabited: Tensor
    """``[steps, nodes]``: false where M is zero whatever the scores. The last row holds for all later steps."""


def suffix_tree(automaton: Automaton) -> SuffixTree:
    """The tables as arrays, for ``on_device``."""
    children = np.bincount(automaton.link[1:], minlength=len(automaton))
    roundings = np.where(children > 0, children + automaton.height.max() + 4, 0)
    tables: Any = automaton.parent, automaton.link, automaton.node_of_word, automaton.rounds, roundings
    return SuffixTree._make((*tables, _inhabited(automaton)))


def _inhabited(automaton: Automaton) -> Any:
    """The same recurrence on counts of inhabited prefixes, where it is exact, until nothing changes."""
    size = len(automaton)
    rows = [np.arange(size) == ROOT]
    while len(rows) < 2 or not np.array_equal(rows[-1], rows[-2]):
        ending = rows[-1].astype(np.float64)
        for descendants, ancestors in automaton.rounds:
            ending = ending + np.bincount(ancestors, ending[descendants], size)
        before = ending[automaton.parent]
        rows.append((before > np.bincount(automaton.link[1:], before[1:], size)) & ~rows[0])
    return np.stack(rows[1:])


def _forward_tree(structure: Structure) -> SuffixTree:
    return suffix_tree(structure.table(plain_words).automaton)


def suffix_scores(tree: SuffixTree, scores: Tensor) -> Tensor:
    """Total score of the words that end each prefix: log phi of Lemma 1, in O(P).

    Args:
        scores: ``[batch, time, words]``.

    Returns:
        ``[batch, time, prefixes]``.
    """
    total = scores.new_zeros(*scores.shape[:2], len(tree.parent)).index_add(2, tree.node_of_word, scores)
    for descendants, ancestors in reversed(tree.rounds):
        total = total.index_add(2, descendants, total.index_select(2, ancestors))
    return total


def _bracket(tree: SuffixTree, ending: Tensor, upper_bound: bool) -> Tensor:
    """The bracket for every prefix, as its first term times the share of it that the children leave."""
    whole = ending.index_select(1, tree.parent)
    scale = whole.masked_fill(whole == -math.inf, 0)
    shares = (whole[:, 1:] - scale.index_select(1, tree.link[1:])).clamp(max=1).exp()
    left = torch.ones_like(whole).index_add(1, tree.link[1:], shares, alpha=-1)
    # Capped, since the bracket is never more than its first term.
    error = (torch.finfo(whole.dtype).eps * tree.roundings.to(whole.dtype) * (1 + scale.detach().abs())).clamp(max=0.5)
    if upper_bound:
        return whole + (left.clamp(min=0) + _ERROR_MARGIN * error).log()
    return whole + safe_log(left.where(left > error, 0))


def _subtree_sums(tree: SuffixTree, longest: Tensor) -> Tensor:
    """W from M, from the leaves up."""
    for descendants, ancestors in tree.rounds:
        longest = log_index_add(longest, ancestors, longest.index_select(1, descendants))
    return longest


def _recurrence(tree: SuffixTree, phi: Tensor, upper_bound: bool) -> tuple[list[Tensor], list[Tensor], Tensor]:
    """M and W for steps 0 to T, each divided by the largest M, and ``[batch, time + 1]`` logs of the divisors."""
    start = phi.new_full((phi.shape[0], phi.shape[2]), -math.inf)
    start[:, ROOT] = 0
    longest, ending, divisors = [start], [start], [start[:, ROOT]]
    for step, step_phi in enumerate(phi.unbind(1)):
        inhabited = tree.inhabited[min(step, len(tree.inhabited) - 1)]
        messages = (step_phi + _bracket(tree, ending[-1], upper_bound)).where(inhabited, -math.inf)
        # Rounding error grows with the size of a logarithm, so the large part comes off before the sums.
        peak = finite_or_zero(messages.amax(1, keepdim=True))
        longest.append(messages - peak)
        ending.append(_subtree_sums(tree, longest[-1]))
        divisors.append(peak[:, 0])
    return longest, ending, torch.stack(divisors, 1)


class RingMessages(NamedTuple):
    """The result of Algorithm 1. Index ``s`` of the lists is the state after ``s`` steps."""

    log_z: Tensor
    """``[batch]``."""
    longest: list[Tensor]
    """M, each ``[batch, prefixes]``, less the sum of ``divisors`` up to that step."""
    ending: list[Tensor]
    """W, likewise."""
    divisors: Tensor
    """``[batch, time + 1]``; 0 past the end of a row."""
    spoiled: Tensor
    """``[batch]``: the rows whose messages cannot be trusted."""


def ring_messages(tree: SuffixTree, scores: Tensor, lengths: Tensor, dtype: torch.dtype) -> RingMessages:
    """Run Algorithm 1 on ``[batch, time, words]`` scores, and judge it by the accuracy that ``dtype`` needs."""
    phi = suffix_scores(tree, scores)
    within = torch.arange(scores.shape[1] + 1, device=scores.device) <= lengths[:, None]

    def last_total(ending: list[Tensor]) -> Tensor:
        return torch.stack([messages[:, ROOT] for messages in ending], 1).gather(1, lengths[:, None])[:, 0]

    longest, ending, divisors = _recurrence(tree, phi, upper_bound=False)
    divisors, total = divisors.where(within, 0), last_total(ending)
    log_z = divisors.sum(1) + total

    _, upper_ending, upper_divisors = _recurrence(tree, phi.detach(), upper_bound=True)
    gap = (upper_divisors.where(within, 0) - divisors).sum(1) + last_total(upper_ending) - total.detach()
    relative, absolute = _TOLERANCES[dtype]
    agree = gap.abs() <= (relative * log_z.detach().abs().clamp(min=1)).clamp(max=absolute)
    # A difference leaves a trace of rounding where -inf calls for a probability of exactly 0.
    return RingMessages(log_z, longest, ending, divisors, ~agree | (scores == -math.inf).flatten(1).any(1))


def forward_tree(plain: PlainBatch) -> SuffixTree:
    """The suffix tree of a batch's words, on its device."""
    return on_device(plain.structure, _forward_tree, plain.scores)


def forward_messages(plain: PlainBatch, dtype: torch.dtype) -> RingMessages:
    """Algorithm 1 from left to right."""
    return ring_messages(forward_tree(plain), plain.scores, plain.packing.lengths, dtype)
