"""Algorithm 6's scores psi by fast Fourier transforms, for long patterns.

The part of a word's f that comes from one label is a convolution. Its signal is that label's scores along the row, and
its *kernel* is 1 wherever the word has that label. As in the paper's theorem, single labels go through the transform,
at O(n log n) for each word and label, and the longer words inside are added directly.

psi(alpha) is f(alpha) - f(alpha_left). That difference is taken in the kernel, which therefore covers only the labels
of alpha that come after ``alpha_left``.
"""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from ..._circuit import ROOT
from ..._models import Model
from .overlaps import exposed_overlaps
from .plain import plain_words
from .trees import subset_tree


class Kernels(NamedTuple):
    """The words that count towards psi of each member of Pi: those that end after the member's ``alpha_left``.

    A *lag* counts the steps back from the member's end.
    """

    label: Tensor
    """``[members, lags]``: the member's label at each lag, or -1 where the lag reaches into ``alpha_left`` or beyond.
    """
    longer: Tensor
    """``[3, occurrences]``: the member, the longer word inside it, and the lag at which that ends."""


def kernels(model: Model) -> Kernels:
    """Build the kernels of all members as arrays, which ``on_device`` turns into tensors."""
    trie, tree = model.table(plain_words).trie, model.table(exposed_overlaps)
    words = subset_tree(trie, trie.node_of_word[model.num_labels :])
    word_of_node = {node: word for word, node in enumerate(trie.node_of_word.tolist())}
    label, longer = np.full((len(tree.nodes), trie.length.max()), -1, np.int64), []
    for member, node in enumerate(tree.nodes[1:].tolist(), 1):
        for lag in range(label.shape[1]):
            label[member, lag], inner = trie.symbol[node], words.nearest[node]
            while inner != ROOT:
                longer.append((member, word_of_node[words.nodes[inner]], lag))
                inner = words.link[inner]
            node = trie.parent[node]
            if tree.nodes[tree.nearest[node]] == node:  # The node is a member, so it is alpha_left.
                break
    tables: Any = label, np.array(longer, np.int64).reshape(-1, 3).T
    return Kernels._make(tables)


def _transform_size(table: Kernels, steps: int) -> int:
    """Return a length for the transforms: a power of two, long enough that the convolution does not wrap around."""
    return 1 << (steps + table.label.shape[1]).bit_length()


def fft_extensions(table: Kernels, scores: Tensor, num_labels: int) -> Tensor:
    """Return the ``[batch, time, members]`` values of psi, from the ``[batch, time, words]`` scores."""
    (members, lags), steps = table.label.shape, scores.shape[1]
    size = _transform_size(table, steps)
    spectra = torch.fft.rfft(scores[..., :num_labels], size, dim=1)
    total = spectra.new_zeros(*spectra.shape[:2], members)
    for label in range(num_labels):
        kernel = torch.fft.rfft(table.label.eq(label).to(scores.dtype), size)
        total.addcmul_(spectra[..., label, None], kernel.T)
    member, word, lag = table.longer
    ends = torch.arange(lags, lags + steps, device=scores.device)[:, None] - lag
    inside = pad(scores, (0, 0, lags, 0))[:, ends, word]
    return torch.fft.irfft(total, size, dim=1)[:, :steps].index_add(2, member, inside)


def fft_error(table: Kernels, scores: Tensor, num_labels: int) -> Tensor:
    """Return a ``[batch]`` bound on the error that the transforms leave in the score of a whole labelling.

    A transform spreads the rounding of its largest input over every output. Each output is off by the machine epsilon,
    times the number of passes and the norms of signal and kernel. The kernels along one labelling together hold a
    single 1 for each step.
    """
    steps = scores.shape[1]
    norm = torch.linalg.vector_norm(scores[..., :num_labels], dim=1).amax(1)
    error: Tensor = torch.finfo(scores.dtype).eps * 3 * math.log2(_transform_size(table, steps)) * steps * norm
    return error
