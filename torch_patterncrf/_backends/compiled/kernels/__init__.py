"""The compiled code. docs/internals.md has the glossary and a picture of memory, and ../EXAMPLE.md an example.

Read the files in this order. Each declares its records above the code that indexes them.

1. ``tables``: the circuit, as arrays of indices whose ranges are checked when they are made.
2. ``inputs``: a batch, and the kernel that finds its steps and turns its weights into the arcs' weights.
3. ``jobs``: what every kind of job has, and how threads share its groups of rows. ``helper``: how two threads
   share the products of one row.
4. ``step``, ``backward``: the first pass, which every job runs. It leaves the tape.
5. ``forward``: the second pass of the jobs that sum, which are in ``sum_job`` and ``span_job``.
6. ``moves``: the second pass of the jobs that walk, which are in ``walk_jobs`` and ``near_job``.
7. ``count_job``: from the flows of a sum job to the gradient of the weights.
8. ``lattice_job`` and ``gain_job``: two kernels that do not run the circuit, and can each be read alone.
9. ``stream_job``: the circuit from left to right for one row, which can also be read alone.

No index is checked at run time. Under *Bounds*, a function says why its indices are inside their buffers. These facts
hold everywhere, and a function that needs no others has no such section:

- A ``prefetch`` is no access, so its address may lie anywhere.
- A loop over the labels, states or entries stays inside a buffer that is declared with an item for each.
- An index that is read from a table is inside the range that the table declares with ``within``, and the sizes are
  related as ``Tables.requires`` says. Both are checked when the tables are made.
- ``job.tables`` is ``job.inputs.tables``, and the job's ``Work`` was sized with the same tables, route and
  ``by_pattern``. ``Job`` requires both.
- ``lane < route.width``; ``work.rows[lane] < num_rows``; ``work.lengths[lane] <= work.lengths[0] <= time``; and
  ``work.cells[lane] < num_rows * time``. ``take_group`` and ``locate`` keep these.
"""

from .count_job import CountJob, count_kernel
from .forward import DONE, FORBIDDEN, OUT_OF_RANGE
from .gain_job import GainJob, gain_kernel
from .inputs import LONGEST, NUM_STEPS, ROWS_FAILED, Inputs, prepare_kernel
from .jobs import GroupKernel, Job, Work
from .lattice_job import LatticeJob, LatticeWork, lattice_kernel
from .near_job import near_kernel
from .span_job import span_kernel
from .stream_job import StreamJob, StreamTables, stream_kernel
from .sum_job import LARGEST_STEP, curvature_kernel, sum_kernel
from .tables import NEVER, UNIT, Tables
from .walk_jobs import decode_kernel, rank_kernel, sample_kernel
