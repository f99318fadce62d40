"""The records that the kernels work on. A *cell* is ``row * time + position``; a *step* counts kept positions only."""

from __future__ import annotations

from ..machine import Bytes, Doubles, Floats, Int32s, Int64s, Record, Scalars, Uint64s, Vectors

# The status of a row. A loss is forbidden if its tags are, and swamped if log Z is too large to take the score from.
DONE, OUT_OF_RANGE, INFEASIBLE, BROKEN, FORBIDDEN, SWAMPED = range(6)

# The words of Inputs.summary: the positions that are kept, or -1 if a tag is out of range; the longest row; and the
# counters of the threads that have started, the groups that they have taken, and the rows that failed.
KEPT, LONGEST, THREADS, GROUPS, FAILURES = range(5)

BUNDLE = 4
"""So many sums run side by side, with their terms interleaved. Short loops would cost more than their work."""

# The entries whose weights are always one and zero.
UNIT, NEVER = range(2)

# The vectors of Work.lanes: each row's length, the largest potential that it has read (infinite once one was NaN),
# the sum over all its labellings as the tape scales it, the score that was taken off the arcs' weights,
# and the probability of the span that it is in.
LENGTH, LARGEST, TOTAL, PEAK, SPAN = range(NUM_LANE_VECTORS := 5)


class Reader(Record):
    """The automaton, for following gold tags. Its sets are places in ``Tables.tree``, or negative where it refuses."""

    start: int
    num_states: int
    label_start: Int64s
    run_first: Int32s
    run_target: Int32s
    run_set: Int32s
    closing: Int32s
    set_parent: Int32s
    """Negative at a root."""


class Block(Record):
    """Arcs that are run as a matrix product. Its results fill slots of their own, which plain arcs and terms read."""

    num_sources: int
    num_targets: int
    sources: Int32s
    targets: Int32s
    matrix: int
    """The first place of the matrix from sources to targets, in panels."""
    transpose: int


class Tables(Record):
    """The circuit. Its sets of columns are renumbered as *entries*, in the order in which a step meets them."""

    serial: int
    """No other tables have had it."""
    num_labels: int
    num_columns: int
    num_states: int
    row_size: int
    """A row of the tape holds the states, then a factor for each label, then the scale of this step and the next."""
    first_step: Int32s
    """By column, like the next two; see :class:`Fit`."""
    last_step: Int32s
    closes: Bytes
    reader: Reader
    block: Block

    first_arc_entry: int
    """After ``UNIT``, ``NEVER`` and the entries that close a row."""
    num_flows: int
    """The entries up to the last that a plain arc has."""
    num_used: int
    """Likewise, with those of the block."""
    num_entries: int
    num_step_sets: int
    tree: Int32s
    """For each step set and then each end set: its entry, its parent's and its column, ``num_columns`` at a root."""

    num_places: int
    """A *place* is one use of a weight: the terms, the block's transpose, the arcs and its matrix, in that order."""
    first_arc: int
    place_entry: Int32s

    num_slots: int
    """The states, the gates and the results of the block."""
    num_gates: int
    gates: Int32s
    """Two slots per gate."""
    num_arcs: int
    most_arcs: int
    """Into one state."""
    arc_start: Int64s
    """By bundle of the states from 1 on. Padding reads state 0 at weight ``NEVER``, like that of the terms."""
    arc_source: Int32s
    state_label: Int32s
    state_closer: Int32s
    """The entry of ending there."""

    num_inner: int
    """The transpose is a list of sums: first these, for the gates, and then the states', with the initial one last."""
    num_spilled: int
    """The inner sums, and after them the results of the block."""
    term_start: Int64s
    """By bundle."""
    term_slot: Int32s
    """From the start of a row of the tape: a state in it or, from two rows on, a spilled value."""
    sum_state: Int32s
    """The state of each sum after the inner ones."""
    state_sum: Int32s


