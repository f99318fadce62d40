"""The algorithms of Takhanov and Kolmogorov, "Inference algorithms for pattern-based CRFs on sequence data".

Each has a file of its own, to be read beside the paper: 1 ``_ring``, 2 ``_sampling``, 3 ``_marginals``, 4 ``_dense``, 5
``_sparse`` and 6 ``_nonnegative``. Their helpers are in ``_parts``. All use the paper's terms:

- A *word* is a sequence of labels. Gamma is the set of the words that have a score, and D is the set of labels.
- A *prefix* is a prefix of a word of Gamma, and a node of the words' trie. There are P prefixes, of which P' are
  proper, and a row has n steps.
- alpha^- is the word alpha without its last label.
- In the *suffix tree* of a set of words, the parent of each word is its longest proper suffix in the set.
- Pi is the set of the prefixes for which an algorithm keeps a message. The code calls them its *members*.
- phi(alpha) is the weight of the words that end alpha, and f(alpha) is the weight of all words inside alpha.
"""

from ._marginals import explicit_marginals
from ._nonnegative import nonnegative_map
from ._parts.check import check_marginals
from ._parts.semiring_sum import semiring_sum
from ._ring import ring_log_partition
from ._sampling import ring_sample

__all__ = [
    "check_marginals",
    "explicit_marginals",
    "nonnegative_map",
    "ring_log_partition",
    "ring_sample",
    "semiring_sum",
]
