"""Lemma 1: the scores of the words that end a prefix (phi) and that lie inside it (f), in O(P) per position."""

from __future__ import annotations

from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..._circuit import Trie, tree_rounds
from ..._models import Model
from ..._runtime import on_device
from .plain import PlainBatch, plain_words


class Prefixes(NamedTuple):
    """The index tables of a trie. They are arrays when built, and tensors after ``on_device``."""

    parent: Tensor
    """``[prefixes]``: each prefix without its last label."""
    link: Tensor
    """``[prefixes]``: each prefix's parent in the suffix tree."""
    symbol: Tensor
    """``[prefixes]``: each prefix's last label."""
    node_of_word: Tensor
    """``[words]``: the prefix that each whole word is."""
    rounds: list[tuple[Tensor, Tensor]]
    """The ``(descendants, ancestors)`` that pass values up the suffix tree, round by round, or down it in reverse."""
    by_length: list[tuple[int, int]]
    """The start and stop of the nodes of each length, from length 1 up to that of the longest word."""


def prefix_tables(trie: Trie) -> Prefixes:
    """Collect a trie's tables as arrays, which ``on_device`` turns into tensors."""
    by_length = list(pairwise(np.bincount(trie.length).cumsum().tolist()))
    tables: Any = trie.parent, trie.link, trie.symbol, trie.node_of_word
    return Prefixes._make((*tables, tree_rounds(trie.link), by_length))


def forward_prefix_tables(model: Model) -> Prefixes:
    """Collect the tables of the trie of the model's words, read from left to right."""
    return prefix_tables(model.table(plain_words).trie)


def prefixes_of(plain: PlainBatch) -> Prefixes:
    """Return the cached tables of the trie of a batch's words, as tensors on the batch's device."""
    return on_device(plain.model, forward_prefix_tables, plain.scores)


def suffix_scores(prefixes: Prefixes, scores: Tensor) -> Tensor:
    """Total score of the words that end each prefix: log phi.

    Args:
        scores: ``[batch, time, words]``.

    Returns:
        ``[batch, time, prefixes]``.
    """
    total = scores.new_zeros(*scores.shape[:2], len(prefixes.parent)).index_add(2, prefixes.node_of_word, scores)
    for descendants, ancestors in reversed(prefixes.rounds):
        total[:, :, descendants] = total.index_select(2, descendants) + total.index_select(2, ancestors)
    return total


def inner_scores(prefixes: Prefixes, phi: Tensor, restart: Tensor | None = None) -> Tensor:
    """Total score of the words inside each prefix: log f.

    Args:
        phi: ``[batch, time, prefixes]``: log phi, from :func:`suffix_scores`.
        restart: Bool ``[prefixes]``. If it is given, each total leaves out the words that lie inside the prefix's
            longest marked proper prefix.

    Returns:
        ``[batch, time, prefixes]``, by the step at which the prefix ends.
    """
    total = phi.clone()
    for start, stop in prefixes.by_length[1:]:
        parent = prefixes.parent[start:stop]
        earlier = total[:, :-1, parent]
        total[:, 1:, start:stop] += earlier if restart is None else torch.where(restart[parent], 0, earlier)
    return total
