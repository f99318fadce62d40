"""The compiled code. All of it runs the one step that ``step``, ``backward`` and ``forward`` describe."""

from .entries import sum_kernel, walk_kernel
from .records import (
    BUNDLE,
    DONE,
    FAILURES,
    FORBIDDEN,
    KEPT,
    LONGEST,
    NEVER,
    NUM_LANE_VECTORS,
    OUT_OF_RANGE,
    UNIT,
    Block,
    Inputs,
    Job,
    Paths,
    Reader,
    Sums,
    Tables,
    Tally,
    Work,
)
from .weights import count_kernel, prepare_kernel
