"""The language that the kernels are written in: Numba, with SIMD vectors, declared buffers and records of them.

Only ``Route``, which names the kinds of job, knows what the kernels compute.

- ``types`` names what a kernel can be given, ``buffers`` declares records and lays them out, and ``records``
  fills them from Python.
- ``access``, ``simd``, ``bundles``, ``arithmetic``, ``memory`` and ``products`` are the operations of compiled code.
  They write LLVM instructions with the help of ``elementary`` and ``pairs``.
- ``compiler`` turns a function into machine code, which ``disk`` keeps for later processes. ``shortcuts`` holds
  its uses of Numba's private members.
- ``fences`` is the checked mode, in which an access outside a buffer is an error.
"""

from .arithmetic import as_score, from_score, inverse, normalised, one, plus, times, to_probability, to_score, zero
from .buffers import ForAxes, ceil_div, makes, owns, reads, round_up, scratch, writes
from .bundles import bundled, gather, load_bundle, members, repeated, scatter, shared_bundle, store_bundle
from .compiler import Kernel, inline, subroutine, when
from .fences import KernelFault, checked, is_checked
from .memory import (
    YIELD_ADDRESS,
    call_at,
    change,
    claim,
    flush_denormals,
    observe,
    prefetch,
    prefetch_item,
    read_columns,
    restore_mode,
    write_columns,
)
from .pairs import LOG_UNIT
from .products import EXP_CHUNK, PANEL, exponentiate, multiply
from .records import Record, Several, prepare_pages
from .simd import constant, full, maximum, pair, select, to_double
from .types import BUNDLE, Bundle, Doubles, Flags, Floats, Int32s, Int64s, Lanes, Route, Scalars, Vectors
