"""Algorithm 4: any commutative semiring, in O(P'|D|) per position.

Pi is the set of proper prefixes, and Pi-hat holds each of them followed by each label. For alpha in Pi-hat,

    M_s(alpha) = phi(alpha) * M_{s-1}(alpha^-) + sum of M_s(beta) over the children beta of alpha outside Pi

and ``M_0`` of the empty word is one. So every word of Pi-hat is an arc, and its bracket is a single message.
"""

from __future__ import annotations

import numpy as np

from .._circuit import Structure
from ._parts.additions import SumBuilder, Sums
from ._parts.plain import plain_words
from ._parts.semiring_step import Step, make_step
from ._parts.trees import longest_matches, proper_prefixes


def dense_step(structure: Structure) -> Step:
    """Use through ``on_device``."""
    trie = structure.table(plain_words).trie
    tree = proper_prefixes(trie)
    messages = SumBuilder(len(tree.nodes)).inputs
    brackets = Sums(levels=[], outputs=np.repeat(messages, structure.num_labels))
    return make_step(tree, brackets, longest_matches(trie, tree).ravel())
