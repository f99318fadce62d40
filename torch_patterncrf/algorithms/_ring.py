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

from .._circuit import ROOT, Trie, tree_rounds
from .._inputs import Batch
from .._language import PatternSet
from .._models import Model
from .._runtime import finite_or_zero, log_index_add, on_device, safe_log
from ._parts.costs import Prefixes, prefix_tables, suffix_scores
from ._parts.plain import PlainBatch, nan_where_broken, plain_batch, plain_words, user_batch
from ._parts.recompute import rows_to_recompute, stable_messages
from ._parts.trees import inhabited

# The errors accepted in log Z (relative) and in marginals (absolute): a tenth of what the docs promise.
TOLERANCES = {torch.float64: (1e-10, 1e-8), torch.float32: (1e-6, 1e-5)}
# A bracket is off by at most twice its rounding bound. Adding five makes the gap cover errors of either sign.
_ERROR_MARGIN = 5


class RingTree(NamedTuple):
    """The index tables of Algorithm 1."""

    prefixes: Prefixes
    merges: list[tuple[Tensor, Tensor, Tensor]]
    """The rounds that sum M into W, from the leaves up.

    Each round has the nodes to add, the distinct nodes that receive them, and for each node to add the index of its
    receiver among those.
    """
    roundings: Tensor
    """``[nodes]``: a bound on the number of rounded additions behind each bracket; 0 where nothing is subtracted."""
    logarithms: Tensor
    """``[nodes]``: a bound on the number of rounded logarithms behind each bracket. Their error grows with their size.
    """
    inhabited: Tensor
    """``[steps, nodes]``: false where M is zero whatever the scores. The last row holds for all later steps."""


def ring_tree(trie: Trie) -> RingTree:
    """Build the tables of Algorithm 1 for the words of a trie, as arrays that ``on_device`` turns into tensors."""
    merges = []
    # A bracket inherits the error of its terms, each of which is a sum over a whole subtree. For each node, this
    # counts the rounded additions and the rounded logarithms behind that sum.
    behind = np.zeros((len(trie), 2), np.int64)
    for descendants, ancestors in tree_rounds(trie.link):
        receivers, receiver, terms = np.unique(ancestors, return_inverse=True, return_counts=True)
        merges.append((descendants, receivers, receiver))
        np.maximum.at(behind, ancestors, behind[descendants])
        behind[receivers] += np.stack([terms + 2, np.ones_like(terms)], 1)
    children = np.bincount(trie.link[1:], minlength=len(trie))
    inherited = behind[trie.parent]
    np.maximum.at(inherited, trie.link, behind[trie.parent])
    roundings = np.where(children > 0, inherited[:, 0] + children + 2, 0)
    logarithms = np.where(children > 0, inherited[:, 1], 0)
    tables: Any = prefix_tables(trie), merges, roundings, logarithms, inhabited(trie)
    return RingTree._make(tables)


def _forward_tree(model: Model) -> RingTree:
    """Build the tables of Algorithm 1 for the model's words, read from left to right."""
    return ring_tree(model.table(plain_words).trie)


def _bracket(tree: RingTree, ending: Tensor, upper_bound: bool) -> Tensor:
    """Return the logarithm of every prefix's bracket, from the previous step's W. Both are ``[batch, prefixes]``.

    A bracket is computed as its first term times the share of that term which the children leave. With ``upper_bound``,
    a multiple of the rounding error is added to the share. Without it, a share no larger than that error counts as 0.
    """
    link = tree.prefixes.link[1:]
    whole = ending.index_select(1, tree.prefixes.parent)
    scale = whole.masked_fill(whole == -math.inf, 0)
    shares = (whole[:, 1:] - scale.index_select(1, link)).clamp(max=1).exp()
    left = torch.ones_like(whole).index_add(1, link, shares, alpha=-1)
    # Capped, since the bracket is never more than its first term.
    error = (torch.finfo(whole.dtype).eps * (tree.roundings + tree.logarithms * scale.detach().abs())).clamp(max=0.5)
    if upper_bound:
        return whole + (left.clamp(min=0) + _ERROR_MARGIN * error).log()
    return whole + safe_log(left.where(left > error, 0))


def _subtree_sums(tree: RingTree, longest: Tensor) -> Tensor:
    """Return W from M, both ``[batch, prefixes]``, by summing each subtree of the suffix tree."""
    ending = longest.clone()
    for descendants, receivers, receiver in tree.merges:
        terms = ending.index_select(1, descendants)
        ending[:, receivers] = log_index_add(ending.index_select(1, receivers), receiver, terms)
    return ending


class Run(NamedTuple):
    """One pass of the recurrence. Index ``s`` of each list holds the messages after ``s`` steps."""

    longest: list[Tensor]
    """log M, each ``[batch, prefixes]``, less the sum of ``divisors`` up to that step."""
    ending: list[Tensor]
    """log W, each ``[batch, prefixes]``, less the sum of ``divisors`` up to that step."""
    divisors: Tensor
    """``[batch, time + 1]``: the logarithm of what each step's messages were divided by; 0 past the end of a row."""
    rest: Tensor
    """``[batch]``: log Z less the sum of ``divisors``."""


