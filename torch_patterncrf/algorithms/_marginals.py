"""Algorithm 3: the marginals from two runs of Algorithm 1, without autograd.

I(Gamma) holds the words that both begin and end a word of Gamma. Take one of them, alpha, at the steps i to j. Joining
the forward message at j to the backward message at i counts the words inside alpha twice, and misses those that reach
past it on both sides:

    W(alpha)   = forward W_j(alpha) * backward W_i(alpha) / f(alpha)
    W^-(alpha) = forward W_{j-1}(alpha less its last) * backward W_{i+1}(alpha less its first) / f(alpha less both)
    Z(alpha)   = W(alpha) + sum of [Z(beta) - W^-(beta)] over beta in Phi(alpha)

Phi(alpha) holds the words of I(Gamma) that reach past alpha on both sides and have no other such word inside them. So
the last line puts in what was missed, from the longest words down. The marginal is Z(alpha) / Z.

That line can cancel even where Algorithm 1 does not: if a long word is unlikely, W of the words inside it is far
above Z. So every term carries a bound on its error, made of the distance to the ring's upper messages and the
rounding of the logarithms, and the same recursion adds up those bounds.
"""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from .._circuit import ROOT
from .._inputs import Batch
from .._language import PatternSet
from .._models import Model
from .._runtime import on_device
from ._parts.costs import inner_scores, prefixes_of, suffix_scores
from ._parts.overlaps import enclosures, overlaps
from ._parts.plain import PlainBatch, merge_anchors, nan_where_broken, pattern_scores, plain_words, user_batch
from ._parts.recompute import rows_to_recompute, stable_marginals
from ._ring import TOLERANCES, RingTree, Run, forward_messages, ring_messages, ring_tree


class Tables(NamedTuple):
    """The index tables of Algorithm 3. Its *members* are the empty word and then the words of I(Gamma)."""

    mirror: RingTree
    """The tables of Algorithm 1 for the words read backwards."""
    node: Tensor
    """``[members]``: each member's node in the trie of the words."""
    mirror_node: Tensor
    """``[members]``: the node of each member, read backwards, in the trie of ``mirror``."""
    length: Tensor
    """``[members]``: each member's number of labels."""
    member_of_word: Tensor
    """``[words]``: the member that each word of Gamma is."""
    phi_sets: list[tuple[Tensor, Tensor, Tensor]]
    """The pairs with beta in Phi(alpha), in one item for each length of beta, from the longest down.

    An item holds three ``[pairs]`` tensors: alpha, beta, and how many steps after alpha's end beta ends.
    """


def _tables(model: Model) -> Tables:
    """Build the tables of Algorithm 3 as arrays, which ``on_device`` turns into tensors."""
    trie = model.table(plain_words).trie
    tree, mirror, mirror_nodes = model.table(overlaps)
    length = trie.length[tree.nodes]
    pairs = np.array(list(enclosures(trie, tree)), np.int64).reshape(-1, 3)
    by_length = np.split(pairs, np.flatnonzero(np.diff(length[pairs[:, 1]])) + 1)
    phi_sets = [tuple(np.ascontiguousarray(same_length.T)) for same_length in reversed(by_length)]
    tables: Any = tree.nodes, mirror_nodes, length, tree.nearest[trie.node_of_word], phi_sets
    return Tables._make((ring_tree(mirror), *tables))


def _mirrored(values: Tensor, lengths: Tensor, word_length: Tensor) -> Tensor:
    """Move ``[batch, time, words]`` values from the step where each word ends to where it ends in the reversed row.

    The same call moves them back. The result is 0 where a word does not fit into the row.

    Args:
        lengths: ``[batch]``: the number of steps in each row.
        word_length: ``[words]``: the number of labels in each word.
    """
    steps = torch.arange(values.shape[1], device=values.device)[:, None]
    other = lengths[:, None, None] - 2 + word_length - steps
    fits = (steps < lengths[:, None, None]) & (steps >= word_length - 1)
    return values.gather(1, other.where(fits, 0)).where(fits, 0)


def _whole_messages(run: Run) -> Tensor:
    """Return a run's log W after 0 to T steps, as ``[batch, time + 1, prefixes]``, with the divisors put back."""
    return torch.stack(run.ending, 1) + run.divisors.cumsum(1)[..., None]


