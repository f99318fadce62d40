"""An exact, fast CRF layer for PyTorch that scores label patterns of any length.

``__version__`` and the names in ``__all__``, here and in the modules that it lists, are public. Everything else may
change.
"""

from . import algorithms, compat, constraints, ctc, diagnostics, onnx, plotting, semirings
from ._language import END, START, Acceptor, PatternSet, Regex
from ._runs import segments
from .distribution import PatternDistribution
from .layer import PatternCRF
from .streaming import Stream

# Keep this a plain string: setuptools then reads it from the source, and a build need not import torch.
__version__ = "0.3.0"

__all__ = [
    "END",
    "START",
    "Acceptor",
    "PatternCRF",
    "PatternDistribution",
    "PatternSet",
    "Regex",
    "Stream",
    "algorithms",
    "compat",
    "constraints",
    "ctc",
    "diagnostics",
    "onnx",
    "plotting",
    "segments",
    "semirings",
]