def _recurrence(tree: RingTree, phi: Tensor, lengths: Tensor, upper_bound: bool) -> Run:
    """Run the recurrence on ``[batch, time, prefixes]`` values of log phi, for rows of the ``[batch]`` lengths.

    With ``upper_bound``, every bracket is raised by more than its rounding error.
    """
    start = phi.new_full((phi.shape[0], phi.shape[2]), -math.inf)
    start[:, ROOT] = 0
    # The empty sum keeps the result differentiable when there are no steps.
    longest, ending, divisors = [start], [start], [phi[:, :0].sum((1, 2))]
    for step, step_phi in enumerate(phi.unbind(1)):
        possible = tree.inhabited[min(step, len(tree.inhabited) - 1)]
        messages = (step_phi + _bracket(tree, ending[-1], upper_bound)).where(possible, -math.inf)
        # Rounding error grows with the size of a logarithm, so the large part comes off before the sums.
        peak = finite_or_zero(messages.amax(1, keepdim=True))
        longest.append(messages - peak)
        ending.append(_subtree_sums(tree, longest[-1]))
        divisors.append(peak[:, 0])
    within = torch.arange(len(divisors), device=phi.device) <= lengths[:, None]
    rest = torch.stack([messages[:, ROOT] for messages in ending], 1).gather(1, lengths[:, None])[:, 0]
    return Run(longest, ending, torch.stack(divisors, 1).where(within, 0), rest)


class RingMessages(NamedTuple):
    """The result of Algorithm 1."""

    log_z: Tensor
    """``[batch]``: log Z as the ring computed it, which may be wrong in a spoiled row."""
    spoiled: Tensor
    """``[batch]``: whether the row's messages cannot be trusted, because of cancellation or a score of ``-inf``."""
    phi: Tensor
    """``[batch, time, prefixes]``: log phi, the total score of the words that end each prefix."""
    run: Run
    """The messages as the paper computes them."""
    upper: Run
    """The second run. Each of its messages exceeds that of ``run`` by more than the error that subtraction left there.
    """


def ring_messages(tree: RingTree, scores: Tensor, lengths: Tensor, dtype: torch.dtype) -> RingMessages:
    """Run Algorithm 1 on ``[batch, time, words]`` scores, and mark the rows that miss the accuracy ``dtype`` needs."""
    phi = suffix_scores(tree.prefixes, scores)
    run = _recurrence(tree, phi, lengths, upper_bound=False)
    upper = _recurrence(tree, phi.detach(), lengths, upper_bound=True)
    log_z = run.divisors.sum(1) + run.rest

    gap = (upper.divisors - run.divisors.detach()).sum(1) + upper.rest - run.rest.detach()
    relative, absolute = TOLERANCES[dtype]
    agree = gap.abs() <= (relative * log_z.detach().abs().clamp(min=1)).clamp(max=absolute)
    # A difference leaves a trace of rounding where -inf calls for a probability of exactly 0.
    return RingMessages(log_z, ~agree | (scores == -math.inf).flatten(1).any(1), phi, run, upper)


def forward_messages(plain: PlainBatch, dtype: torch.dtype) -> RingMessages:
    """Run Algorithm 1 on a batch from left to right, and mark the rows that miss the accuracy ``dtype`` needs."""
    tree = on_device(plain.model, _forward_tree, plain.scores)
    return ring_messages(tree, plain.scores, plain.packing.lengths, dtype)


def batch_log_partition(batch: Batch) -> Tensor:
    """Return the ``[batch]`` log Z of a checked batch, as :func:`ring_log_partition` describes."""
    plain = plain_batch(batch)
    messages = forward_messages(plain, batch.potentials.dtype)
    log_z = messages.log_z
    if len(rows := rows_to_recompute("ring", messages.spoiled & ~plain.broken)):
        log_z = log_z.index_copy(0, rows, stable_messages(plain.rows(rows)).log_z)
    return nan_where_broken(log_z, plain.broken).to(batch.potentials.dtype)


def ring_log_partition(patterns: PatternSet, potentials: Tensor, mask: Tensor | None = None) -> Tensor:
    """Compute log Z by Algorithm 1, in O(nP). It is differentiable, and its gradient is the marginals.

    Rows that subtraction spoils are computed again by Algorithm 5, and reported to
    ``diagnostics.record_recomputations`` with the source ``ring``.

    Args:
        potentials: ``[batch, time, patterns]`` or ``[batch, time, labels]``.
        mask: ``[batch, time]``; true keeps a position.

    Returns:
        ``[batch]``: ``-inf`` for a row with no feasible labelling, NaN for one that reads NaN or ``+inf``.
    """
    return batch_log_partition(user_batch(patterns, potentials, mask))
