"""Algorithm 4: any commutative semiring, in O(P'|D|) per position.

Pi is the set of proper prefixes, and Pi-hat holds each of them followed by each label. For alpha in Pi-hat,

    M_s(alpha) = phi(alpha) * M_{s-1}(alpha^-) + sum of M_s(beta) over the children beta of alpha outside Pi

and ``M_0`` of the empty word is one. In the terms of ``_parts/semiring_step.py``, every word of Pi-hat is an arc, and
the bracket that the arc reads is a single message.
"""

from __future__ import annotations

import numpy as np

from .._models import Model
from ._parts.additions import SumBuilder, Sums
from ._parts.plain import plain_words
from ._parts.semiring_step import Step, make_step
from ._parts.trees import longest_matches, proper_prefixes


def dense_step(model: Model) -> Step:
    """Build the tables of one step of Algorithm 4, with an arc for each proper prefix and label."""
    trie = model.table(plain_words).trie
    tree = proper_prefixes(trie)
    messages = np.array(SumBuilder(len(tree.nodes)).inputs, np.int64)
    brackets = Sums(levels=[], outputs=np.repeat(messages, model.num_labels))
    return make_step(tree, brackets, longest_matches(trie, tree).ravel())
