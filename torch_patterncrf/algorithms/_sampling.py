"""Algorithm 2: exact samples from the messages M of Algorithm 1.

From the last step to the first, draw alpha_s in proportion to M_s among the set Delta(alpha_{s+1}), and read the
labels off the ends of the alphas. Delta(alpha) holds the prefixes beta such that alpha is the longest prefix that
ends beta followed by alpha's last label. In the suffix tree that is

    Delta(alpha) = subtree of alpha^-, less the subtrees of beta^- for the children beta of alpha.

The empty word is never drawn, so here it stands for the end of a row, and its Delta is every prefix.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any, Literal, NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._circuit import ROOT
from .._inputs import check_rows
from .._language import IGNORE_INDEX, PatternSet, check_count
from .._models import Model
from .._runtime import finite_or_zero, on_device
from ._parts.alias import Distributions, alias_tables, draw
from ._parts.costs import prefixes_of
from ._parts.plain import PlainBatch, nan_where_broken, plain_batch, plain_words, user_batch
from ._parts.recompute import rows_to_recompute, stable_messages
from ._parts.trees import longest_matches, subset_tree, subtree_spans
from ._ring import RingMessages, forward_messages

_MAX_CANDIDATES = 2**20
"""How many (sample, prefix) pairs the direct method weighs at once."""


class DeltaSpans(NamedTuple):
    """The sets Delta in O(P) space.

    The prefixes are numbered by a depth-first walk of the suffix tree, so that each subtree is a range of numbers.
    """

    node_at: Tensor
    """``[prefixes]``: the node that has each depth-first number."""
    start: Tensor
    """``[prefixes]``: for each node alpha, the first number in the subtree of alpha^-."""
    stop: Tensor
    """``[prefixes]``: one more than the last number in that subtree."""
    link: Tensor
    """``[prefixes]``: each node's parent in the suffix tree, or -1 where that is the empty word."""


def delta_spans(model: Model) -> DeltaSpans:
    """Build the ranges that describe the sets Delta, as arrays that ``on_device`` turns into tensors."""
    trie = model.table(plain_words).trie
    start, stop = subtree_spans(trie.link)
    # Nothing is a child of the end of a row.
    link = np.where(trie.link == ROOT, -1, trie.link)
    tables: Any = np.argsort(start), start[trie.parent], stop[trie.parent], link
    return DeltaSpans._make(tables)


def in_delta(spans: DeltaSpans, following: Tensor) -> Tensor:
    """Return Delta of each of the ``[...]`` nodes, as a bool ``[..., prefixes]`` tensor in depth-first order.

    The subtree of alpha^- counts 1 and each excluded subtree counts -1. Those counts are written where a subtree's
    range begins and taken back where it ends, so a running sum is positive exactly inside Delta.
    """
    nodes = torch.arange(len(spans.link), device=following.device)
    sign = (nodes == following[..., None]).int() - (spans.link == following[..., None]).int()
    changes = sign.new_zeros(*following.shape, len(nodes) + 1)
    changes.index_add_(-1, spans.start, sign).index_add_(-1, spans.stop, -sign)
    return changes.cumsum(-1)[..., :-1] > 0


