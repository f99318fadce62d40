"""Lemma 1: the scores of the words that end a prefix (phi) and that lie inside it (f), in O(P) per position."""

from __future__ import annotations

from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..._circuit import Structure
from ..._circuit.trie import Trie, tree_rounds
from ..._runtime.derived import on_device
from .plain import PlainBatch, plain_words


class Prefixes(NamedTuple):
    """A trie's index tables as tensors."""

    parent: Tensor
    link: Tensor
    symbol: Tensor
    node_of_word: Tensor
    rounds: list[tuple[Tensor, Tensor]]
    by_length: list[tuple[int, int]]
    """The range of the nodes of each length, from 1 up."""


def prefix_tables(trie: Trie) -> Prefixes:
    """The tables as arrays, for ``on_device``."""
    by_length = list(pairwise(np.bincount(trie.length).cumsum().tolist()))
    tables: Any = trie.parent, trie.link, trie.symbol, trie.node_of_word
    return Prefixes._make((*tables, tree_rounds(trie.link), by_length))


def forward_prefix_tables(structure: Structure) -> Prefixes:
    """Use through ``on_device``."""
    return prefix_tables(structure.table(plain_words).trie)


def prefixes_of(plain: PlainBatch) -> Prefixes:
    """The prefixes of a batch's words, on its device."""
    return on_device(plain.structure, forward_prefix_tables, plain.scores)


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
    """Total score of the words inside each prefix, ``[batch, time, prefixes]``: log f, from log phi.

    Args:
        restart: ``[prefixes]``. Leave out the words inside a prefix's longest proper prefix that is marked here.
    """
    total = phi.clone()
    for start, stop in prefixes.by_length[1:]:
        parent = prefixes.parent[start:stop]
        earlier = total[:, :-1, parent]
        total[:, 1:, start:stop] += earlier if restart is None else torch.where(restart[parent], 0, earlier)
    return total
