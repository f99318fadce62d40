"""The algorithms of Takhanov and Kolmogorov, "Inference algorithms for pattern-based CRFs on sequence data".

Start with ``_plain_ring``, which is Algorithm 1 with nothing added. Each algorithm then has a file of its own, to be
read beside the paper: 1 ``_ring``, 2 ``_sampling``, 3 ``_marginals``, 4 ``_dense``, 5 ``_sparse`` and 6
``_nonnegative``. Their helpers are in ``_parts``. All use the paper's terms:

- A *word* is a sequence of labels. Gamma is the set of the words that have a score, and D is the set of labels.
- A *prefix* is a prefix of a word of Gamma, and a node of the words' trie. There are P prefixes, of which P' are
  proper, and a row has n steps.
- alpha^- is the word alpha without its last label.
- In the *suffix tree* of a set of words, the parent of each word is its longest proper suffix in the set.
- Pi is the set of the prefixes for which an algorithm keeps a message. The code calls them its *members*.
- phi(alpha) is the weight of the words that end alpha, and f(alpha) is the weight of all words inside alpha.

The work is done in float64, in memory of the order of batch * time * P. Index tables are built at the first call, and
kept for the last eight pattern sets. Three steps differ from the paper's, so that they can run on whole tensors:

- Algorithm 2 builds all the alias tables of a step together, by binary search, which adds a factor of log(P|D|).
- Algorithm 5 prepares its range maxima in O(P log* P) comparisons that do not branch on the values, and then answers a
  query in three. Within the limit on a set's size, log* P is at most 4.
- Algorithm 6 extends the row with scores of 0, so that one set Pi serves near its ends too. The paper leaves out how to
  find that set, and ``_parts/overlaps.py`` gives a way.
"""

from ._marginals import explicit_marginals
from ._nonnegative import nonnegative_map
from ._parts.check import check_marginals
from ._parts.plain import plain_batch
from ._parts.semiring_sum import semiring_sum
from ._plain_ring import plain_ring_log_partition
from ._ring import RingMessages, forward_messages, ring_log_partition
from ._sampling import ring_sample, sample_from_messages

# The other names above are not public. They are the parts of Algorithms 1 and 2 that the ring backend runs.
__all__ = [
    "check_marginals",
    "explicit_marginals",
    "nonnegative_map",
    "plain_ring_log_partition",
    "ring_log_partition",
    "ring_sample",
    "semiring_sum",
]