class Inputs(Record):
    """A batch. The fields from ``summary`` on are filled by ``prepare_kernel``."""

    tables: Tables
    num_rows: int
    time: int
    num_columns: int
    potentials: Floats
    weight: Floats
    has_mask: int
    mask: Bytes
    has_tags: int
    tags: Int64s
    direction: Floats
    """Like the potentials, their derivatives; or for spans, by label, whether it is allowed."""
    direction_by_row: Floats
    """``[rows * columns]``: the derivatives of the weights, on a route that is not wide."""
    centred: int
    restarts: Bytes
    """``[rows * (time + 1)]``, by step: whether a span starts."""
    exponentiate: int
    """Whether ``shared`` holds probabilities, and not scores."""

    summary: Int64s
    lengths: Int64s
    order: Int64s
    """The rows, which the caller sorts longest first, so that a group's running lanes come first."""
    positions: Int32s
    """``[rows * time]``: the position of each step."""
    totals: Doubles
    """By entry, the sum of its columns' weights. Then the peaks taken off closers and arcs, and the largest weight."""
    shared: Scalars
    """By entry: its weight, as far as that is the same for all rows and steps."""
    shared_vectors: Vectors
    """The same memory, as the vectors of a row that runs alone."""
    num_placed: int
    placed: Scalars
    """By place, as far as the job needs them: a copy, which saves an index at each use."""


class Work(Record):
    """One thread's working memory."""

    lanes: Vectors
    columns: Vectors
    """By column: potentials on their way in, or marginals on their way out."""
    factors: Vectors
    """By label."""
    weights: Vectors
    """By entry, on a varying route: its weight at this step."""
    values: Vectors
    """By slot: the forward messages, for this step and the next. For spans, two more and the allowed labels."""
    gathered: Vectors
    """The inputs of the block."""
    flows: Vectors
    """By entry: the probability of passing through it."""
    arc_flows: Vectors
    """By arc, on their way there. A wide route, which needs them at every step, goes without."""
    counts: Vectors
    """By entry: the flows of the earlier steps."""
    cells: Int64s
    """By lane: the cell of the current step."""
    rows: Int64s
    """By lane, like the next. A lane without a row has that of lane 0, at length 0."""
    ends: Int64s
    terms: Doubles
    """By label, like the next two: room for the moves out of a state."""
    targets: Int64s
    pending: Int64s
    tape: Vectors
    """The checkpoints, and then one segment's rows from its last step to its first."""


class Sums(Record):
    """Where the gradient goes."""

    num_columns: int
    """Labels or patterns; 0 if only the range guard is wanted."""
    by_cell: Floats
    logarithms: int
    """Whether those of a route in logarithms stay so."""
    spans: Doubles
    listed: int
    """Whether the next four are wanted."""
    flows: Floats
    """``[rows * num_flows]``."""
    left: Scalars
    """By cell and source of the block. With ``right``, by cell and target, and an arc's weight, it gives its flow."""
    right: Scalars
    gold: Int32s
    """``[rows * (time + 1)]``: the entries that the tags pass through, padded with ``UNIT``."""


class Paths(Record):
    """Each row's candidates, in ``[rows * count]`` arrays: samples, or the best labellings by increasing regret."""

    count: int
    labels: Int64s
    """``[count * rows * time]``."""
    found: Int64s
    """By row: its number of candidates."""
    seeds: Uint64s
    """By row: the state of its random numbers."""
    states: Int32s
    """``~state`` for a candidate that has just branched off, and so has made this step."""
    places: Int32s
    """Which of the row's labellings it writes."""
    regrets: Doubles


class Job(Record):
    """One call. Threads take groups of rows, one row for each lane, until none is left."""

    inputs: Inputs
    tables: Tables
    segment: int
    """The steps that the tape holds. A longer row keeps a checkpoint per segment and recomputes the rest."""
    num_checkpoints: int
    num_threads: int
    work: Work
    """One for each of them."""
    value: Doubles
    """By row: log Z, the best score or the loss."""
    errors: Doubles
    """By row: the range guard's bound."""
    status: Int64s
    sums: Sums
    paths: Paths


class Tally(Record):
    """From the flows of a job to the gradient of the weights."""

    tables: Tables
    num_rows: int
    flows: Floats
    num_gold: int
    """For each row."""
    gold: Int32s
    pairs: Scalars
    """``[sources * targets]`` for each result: the sum of ``left`` times ``right``."""
    placed: Scalars
    summed: int
    """Whether ``counts`` is one sum over the rows, and not ``[rows * columns]``."""
    weighted: int
    """Whether each row counts times its factor."""
    factors: Floats
    totals: Doubles
    counts: Floats