def _draw_directly(plain: PlainBatch, longest: Tensor, following: Tensor, generator: torch.Generator | None) -> Tensor:
    """Draw each sample's prefix at one step by weighing all prefixes, in O(P) per sample.

    Args:
        longest: ``[batch, prefixes]``: log M at this step.
        following: ``[batch, samples]``: the nodes that were drawn at the next step.

    Returns:
        ``[batch, samples]`` nodes.
    """
    spans = on_device(plain.model, delta_spans, longest)
    longest, drawn = longest[:, None, spans.node_at], []
    for chunk in following.split(max(1, _MAX_CANDIDATES // max(1, longest.numel())), 1):
        logits = longest.where(in_delta(spans, chunk), -math.inf)
        running = (logits - finite_or_zero(logits.amax(2, keepdim=True))).exp().cumsum(2)
        # In (0, 1], so that the first prefix to reach the target has a weight above 0.
        level = 1 - torch.rand(*chunk.shape, 1, generator=generator, dtype=running.dtype, device=running.device)
        drawn.append(spans.node_at[(running < level * running[..., -1:]).sum(2)])
    return torch.cat(drawn, 1)


def delta_lists(model: Model) -> tuple[Distributions, Any]:
    """Write out the set Delta of every prefix, for the alias method.

    Returns:
        One distribution for each node, and the ``[items]`` prefix that each of their items stands for.
        There are (P + 1)|D| items, and P + 1 more for the end of a row.
    """
    trie = model.table(plain_words).trie
    matches = longest_matches(trie, subset_tree(trie, slice(None)))
    following = np.column_stack([np.full(len(trie), ROOT, np.int64), matches])
    order = np.argsort(following, axis=None, kind="stable")
    size = np.bincount(following.ravel(), minlength=len(trie))
    tables: Any = following.ravel()[order], size.cumsum() - size, size
    return Distributions._make(tables), order // following.shape[1]


def _draw_by_alias(plain: PlainBatch, longest: Tensor, following: Tensor, generator: torch.Generator | None) -> Tensor:
    """Draw each sample's prefix at one step in O(1), after building that step's alias tables.

    The arguments and the result are those of :func:`_draw_directly`.
    """
    distributions, prefix = on_device(plain.model, delta_lists, longest)
    return prefix[draw(distributions, alias_tables(distributions, longest[:, prefix]), following, generator)]


_DRAWS = {"direct": _draw_directly, "alias": _draw_by_alias}


def _trace_back(
    plain: PlainBatch, longest: Sequence[Tensor], num_samples: int, generator: torch.Generator | None, method: str
) -> Tensor:
    """Draw ``[samples, batch, time]`` labels, with -100 where masked, from the last step to the first.

    Args:
        longest: log M after 0 to T steps, each ``[batch, prefixes]``.
    """
    symbol, kept = prefixes_of(plain).symbol, plain.packing.kept
    following = symbol.new_full((len(kept), num_samples), ROOT)
    labels = symbol.new_empty((*kept.shape, num_samples))
    for step in reversed(range(kept.shape[1])):
        messages = longest[step + 1].detach()
        messages = messages.where(messages < math.inf, -math.inf)  # A spoiled row may hold anything.
        following = _DRAWS[method](plain, messages, following, generator).where(kept[:, step, None], ROOT)
        labels[:, step] = symbol[following]
    return plain.packing.unpack(labels, IGNORE_INDEX).permute(2, 0, 1).contiguous()


def sample_from_messages(
    plain: PlainBatch,
    messages: RingMessages,
    num_samples: int,
    generator: torch.Generator | None,
    method: str = "direct",
) -> Tensor:
    """Draw ``[samples, batch, time]`` labels from the messages of Algorithm 1, with -100 where masked.

    The labels of a spoiled row are in range, but follow no particular distribution. The caller must replace them.
    """
    return _trace_back(plain, messages.run.longest, num_samples, generator, method)


@torch.no_grad()
def ring_sample(
    patterns: PatternSet,
    potentials: Tensor,
    mask: Tensor | None = None,
    *,
    num_samples: int = 1,
    method: Literal["direct", "alias"] = "direct",
    generator: torch.Generator | None = None,
) -> Tensor:
    """Draw independent, exact samples by Algorithm 2.

    The messages of rows that subtraction spoils are computed again by Algorithm 5, and those rows are reported to
    ``diagnostics.record_recomputations`` with the source ``ring``. A row with no feasible labelling, or one that reads
    NaN or ``+inf``, raises ``ValueError``.

    Args:
        potentials: ``[batch, time, patterns]`` or ``[batch, time, labels]``.
        mask: ``[batch, time]``; true keeps a position.
        method: ``"direct"`` takes O(nP) per sample. ``"alias"`` takes O(n), after tables of size nP|D|.

    Returns:
        ``[samples, batch, time]`` int64 labels, -100 where masked.
    """
    if method not in tuple(_DRAWS):
        raise ValueError(f"method must be 'direct' or 'alias', got {method!r}")
    num_samples = check_count("num_samples", num_samples, 0)
    batch = user_batch(patterns, potentials, mask)
    plain = plain_batch(batch)
    messages = forward_messages(plain, batch.potentials.dtype)
    log_z, longest = messages.log_z, messages.run.longest
    if len(rows := rows_to_recompute("ring", messages.spoiled & ~plain.broken)):
        stable = stable_messages(plain.rows(rows))
        log_z = log_z.index_copy(0, rows, stable.log_z)
        longest = [ring.index_copy(0, rows, again) for ring, again in zip(longest, stable.longest, strict=True)]
    check_rows(nan_where_broken(log_z, plain.broken), "sample")
    return _trace_back(plain, longest, num_samples, generator, method)