def _by_the_paper(plain: PlainBatch, dtype: torch.dtype) -> tuple[Tensor, Tensor]:
    """Run Algorithm 3 with a bound on its error.

    Returns:
        The ``[batch, time, words]`` marginals by step, and ``[batch]``: whether the row may miss the accuracy that
        results in ``dtype`` must have.
    """
    tables, prefixes = on_device(plain.model, _tables, plain.scores), prefixes_of(plain)
    node, mirror_node, length = tables.node, tables.mirror_node, tables.length
    lengths, kept, _ = plain.packing
    steps = torch.arange(kept.shape[1], device=kept.device)[:, None]
    fits = kept[..., None] & (steps >= length - 1) & (node != ROOT)

    def from_mirror(values: Tensor) -> Tensor:
        return _mirrored(values, lengths, length.clamp(min=1))

    # First W and W^-. They are [batch, time, members], by the step at which the member ends.
    forward = forward_messages(plain, dtype)
    mirror_scores = _mirrored(plain.scores, lengths, length[tables.member_of_word])
    backward = ring_messages(tables.mirror, mirror_scores, lengths, dtype)
    inside = inner_scores(prefixes, forward.phi)[..., node]
    own = torch.zeros_like(inside).index_copy(2, tables.member_of_word, plain.scores)
    strictly_inside = inside + own - forward.phi[..., node] - from_mirror(backward.phi[..., mirror_node])

    def joined(forward_run: Run, backward_run: Run) -> tuple[Tensor, Tensor]:
        """Return W / Z and W^- / Z, each ``[batch, time, members]``, from a forward and a backward run."""
        left, right = _whole_messages(forward_run) - forward.log_z[:, None, None], _whole_messages(backward_run)
        plus = left[:, 1:, node] + from_mirror(right[:, 1:, mirror_node]) - inside
        shorter, mirror_shorter = prefixes.parent[node], tables.mirror.prefixes.parent[mirror_node]
        minus = left[:, :-1, shorter] + from_mirror(right[:, :-1, mirror_shorter]) - strictly_inside
        return plus.exp().where(fits, 0), minus.exp().where(fits, 0)

    plus, minus = joined(forward.run, backward.run)
    upper_plus, upper_minus = joined(forward.upper, backward.upper)
    rounding = _rounding(plain, forward.run, backward.run)[:, None, None]
    error = (upper_plus - plus).abs() + rounding * plus
    minus_error = (upper_minus - minus).abs() + rounding * minus

    # Then Z(alpha). The padding makes a beta that would end past the last step add nothing.
    beyond = 0, 0, 0, len(prefixes.by_length)
    marginals, error, minus, minus_error = (pad(values, beyond) for values in (plus, error, minus, minus_error))
    for alpha, beta, later in tables.phi_sets:
        at = slice(None), steps + later, beta
        marginals[:, : len(steps)].index_add_(2, alpha, marginals[at] - minus[at])
        error[:, : len(steps)].index_add_(2, alpha, error[at] + minus_error[at])

    # A factor that all terms share, such as the error of Z itself, shows in the sum over the labels.
    marginals = marginals[:, : len(steps), tables.member_of_word]
    excess = (marginals[..., : plain.model.num_labels].sum(2) - kept.to(marginals.dtype)).abs()
    _, tolerance = TOLERANCES[dtype]
    sound = (error <= 5 * tolerance).flatten(1).all(1) & (excess <= tolerance).all(1)
    return marginals, ~sound | forward.spoiled


def _rounding(plain: PlainBatch, forward: Run, backward: Run) -> Tensor:
    """Return a ``[batch]`` bound on the relative error that adding up logarithms leaves between neighbouring terms."""
    prefixes = prefixes_of(plain)
    largest_f = pad(inner_scores(prefixes, suffix_scores(prefixes, plain.scores.abs())).flatten(1), (0, 1)).amax(1)
    largest_divisors = sum(run.divisors.cumsum(1).abs().amax(1) for run in (forward, backward))
    eps = torch.finfo(largest_f.dtype).eps
    # A term that is large enough to matter is made of logarithms no larger than this. It is rounded once for each
    # label of its word in each direction, and a few times more.
    size = largest_f + largest_divisors - math.log(eps)
    return eps * size * (2 * len(prefixes.by_length) + 8)


@torch.no_grad()
def batch_marginals(batch: Batch) -> Tensor:
    """Return the ``[batch, time, patterns]`` marginals of a checked batch, as :func:`explicit_marginals` describes."""
    scored = pattern_scores(batch)
    plain = merge_anchors(batch.model, scored)
    marginals, spoiled = _by_the_paper(plain, batch.potentials.dtype)
    if len(rows := rows_to_recompute("explicit_marginals", spoiled & ~plain.broken)):
        marginals[rows] = stable_marginals(plain.rows(rows))
    columns = slice(batch.model.num_columns)
    marginals = nan_where_broken(marginals[..., scored.word_of_pattern[columns]].clamp(0, 1), plain.broken)
    return plain.packing.unpack(marginals.where(scored.read[..., columns], 0), 0).to(batch.potentials.dtype)


def explicit_marginals(patterns: PatternSet, potentials: Tensor, mask: Tensor | None = None) -> Tensor:
    """The probability that each pattern ends at each position, by Algorithm 3.

    It does not use autograd, and its result is not differentiable. It takes O(n) times the total length of the words
    that both begin and end a pattern. Rows that subtraction or division spoils are computed again by Algorithm 5, and
    reported to ``diagnostics.record_recomputations`` with the source ``explicit_marginals``.

    Args:
        potentials: ``[batch, time, patterns]`` or ``[batch, time, labels]``.
        mask: ``[batch, time]``; true keeps a position.

    Returns:
        ``[batch, time, patterns]``: 0 in a row with no feasible labelling, NaN in one that reads NaN or ``+inf``.
    """
    return batch_marginals(user_batch(patterns, potentials, mask))
