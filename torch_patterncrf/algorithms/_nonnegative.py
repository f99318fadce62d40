"""Algorithm 6: the best labelling when no pattern lowers the score, with O(|I-infinity|) comparisons per position.

If a word that goes unnoticed can only add to the score, it is enough to follow the words that no other word
contains, from one overlap to the next. Pi therefore holds only the empty word and I-infinity: the words that both begin
and end a word of Gamma, and can occur with none reaching past them on both sides. Let ``alpha_left`` be the longest
proper prefix of alpha in Pi. If alpha ends at step s and ``alpha_left`` at step p, then

    M_s(alpha) = max(M_p(alpha_left) + psi(alpha), M_s(beta) for the children beta of alpha)

where psi(alpha) = f(alpha) - f(alpha_left). The paper minimises non-positive costs, which is the same. Single labels
may have either sign: every path through these messages counts exactly one per position.

The paper needs a larger Pi near the two ends. Here the sequence goes on in both directions with scores of 0
instead. That leaves the best score as it is, and puts every position in the interior.
"""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from .._circuit import ROOT, tree_rounds
from .._inputs import Batch, Packing, check_rows
from .._language import IGNORE_INDEX, PatternSet, describe
from .._models import Model, words_of
from .._runtime import on_device
from ._parts.costs import Prefixes, inner_scores, prefixes_of, suffix_scores
from ._parts.fft import fft_error, fft_extensions, kernels
from ._parts.overlaps import exposed_overlaps
from ._parts.plain import PlainBatch, merge_anchors, nan_where_broken, pattern_scores, plain_words, user_batch
from ._parts.recompute import rows_to_recompute
from ._parts.trees import subtree_spans

# Half of the relative error that a score may have, because the transforms may misjudge two labellings: the one that
# they choose, and the best one.
_FFT_TOLERANCE = {torch.float64: 5e-10, torch.float32: 5e-6}


class Tables(NamedTuple):
    """The index tables of Algorithm 6, over the members of Pi. Member 0 is the empty word."""

    node: Tensor
    """``[members]``: each member's node in the trie."""
    member: Tensor
    """``[prefixes]``: the member that each node is, or -1 for a node outside Pi."""
    left: Tensor
    """``[members]``: the member ``alpha_left``."""
    gap: Tensor
    """``[members]``: how many labels each member has more than its ``alpha_left``, which is s - p."""
    rounds: list[tuple[Tensor, Tensor]]
    """The ``(descendants, ancestors)`` that pass values up the suffix tree of Pi, round by round."""
    start: Tensor
    """``[members]``: each member's number in a depth-first walk of that tree."""
    stop: Tensor
    """``[members]``: one more than the last such number in each member's subtree."""


def _tables(model: Model) -> Tables:
    """Build the tables of Algorithm 6 as arrays, which ``on_device`` turns into tensors."""
    trie, tree = model.table(plain_words).trie, model.table(exposed_overlaps)
    member = np.full(len(trie), -1, np.int64)
    member[tree.nodes] = np.arange(len(tree.nodes), dtype=np.int64)
    left = trie.parent[tree.nodes]
    while (outside := member[left] < 0).any():
        left[outside] = trie.parent[left[outside]]
    gap = trie.length[tree.nodes] - trie.length[left]
    tables: Any = tree.nodes, member, member[left], gap, tree_rounds(tree.link), *subtree_spans(tree.link)
    return Tables._make(tables)


def _check_signs(batch: Batch, packing: Packing, scores: Tensor) -> None:
    """Refuse ``[batch, time, patterns]`` scores, ordered by step, if any but those of the single labels is negative."""
    num_labels = batch.model.num_labels
    if (negative := scores[..., num_labels:] < 0).any():
        row, step, column = negative.nonzero()[0].tolist()
        column += num_labels
        position = step if packing.position is None else int(packing.position[row, step])
        pattern = batch.model.encoded.alphabet.decode(words_of(batch.model).scored[column])
        raise ValueError(
            f"nonnegative_map expects potentials of at least 0 for patterns other than the single labels, got "
            f"{scores[row, step, column]:.6g} at row {row}, position {position}, pattern {column} "
            f"({describe(pattern)}); PatternCRF.decode takes either sign"
        )


