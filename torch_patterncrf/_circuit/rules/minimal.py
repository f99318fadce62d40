"""The smallest machine that behaves as a given one."""

from __future__ import annotations

from collections import defaultdict

import numpy as np

from .machine import ITEMS_PER_WORK, NONE, Budget, Machine, Table, can_reach, number, row_keys, sources_by_target

_WORK_PER_STATE = 8
_WORK_PER_SPLIT = 3


def minimise(machine: Machine, budget: Budget) -> Machine:
    """Drop the states from which no row can end, and merge equivalent states and classes.

    Every state must be reachable. State 0 stays even if no row can end.
    """
    may_end = machine.closing != NONE
    budget.spend(_WORK_PER_STATE * len(may_end) + 3 * machine.target.size // ITEMS_PER_WORK)
    budget.spend(int((machine.target != NONE)[~may_end].sum()))
    live = can_reach(machine.target, may_end)
    kept = np.flatnonzero(live) if live[0] else np.zeros(1, np.int64)
    # The tables that renumber, here and below, end with an extra NONE, so that the index NONE (-1) gives NONE.
    target = np.append(np.where(live, np.cumsum(live, dtype=np.int32) - 1, NONE), NONE).astype(np.int32)[
        machine.target[kept]
    ]
    output, closing = np.where(target == NONE, NONE, machine.output[kept]), machine.closing[kept]

    # States start in one part if they give the same outputs, and stay in it while their targets are equivalent.
    part, _ = number(row_keys(np.column_stack([output, closing])))
    state, states = number(_refine(target, part, budget))
    target, output, closing = np.append(state, np.int32(NONE))[target[states]], output[states], closing[states]
    merged_class, classes = number(row_keys(np.concatenate([target, output]).T))
    target, output = target.take(classes, axis=1), output.take(classes, axis=1).clip(min=0)

    # Drop the outputs that nothing gives any more.
    used = np.zeros(len(machine.outputs), bool)
    used[0] = used[output] = used[closing[closing != NONE]] = True
    index = np.append(np.cumsum(used, dtype=np.int32) - 1, NONE).astype(np.int32)
    outputs = [machine.outputs[old] for old in np.flatnonzero(used)]
    return Machine(merged_class[machine.label_class], target, index[output], index[closing], outputs)


def _refine(target: Table, initial: Table, budget: Budget) -> list[int]:
    """Split parts of states until, for every class of labels, the states of a part all lead to the same part.

    This is Hopcroft's algorithm, in O(transitions log states): the new part of a split is the smaller piece, and only
    that piece is queued.

    Args:
        target: ``[states, classes]``: the next state, or ``NONE``.
        initial: ``[states]``: the part in which each state starts.

    Returns:
        The part in which each state ends.
    """
    # A state that is alone in its part is never split off, so its transitions do not matter.
    target = np.where((np.bincount(initial) == 1)[initial, None], NONE, target)
    budget.spend(2 * int((target != NONE).sum()))
    start, source, read = sources_by_target(target)
    part_of: list[int] = initial.tolist()
    parts: list[set[int]] = [set() for _ in range(max(part_of) + 1)]
    for state, part in enumerate(part_of):
        parts[part].add(state)
    # The largest part need not be queued: the states of a part read the same classes, so the other parts
    # together make every split that it would.
    queue = sorted(range(len(parts)), key=lambda part: -len(parts[part]))[1:]
    while queue:
        splitter = parts[queue.pop()]
        entering: defaultdict[int, list[int]] = defaultdict(list)
        for state in splitter:
            for transition in range(start[state], start[state + 1]):
                entering[read[transition]].append(source[transition])
        work = _WORK_PER_SPLIT + 2 * len(splitter)
        for sources in entering.values():
            touched: defaultdict[int, list[int]] = defaultdict(list)
            for state in sources:
                touched[part_of[state]].append(state)
            work += 2 * len(sources) + _WORK_PER_SPLIT * len(touched)
            for part, piece in touched.items():
                if len(piece) < len(parts[part]):
                    smaller = set(piece) if 2 * len(piece) <= len(parts[part]) else parts[part].difference(piece)
                    parts[part] -= smaller
                    for state in smaller:
                        part_of[state] = len(parts)
                    queue.append(len(parts))
                    parts.append(smaller)
        budget.spend(work)
    return part_of
