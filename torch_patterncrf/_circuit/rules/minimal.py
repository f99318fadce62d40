"""The smallest machine that behaves as a given one."""

from __future__ import annotations

from collections import defaultdict

import numpy as np

from .machine import CELLS_PER_STEP, NONE, Budget, Machine, Table, can_reach, number, row_keys, sources_by_target

_STEPS_PER_STATE = 8
_STEPS_PER_SPLIT = 3


def minimise(machine: Machine, budget: Budget) -> Machine:
    """Drop the states from which no row can end, and merge equivalent states and classes.

    Every state must be reachable. State 0 stays even if no row can end.
    """
    may_end = machine.closing != NONE
    budget.spend(_STEPS_PER_STATE * len(may_end) + 3 * machine.target.size // CELLS_PER_STEP)
    budget.spend(int((machine.target != NONE)[~may_end].sum()))
    live = can_reach(machine.target, may_end)
    kept = np.flatnonzero(live) if live[0] else np.zeros(1, np.int64)
    # An appended NONE is what the index NONE finds.
    target = np.append(np.where(live, np.cumsum(live, dtype=np.int32) - 1, NONE), NONE).astype(np.int32)[
        machine.target[kept]
    ]
    output, closing = np.where(target == NONE, NONE, machine.output[kept]), machine.closing[kept]

    block, _ = number(row_keys(np.column_stack([output, closing])))
    state, states = number(_refine(target, block, budget))
    target, output, closing = np.append(state, np.int32(NONE))[target[states]], output[states], closing[states]
    merged_class, classes = number(row_keys(np.concatenate([target, output]).T))
    target, output = target.take(classes, axis=1), output.take(classes, axis=1).clip(min=0)

    used = np.zeros(len(machine.outputs), bool)
    used[0] = used[output] = used[closing[closing != NONE]] = True
    index = np.append(np.cumsum(used, dtype=np.int32) - 1, NONE).astype(np.int32)
    outputs = [machine.outputs[old] for old in np.flatnonzero(used)]
    return Machine(merged_class[machine.label_class], target, index[output], index[closing], outputs)


def _refine(target: Table, initial: Table, budget: Budget) -> list[int]:
    """Split blocks until the states of each agree on the block that every class leads to.

    Hopcroft's algorithm, in O(arcs log states): the new block of a split is the smaller part, and only it is queued.
    """
    # A state that is alone in its block is never split off, so its arcs do not matter.
    target = np.where((np.bincount(initial) == 1)[initial, None], NONE, target)
    budget.spend(2 * int((target != NONE).sum()))
    start, source, read = sources_by_target(target)
    block_of: list[int] = initial.tolist()
    blocks: list[set[int]] = [set() for _ in range(max(block_of) + 1)]
    for state, block in enumerate(block_of):
        blocks[block].add(state)
    # States of one block read the same classes, so what the largest block would split, the others do.
    queue = sorted(range(len(blocks)), key=lambda block: -len(blocks[block]))[1:]
    while queue:
        splitter = blocks[queue.pop()]
        entering: defaultdict[int, list[int]] = defaultdict(list)
        for state in splitter:
            for arc in range(start[state], start[state + 1]):
                entering[read[arc]].append(source[arc])
        steps = _STEPS_PER_SPLIT + 2 * len(splitter)
        for sources in entering.values():
            touched: defaultdict[int, list[int]] = defaultdict(list)
            for state in sources:
                touched[block_of[state]].append(state)
            steps += 2 * len(sources) + _STEPS_PER_SPLIT * len(touched)
            for block, part in touched.items():
                if len(part) < len(blocks[block]):
                    smaller = set(part) if 2 * len(part) <= len(blocks[block]) else blocks[block].difference(part)
                    blocks[block] -= smaller
                    for state in smaller:
                        block_of[state] = len(blocks)
                    queue.append(len(blocks))
                    blocks.append(smaller)
        budget.spend(steps)
    return block_of