def _candidates(tables: Tables, psi: Tensor, margin: int) -> tuple[Tensor, Tensor]:
    """Run the recurrence on the ``[batch, time, members]`` values of psi.

    Args:
        margin: The length of the longest word. That many steps with messages of 0 are put before the first.

    Returns:
        The ``[batch, time, members]`` *candidates*, ``M_p(alpha_left) + psi(alpha)``, and the ``[batch, time]``
        messages of the empty word, each of which is the best candidate of its step.
    """
    messages = psi.new_zeros(len(psi), margin + psi.shape[1], psi.shape[2])
    candidates = torch.empty_like(psi)
    for step in range(psi.shape[1]):
        best = messages[:, margin + step - tables.gap, tables.left] + psi[:, step]
        best[:, ROOT] = -math.inf
        candidates[:, step] = best
        for descendants, ancestors in tables.rounds:
            best.scatter_reduce_(1, ancestors.expand(len(best), -1), best[:, descendants], "amax")
        messages[:, margin + step] = best
    return candidates, messages[:, margin:, ROOT]


def _trace_back(tables: Tables, prefixes: Prefixes, candidates: Tensor, last_step: Tensor) -> Tensor:
    """Return the ``[batch, time]`` labels of the best path, which ends at each row's ``last_step``.

    The walk goes back one label at a time. Whenever it stands at a member of Pi, it moves to the best candidate in that
    member's subtree, which is the one that gave the member its message.
    """
    node, labels = torch.full_like(last_step, ROOT), last_step.new_empty(candidates.shape[:2])
    for step in reversed(range(candidates.shape[1])):
        member = tables.member[node]
        below = (tables.start[member, None] <= tables.start) & (tables.start < tables.stop[member, None])
        winner = candidates[:, step].where(below, -math.inf).argmax(1)
        node = tables.node[winner].where(member >= 0, node).where(step <= last_step, ROOT)
        labels[:, step], node = prefixes.symbol[node], prefixes.parent[node]
    return labels


def _solve(plain: PlainBatch, fft: bool) -> tuple[Tensor, Tensor]:
    """Return the best ``[batch, time]`` labels, ordered by step, and their ``[batch]`` scores."""
    tables, prefixes = on_device(plain.model, _tables, plain.scores), prefixes_of(plain)
    steps, margin = plain.scores.shape[1], len(prefixes.by_length)
    scores = pad(plain.scores, (0, 0, 0, margin))
    if fft:
        psi = fft_extensions(on_device(plain.model, kernels, scores), scores, plain.model.num_labels)
    else:
        psi = inner_scores(prefixes, suffix_scores(prefixes, scores), restart=tables.member >= 0)[..., tables.node]
    candidates, totals = _candidates(tables, psi, margin)
    # Some word of the best labelling ends within the margin.
    best, last_step = totals[:, steps:].max(1)
    return _trace_back(tables, prefixes, candidates, steps + last_step)[:, :steps], best


@torch.no_grad()
def nonnegative_map(
    patterns: PatternSet, potentials: Tensor, mask: Tensor | None = None, *, fft: bool = False
) -> tuple[Tensor, Tensor]:
    """The best labelling and its score by Algorithm 6, in O(nP). The score is not differentiable.

    Args:
        potentials: ``[batch, time, patterns]`` or ``[batch, time, labels]``. Those of the single labels may be
            anything, including ``-inf``. Any other potential that is read and is below 0 raises ``ValueError``.
        mask: ``[batch, time]``; true keeps a position.
        fft: Sum the single labels inside the patterns by Fourier transforms. Rows that these cannot resolve, such as
            those with ``-inf``, are computed again by plain sums, and reported to ``diagnostics.record_recomputations``
            with the source ``nonnegative_map``.

    Returns:
        ``[batch, time]`` int64 labels, -100 where masked, and ``[batch]`` scores. A row with no feasible labelling,
        or one that reads NaN or ``+inf``, raises ``ValueError``.
    """
    batch = user_batch(patterns, potentials, mask)
    scored = pattern_scores(batch)
    _check_signs(batch, scored.packing, scored.scores)
    plain = merge_anchors(batch.model, scored)
    labels, best = _solve(plain, fft and plain.scores.numel() > 0)
    if fft:
        error = fft_error(on_device(plain.model, kernels, best), plain.scores, batch.model.num_labels)
        resolved = (error <= _FFT_TOLERANCE[batch.potentials.dtype] * best.abs().clamp(min=1)) & best.isfinite()
        if len(rows := rows_to_recompute("nonnegative_map", ~resolved & ~plain.broken)):
            labels[rows], best[rows] = _solve(plain.rows(rows), fft=False)
    check_rows(nan_where_broken(best, plain.broken), "decode")
    return plain.packing.unpack(labels, IGNORE_INDEX).contiguous(), best.to(batch.potentials.dtype)
