"""Algorithm 1 with nothing added, to be read beside the paper. docs/tutorial.md takes an example through it.

A word is a tuple of labels, so the paper's alpha^- is ``alpha[:-1]`` and its empty word is ``()``. The *weight* of a
labelling is the product of ``c = exp(potential)`` over the patterns in it. Of the labellings of the first s positions,

- ``W[alpha]`` sums the weights of those that end with alpha;
- ``M[alpha]`` sums the weights of those that end with alpha, and with no longer word of Pi.

Each is a tensor with one number for each row of the batch. ``_ring.py`` is the same recurrence with guards.
"""

from __future__ import annotations

import torch
from torch import Tensor

from .._language import END, START, PatternSet, Regex

Word = tuple[object, ...]


def plain_ring_log_partition(patterns: PatternSet, potentials: Tensor) -> Tensor:
    """Compute log Z by Algorithm 1 as the paper states it, in O(nP). Its gradient is the marginals.

    This version is for reading. It loops over the prefixes in Python, and takes no mask, anchor, expression or score of
    ``-inf``. Nothing guards its subtraction, so scores that differ by some tens can give a wrong answer with no
    warning, and scores of some hundreds overflow. :func:`ring_log_partition` takes masks, anchors and any scores.

    Args:
        potentials: ``[batch, time, patterns]``, or ``[batch, time, labels]`` if the longer patterns score 0.

    Returns:
        ``[batch]``, in float64.
    """
    _check(patterns, potentials)
    batch, n, _ = potentials.shape
    zero = potentials.new_zeros(batch, dtype=torch.float64)

    # Gamma holds the patterns, and Pi their prefixes, shortest first. So Pi[0] is the empty word.
    Gamma = list(patterns)
    prefixes = dict.fromkeys(word[:length] for word in Gamma for length in range(len(word) + 1))
    Pi = sorted(prefixes, key=len)

    # The tree G[Pi], in which the parent of a word is its longest proper suffix in Pi.
    parent = {beta: next(beta[i:] for i in range(1, len(beta) + 1) if beta[i:] in prefixes) for beta in Pi[1:]}
    children: dict[Word, list[Word]] = {alpha: [] for alpha in Pi}
    for beta, alpha in parent.items():
        children[alpha].append(beta)

    # Before the first position there is one labelling, the empty one.
    W = dict.fromkeys(Pi, zero) | {(): zero + 1}
    log_Z = zero
    for s in range(n):
        c = dict(zip(Gamma, potentials[:, s].double().exp().unbind(1), strict=False))

        # Lemma 1, from the root down: phi[beta] is the product of c over the patterns that beta ends with.
        phi: dict[Word, Tensor] = {(): zero + 1}
        for beta in Pi[1:]:
            phi[beta] = phi[parent[beta]] * c.get(beta, 1)

        # What was one label short of alpha, less what was one label short of a child, ends in alpha and nothing longer.
        M: dict[Word, Tensor] = {(): zero}
        for alpha in Pi[1:]:
            M[alpha] = phi[alpha] * (W[alpha[:-1]] - sum(W[beta[:-1]] for beta in children[alpha]))

        # From the leaves up, W adds the children back.
        for alpha in reversed(Pi):
            W[alpha] = M[alpha] + sum(W[beta] for beta in children[alpha])

        # Every labelling ends with the empty word, so W[()] is Z so far. Dividing it out keeps a long row in range.
        log_Z = log_Z + W[()].log()
        W = {alpha: W[alpha] / W[()] for alpha in Pi}
    return log_Z


def _check(patterns: PatternSet, potentials: Tensor) -> None:
    """Refuse what the lines above would misread."""
    if not isinstance(patterns, PatternSet):
        raise TypeError(f"patterns must be a PatternSet, got {type(patterns).__name__}")
    if not isinstance(potentials, Tensor) or not potentials.is_floating_point():
        given = potentials.dtype if isinstance(potentials, Tensor) else type(potentials).__name__
        raise TypeError(f"potentials must be a floating-point tensor, got {given}")
    if potentials.dim() != 3 or potentials.shape[2] not in (len(patterns), patterns.num_labels):
        raise ValueError(
            f"potentials has shape {list(potentials.shape)}; expected [batch, time, {len(patterns)}] (one column per "
            f"pattern) or [batch, time, {patterns.num_labels}] (one per label)"
        )
    for pattern in patterns:
        if isinstance(pattern, Regex):
            raise ValueError(
                f"the ring algorithm is about words: it takes no expression, got {pattern!r}; use PatternCRF"
            )
        if START in pattern or END in pattern:
            raise ValueError(f"the plain ring algorithm takes no anchor, got {pattern!r}; use ring_log_partition")
    if not potentials.isfinite().all():
        raise ValueError("the plain ring algorithm takes only finite potentials; use ring_log_partition")
