"""The algorithms of Takhanov and Kolmogorov, "Inference algorithms for pattern-based CRFs on sequence data".

Each has a file of its own, to be read beside the paper: 1 ``_ring``, 2 ``_sampling``, 3 ``_marginals``,
4 ``_dense``, 5 ``_sparse`` and 6 ``_nonnegative``. Their helpers are in ``_parts``.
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
