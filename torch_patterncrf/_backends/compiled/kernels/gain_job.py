"""The kernel that turns the patterns' marginals into the scores of ``Backend.word_gains``, one cell after another."""

from __future__ import annotations

from functools import partial

from ...._models import NO_WORD
from ..machine import Floats, Int32s, Int64s, Kernel, Record, claim, makes, reads, writes

CELLS_AT_ONCE = 16
"""A thread takes so many cells at a time."""


class GainJob(Record):
    """Any number of threads can share it."""

    num_cells: int
    num_columns: int
    parents: Int32s = reads("num_columns", within=f"{NO_WORD}, num_columns")
    """See ``word_parents``."""
    order: Int32s = reads("num_columns", within="num_columns")
    """The columns, each before its parent."""
    marginals: Floats = reads("num_cells, num_columns")
    gains: Floats = makes("num_cells, num_columns")
    counter: Int64s = writes("1")
    """It must be 0."""


@partial(Kernel, GainJob)
def gain_kernel(job: GainJob) -> None:
    """For each cell and each word:

        longest[word] = marginal[word] - the marginals of its children
        gain[word]    = longest[word] - longest[its parent]

    Both are kept in ``gains``. A word comes before its parent in ``order``, so that has not been changed yet.

    Bounds:
        A cell is compared with ``num_cells``. A parent is an index only if it is not negative.
    """
    first = claim(job.counter, 0) * CELLS_AT_ONCE
    while first < job.num_cells:
        for cell in range(first, first + CELLS_AT_ONCE if first + CELLS_AT_ONCE < job.num_cells else job.num_cells):
            marginals, gains = job.marginals[cell], job.gains[cell]
            for column in range(job.num_columns):
                gains[column] = marginals[column]
            for column in range(job.num_columns):
                if job.parents[column] >= 0:
                    gains[job.parents[column]] -= marginals[column]
            for index in range(job.num_columns):
                column = job.order[index]
                if job.parents[column] >= 0:
                    gains[column] -= gains[job.parents[column]]
                elif job.parents[column] == NO_WORD:
                    gains[column] = 0.0
        first = claim(job.counter, 0) * CELLS_AT_ONCE
