"""An exact, fast CRF layer for PyTorch that scores label patterns of any length.

The names in ``__all__``, here and in the modules that it lists, are public. Everything else may change.
"""

from . import algorithms, compat, constraints, diagnostics, plotting, semirings
from ._language import END, START, PatternSet
from .distribution import PatternDistribution
from .layer import PatternCRF

__all__ = [
    "END",
    "START",
    "PatternCRF",
    "PatternDistribution",
    "PatternSet",
    "algorithms",
    "compat",
    "constraints",
    "diagnostics",
    "plotting",
    "semirings",
]
