"""The circuit as the kernels read it. ``tabulate.py`` fills this record, once for a circuit and a size of block."""

from __future__ import annotations

from ..machine import BUNDLE, PANEL, Flags, Int32s, Int64s, Record, inline, reads

UNIT, NEVER = range(2)
"""The two entries that stand for no set of columns. Their weights are always the semiring's one and zero."""


class Tables(Record):
    """One step of the circuit in both directions, and the automaton that it came from.

    Sums run in *bundles* of ``BUNDLE``, with their terms interleaved: term ``r`` of a bundle's sum ``j`` is at
    ``start + BUNDLE * r + j``. Sums with fewer terms than the longest of their bundle are filled up with terms that
    read slot 0 at the weight of ``NEVER``.

    ``requires``, at the end, says how the sizes follow from each other.
    """

    serial: int
    """A number that no other tables of this process have had."""
    is_large: int
    """Whether a step's vectors do not fit in a core's cache, so that it pays to fetch them ahead."""
    num_labels: int
    num_columns: int
    """The number of patterns, the single labels included."""
    label_column: Int32s = reads("num_labels", within="num_columns")
    """The column of each single label."""

    # Where each column is read.
    first_step: Int32s = reads("num_columns")
    """The first step at which the column's pattern can end."""
    last_step: Int32s = reads("num_columns")
    """The last such step."""
    closes: Flags = reads("num_columns")
    """Whether the pattern can end only at a row's last step."""

    # The sets of columns. They form two trees, first the sets that score at a step and then those that score at a
    # row's end, and a set comes after its parent. Each set has an *entry*, which is its index in buffers of weights
    # and flows. The entries are ordered by use, so that a loop over one use covers one range:
    #
    #     | UNIT, NEVER | closing a row | of plain arcs | of the block's arcs only | only parents of other sets |
    #     0             2               first_arc_entry num_plain_entries          num_used_entries   num_entries
    num_sets: int
    num_step_sets: int
    first_arc_entry: int
    num_plain_entries: int
    num_used_entries: int
    num_entries: int
    set_entry: Int32s = reads("num_sets", within="2, num_entries")
    set_parent: Int32s = reads("num_sets", within="-1, num_sets")
    """The set with one column fewer, or -1 at a root."""
    set_parent_entry: Int32s = reads("num_sets", within="num_entries")
    """The entry of that set, or ``UNIT`` at a root."""
    set_column: Int32s = reads("num_sets", within="num_columns + 1")
    """The column that the set has more than its parent. It is ``num_columns`` at a root, and only there."""
    adds_longer: Flags = reads("num_sets")
    """Whether that column is a pattern other than a single label."""

    # The states. State 0 is the initial one, which no arc enters. The others are a whole number of bundles.
    num_state_bundles: int
    num_states: int
    state_label: Int32s = reads("num_states", within="num_labels")
    """The label that every arc into the state reads."""
    closing_entry: Int32s = reads("num_states", within="first_arc_entry")
    """What scores if a row ends in the state, or ``NEVER`` if it cannot end there."""

    # The block, if there is one: arcs that run as one matrix product. All other arcs are *plain*.
    num_sources: int
    num_targets: int
    block_sources: Int32s = reads("num_sources", within="num_states + num_gate_slots")
    block_targets: Int32s = reads("num_targets", within="1, num_states")
    matrix_entries: Int32s = reads(f"ceil_div(num_targets, {PANEL}), num_sources, {PANEL}", within="num_used_entries")
    """In panels, the entry of the arc from each source to each target, or ``NEVER`` where there is no such arc."""
    transpose_entries: Int32s = reads(
        f"ceil_div(num_sources, {PANEL}), num_targets, {PANEL}", within="num_used_entries"
    )
    """The same from targets to sources."""

    # A step forwards. It fills slots, and then adds up the arcs into each state:
    #
    #     | states | gates | the block's result for each target, filled up to whole panels |
    #     0        num_states                                                      num_slots
    num_gates: int
    num_slots: int
    num_gate_slots: int
    gate_slots: Int32s = reads("num_gates, 3", within="num_states + num_gate_slots")
    """The two slots that each gate adds, and the one that it fills. Gates with short-lived results share slots."""
    num_arcs: int
    """The number of plain arcs, plus one into each target of the block from its result, plus the bundles' filling."""
    arc_start: Int64s = reads("num_state_bundles + 1", within="num_arcs + 1")
    """Where the arcs into each bundle of states begin."""
    arc_source: Int32s = reads("num_arcs", within="num_slots")
    arc_entry: Int32s = reads("num_arcs", within="num_plain_entries")
    most_arcs: int
    """The largest number of the circuit's arcs that enter one state."""

    # A step backwards, which is the transpose. Each slot gets one *sum* over what it feeds, in this order:
    #
    #     | inner sums, for the gates | one for each state but the initial one | the initial state's, and filling |
    #       num_inner_bundles           num_state_bundles                        1 bundle
    #
    # A *term* of a sum reads either a state at the next step, through an arc, or a *spilled* value:
    #
    #     | the inner sums | the block's result for each source, filled up to whole panels |
    #     0                num_inner                                             num_spilled
    num_inner_bundles: int
    num_inner: int
    num_spilled: int
    num_terms: int
    term_start: Int64s = reads("num_inner_bundles + num_state_bundles + 2", within="num_terms + 1")
    """Where the terms of each bundle of sums begin."""
    term_offset: Int32s = reads("num_terms", within="2 * num_states + num_inner + num_sources")
    """What the term reads, counted from the start of a line of the tape: a state, or ``2 * num_states`` plus the
    index of a spilled value. See ``backward.py`` for the picture."""
    term_entry: Int32s = reads("num_terms", within="num_plain_entries")
    sum_state: Int32s = reads("num_states", within="num_states")
    """The state of each sum after the inner ones."""
    sum_label: Int32s = reads("num_states", within="num_labels")
    """The label of that state."""
    state_sum: Int32s = reads("num_states", within="num_inner, num_inner + num_states")
    """The index of each state's sum among all sums."""

    # The automaton, for following gold tags. Its states are numbered otherwise than those above, so they are called
    # *nodes* here. A *run* is a range of nodes that one label takes to the same node with the same set.
    num_nodes: int
    start_node: int
    num_runs: int
    label_runs: Int64s = reads("num_labels + 1", within="num_runs + 1")
    """Where the runs of each label begin. They cover all nodes in order, so each label has at least one."""
    run_first: Int32s = reads("num_runs", within="num_nodes")
    run_target: Int32s = reads("num_runs", within="-1, num_nodes")
    """-1 where the label cannot follow."""
    run_set: Int32s = reads("num_runs", within="-1, num_step_sets")
    """-1 exactly where ``run_target`` is."""
    closing_set: Int32s = reads("num_nodes", within="-1, num_sets")
    """-1 where a row cannot end."""

    requires = (
        "1 <= num_labels <= num_columns",
        "2 <= first_arc_entry <= num_plain_entries <= num_used_entries <= num_entries",
        "0 < num_step_sets <= num_sets",
        "(set_parent < arange(num_sets)).all() and ((set_parent < 0) == (set_column == num_columns)).all()",
        "not (adds_longer & (set_parent < 0)).any()",
        f"num_states == 1 + {BUNDLE} * num_state_bundles",
        f"num_slots == num_states + num_gate_slots + round_up(num_targets, {PANEL})",
        f"rises(arc_start, {BUNDLE}, num_arcs)",
        f"num_inner == {BUNDLE} * num_inner_bundles",
        f"num_spilled == num_inner + round_up(num_sources, {PANEL})",
        f"rises(term_start, {BUNDLE}, num_terms)",
        "((term_offset < num_states) | (term_offset >= 2 * num_states)).all()",
        "0 <= start_node < num_nodes",
        "rises(label_runs, 1, num_runs) and (label_runs[:-1] < label_runs[1:]).all()",
        "((run_target < 0) == (run_set < 0)).all()",
    )


@inline
def find_run(tables: Tables, node: int, label: int) -> int:
    """The run that a node of the automaton takes on reading a label.

    Bounds:
        The caller gives a label and a node that exist. So ``run + node`` is among the label's runs if each node has
        one. Otherwise the search narrows the range of those runs, which is never empty.
    """
    run: int = tables.label_runs[label]
    count = tables.label_runs[label + 1] - run
    if count == tables.num_nodes:  # Each node is a run of its own, as in a linear chain.
        return run + node
    while count > 1:
        half = count >> 1
        run, count = run + half * (tables.run_first[run + half] <= node), count - half
    return run
