"""The language that the kernels are written in: Numba, with SIMD vectors, raw pointers and records of them."""

from .arithmetic import from_score, inverse, one, plus, times, to_probability, to_score, zero
from .compiler import Kernel, inline, subroutine, when
from .memory import claim, flush_denormals, prefetch, read_columns, restore_mode, write_columns
from .products import PANEL, from_scores, multiply
from .simd import constant, full, maximum, select, to_double
from .types import Bytes, Doubles, Floats, Int32s, Int64s, Lanes, Record, Route, Scalars, Uint64s, Vectors
