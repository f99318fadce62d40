"""The algorithms of Takhanov and Kolmogorov, "Inference algorithms for pattern-based CRFs on sequence data"."""

from ._ring import ring_log_partition
from ._sampling import ring_sample
from ._semiring_sum import semiring_sum

__all__ = ["ring_log_partition", "ring_sample", "semiring_sum"]
