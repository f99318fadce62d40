"""Algorithm 6: the best labelling when no pattern lowers the score, with O(|I-infinity|) comparisons per position.

If a word that goes unnoticed can only add to the score, it is enough to follow the words that no other word
contains, from one overlap to the next. Pi is therefore only I-infinity and the empty word. With ``alpha_left`` the
longest proper prefix of alpha in Pi, ending at step p,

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

from .._circuit import Structure
from .._circuit.trie import ROOT, tree_rounds
from .._inputs import Batch, Packing, check_rows
from .._language import IGNORE_INDEX, PatternSet
from .._runtime.derived import on_device
from ._parts.costs import Prefixes, inner_scores, prefixes_of, suffix_scores
from ._parts.fft import fft_error, fft_extensions, kernels
from ._parts.overlaps import exposed_overlaps
from ._parts.plain import PlainBatch, merge_anchors, nan_where_broken, pattern_scores, plain_words, user_batch
from ._parts.recompute import rows_to_recompute
from ._parts.trees import subtree_spans

# The transforms may misjudge both the labelling that they choose and the best one, so half of the accuracy contract.
_FFT_TOLERANCE = {torch.float64: 5e-10, torch.float32: 5e-6}


class Tables(NamedTuple):
    """The members of Pi, the empty word first, as tensors."""

    node: Tensor
    member: Tensor
    """``[prefixes]``: the inverse of ``node``, and -1 outside Pi."""
    left: Tensor
    """The member ``alpha_left``."""
    gap: Tensor
    """s - p."""
    rounds: list[tuple[Tensor, Tensor]]
    """The suffix tree of Pi, from the leaves up."""
    start: Tensor
    """The depth-first span of each subtree."""
    stop: Tensor


def _tables(structure: Structure) -> Tables:
    trie, tree = structure.table(plain_words).trie, structure.table(exposed_overlaps)
    member = np.full(len(trie), -1)
    member[tree.nodes] = np.arange(len(tree.nodes))
    left = trie.parent[tree.nodes]
    while (outside := member[left] < 0).any():
        left[outside] = trie.parent[left[outside]]
    gap = trie.length[tree.nodes] - trie.length[left]
    tables: Any = tree.nodes, member, member[left], gap, tree_rounds(tree.link), *subtree_spans(tree.link)
    return Tables._make(tables)


def _check_signs(batch: Batch, packing: Packing, scores: Tensor) -> None:
    num_labels = batch.structure.num_labels
    if (negative := scores[..., num_labels:] < 0).any():
        row, step, column = negative.nonzero()[0].tolist()
        position, column = step if packing.position is None else int(packing.position[row, step]), column + num_labels
        raise ValueError(
            f"nonnegative_map expects potentials of at least 0 for patterns other than the single labels, got "
            f"{scores[row, step, column]:.6g} at row {row}, position {position}, pattern {column} "
            f"({batch.structure.patterns.describe(column)}); PatternCRF.decode takes either sign"
        )


def _candidates(tables: Tables, psi: Tensor, margin: int) -> tuple[Tensor, Tensor]:
    """The recurrence: ``[batch, time, members]`` values of its first term, and ``[batch, time]`` of M(empty word)."""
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
    """``[batch, time]`` labels. At a member of Pi, find the candidate that won its message; then spell that out."""
    node, labels = torch.full_like(last_step, ROOT), last_step.new_empty(candidates.shape[:2])
    for step in reversed(range(candidates.shape[1])):
        member = tables.member[node]
        below = (tables.start[member, None] <= tables.start) & (tables.start < tables.stop[member, None])
        winner = candidates[:, step].where(below, -math.inf).argmax(1)
        node = tables.node[winner].where(member >= 0, node).where(step <= last_step, ROOT)
        labels[:, step], node = prefixes.symbol[node], prefixes.parent[node]
    return labels


def _solve(plain: PlainBatch, fft: bool) -> tuple[Tensor, Tensor]:
    """Labels by step, and their score."""
    tables, prefixes = on_device(plain.structure, _tables, plain.scores), prefixes_of(plain)
    steps, margin = plain.scores.shape[1], len(prefixes.by_length)
    scores = pad(plain.scores, (0, 0, 0, margin))
    if fft:
        psi = fft_extensions(on_device(plain.structure, kernels, scores), scores, plain.structure.num_labels)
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
    """The best labelling and its score by Algorithm 6, in O(nP). Not differentiable.

    Args:
        potentials: ``[batch, time, patterns]`` or ``[batch, time, labels]``. Those of the single labels may be
            anything, ``-inf`` too. Any other that is read and is below 0 raises ``ValueError``.
        mask: ``[batch, time]``; true keeps a position.
        fft: Sum the single labels inside the patterns by Fourier transforms. Rows that these cannot resolve, such as
            those with ``-inf``, are computed again without, and reported with the source ``nonnegative_map``.

    Returns:
        ``[batch, time]`` int64 labels, -100 where masked, and ``[batch]`` scores. A row with no feasible labelling,
        or one that reads NaN or ``+inf``, raises ``ValueError``.
    """
    batch = user_batch(patterns, potentials, mask)
    scored = pattern_scores(batch)
    _check_signs(batch, scored.packing, scored.scores)
    plain = merge_anchors(batch.structure, scored)
    labels, best = _solve(plain, fft and plain.scores.numel() > 0)
    if fft:
        error = fft_error(on_device(plain.structure, kernels, best), plain.scores, batch.structure.num_labels)
        resolved = (error <= _FFT_TOLERANCE[batch.potentials.dtype] * best.abs().clamp(min=1)) & best.isfinite()
        if len(rows := rows_to_recompute("nonnegative_map", ~resolved & ~plain.broken)):
            labels[rows], best[rows] = _solve(plain.rows(rows), fft=False)
    check_rows(nan_where_broken(best, plain.broken), "decode")
    return plain.packing.unpack(labels, IGNORE_INDEX).contiguous(), best.to(batch.potentials.dtype)
