"""The kernel that turns what a sum job has left into the gradient of the weights. It runs on one thread."""

from __future__ import annotations

from functools import partial

from ..machine import PANEL, Doubles, Floats, Int32s, Kernel, Record, Scalars, makes, reads, scratch, subroutine
from .tables import Tables


class CountJob(Record):
    """Its results are either one sum over all rows, or one for each row. See ``SumJob`` for what it reads."""

    tables: Tables
    num_rows: int
    time: int
    summed: int
    counts: Floats = reads("num_rows, tables.num_plain_entries")
    has_tags: int
    gold_entries: Int32s = reads("num_rows, time + 1", only_if="has_tags")
    has_shares: int
    shares: Floats = reads("num_rows", only_if="has_shares")
    """What each row's counts and gold entries are multiplied with. The caller has done that for ``products``."""
    parts: int
    """2 if the sum job ran in dual numbers, 1 if it did not, and 0 if there is no block."""
    products: Scalars = reads(
        "parts, 1 if summed else num_rows, tables.num_sources, tables.num_targets", only_if="parts"
    )
    """The sum job's ``source_values`` times its ``target_values``, summed over the cells. Of dual numbers, the
    derivatives come first here, so that the sum over the parts of ``products * matrix`` is the product rule:
    ``d(flow) = d(product) * weight + product * d(weight)``."""
    matrix: Scalars = reads(
        f"parts, ceil_div(tables.num_targets, {PANEL}), tables.num_sources, {PANEL}", only_if="parts"
    )
    """The weights of the block's arcs, as the sum job had them."""
    totals: Doubles = scratch("tables.num_entries")
    gradient: Floats = makes("(1 if summed else num_rows) * tables.num_columns")
    """The results, one after the other."""


@subroutine
def _add_block(job: CountJob, products: Scalars, matrix: Scalars) -> None:
    """Add each arc's product times its weight to its entry's total.

    The products lie by source and the weights by panel. Going through them in squares keeps both in the cache.

    Bounds:
        ``source`` stops at ``num_sources``, and ``count`` keeps the targets of a panel below ``num_targets``.
    """
    tables, totals = job.tables, job.totals
    for first in range(0, tables.num_sources, PANEL):
        stop = first + PANEL if first + PANEL < tables.num_sources else tables.num_sources
        for panel in range(matrix.shape[0]):
            left = tables.num_targets - panel * PANEL
            count = left if left < PANEL else PANEL
            for source in range(first, stop):
                entries, weights, own = tables.matrix_entries[panel][source], matrix[panel][source], products[source]
                for within in range(count):
                    totals[entries[within]] += own[panel * PANEL + within] * weights[within]


@partial(Kernel, CountJob)
def count_kernel(job: CountJob) -> None:
    """For each result, add up the flows by entry, and then by column.

        totals[entry]    = counts[entry] + products * matrix over the block's arcs with that entry - its gold count
        gradient[column] = the sum of the totals of all sets that hold the column

    The sets that hold a column are the subtrees below the sets that add it. Children come after their parents, so going
    backwards each set has its whole subtree's total when it passes that on.

    Bounds:
        ``gold_entries`` has passed through autograd and the user's hooks, so each is compared with ``num_entries``.
        ``set_column`` is compared with ``num_columns`` before it indexes ``gradient``.
    """
    tables, totals = job.tables, job.totals
    for result in range(1 if job.summed else job.num_rows):
        first = result * tables.num_columns
        for entry in range(tables.num_entries):
            totals[entry] = 0.0
        for column in range(tables.num_columns):
            job.gradient[first + column] = 0.0
        for row in range(result, job.num_rows if job.summed else result + 1):
            share = job.shares[row] if job.has_shares else 1.0
            for entry in range(tables.num_plain_entries):
                totals[entry] += share * job.counts[row][entry]
            for step in range(job.time + 1 if job.has_tags else 0):
                if 0 <= job.gold_entries[row][step] < tables.num_entries:
                    totals[job.gold_entries[row][step]] -= share
        for part in range(job.parts):
            _add_block(job, job.products[part][result], job.matrix[part])
        for index in range(tables.num_sets - 1, -1, -1):
            total, column = totals[tables.set_entry[index]], tables.set_column[index]
            totals[tables.set_parent_entry[index]] += total
            if column < tables.num_columns:
                job.gradient[first + column] += total
