"""The product of several machines: one machine that runs them all side by side."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from .machine import ITEMS_PER_WORK, NONE, Budget, Cause, Machine, Table, check_table, noting_growth, number, row_keys

_MAX_FACTORS = 32
"""The most machines that are multiplied at once."""
_ITEMS_AT_ONCE = 1 << 20
"""The most states times classes times machines that one round of the search looks up."""
_WORK_PER_ROUND = 150


def product(machines: Sequence[Machine], num_labels: int, budget: Budget) -> Machine:
    """The machine that allows what all of them allow, and gives all their columns. Every state is reachable."""
    if not machines:
        zeros = np.zeros((1, 1), np.int32)
        return Machine(np.zeros(num_labels, np.int32), zeros, zeros, zeros[0], [()])
    # Multiply in groups. Otherwise a rule for each of 1,000 labels would cost states x classes x 1,000 lookups.
    while len(machines) > _MAX_FACTORS:
        groups = [machines[first : first + _MAX_FACTORS] for first in range(0, len(machines), _MAX_FACTORS)]
        machines = [product(group, num_labels, budget) for group in groups]
    return machines[0] if len(machines) == 1 else _side_by_side(machines, budget)


class _Outputs:
    """The outputs of a product. Each is the union of one output from every machine, and is numbered when first seen."""

    def __init__(self, machines: Sequence[Machine], budget: Budget) -> None:
        self.machines, self.budget = machines, budget
        self.numbers: dict[tuple[int, ...], int] = {(): 0}
        self.known: dict[bytes, int] = {}

    def unite(self, chosen: Table) -> Table:
        """``[rows]``: the number of each union, given the ``[rows, machines]`` output that each machine contributes."""
        united = np.zeros(len(chosen), np.int32)
        if len(rows := np.flatnonzero(chosen.any(1))):
            self.budget.spend(len(rows))
            united[rows] = [self.known.get(key) or self._add(key) for key in row_keys(chosen[rows])]
        return united

    def _add(self, key: bytes) -> int:
        """Form and number the union for a row of outputs that has not been seen, which ``key`` holds as bytes."""
        chosen = zip(self.machines, np.frombuffer(key, np.int32).tolist(), strict=True)
        columns = tuple(sorted({column for machine, index in chosen for column in machine.outputs[index]}))
        self.budget.spend(10 + len(self.machines) + len(columns))
        self.known[key] = self.numbers.setdefault(columns, len(self.numbers))
        return self.known[key]


def _side_by_side(machines: Sequence[Machine], budget: Budget) -> Machine:
    """The product of a few machines, by a breadth-first search from their starts.

    A state of the product is one state of each machine. It is kept as the bytes of that row, which can be hashed.
    """
    own_class = np.stack([machine.label_class for machine in machines], axis=1)
    budget.spend(len(own_class) + sum(machine.target.size for machine in machines) // ITEMS_PER_WORK)
    label_class, firsts = number(row_keys(own_class))
    # With all tables in one, a single lookup moves every machine, from many states, on every class. The transition
    # of machine m from its state s on class c is at s * width[m] + offset[c, m].
    all_targets = np.concatenate([machine.target.ravel() for machine in machines])
    all_outputs = np.concatenate([machine.output.ravel() for machine in machines])
    offset = own_class[firsts] + np.cumsum([0, *(machine.target.size for machine in machines[:-1])], dtype=np.int64)
    width = np.array([machine.target.shape[1] for machine in machines], np.int64)

    outputs = _Outputs(machines, budget)
    keys = row_keys(np.zeros((1, len(machines)), np.int32))
    state_of_key = {keys[0]: 0}
    targets, given, done = [], [], 0
    with noting_growth(keys, sum(len(machine.target) for machine in machines), Cause.PRODUCT):
        while waiting := keys[done : done + max(_ITEMS_AT_ONCE // offset.size, 1)]:
            done += len(waiting)
            indices = (_unpack(waiting)[:, None] * width + offset).reshape(-1, len(machines))
            reached = all_targets[indices]
            allowed = np.flatnonzero(reached.min(1) != NONE)
            budget.spend(_WORK_PER_ROUND + 2 * len(allowed) + (indices.size + 4 * len(indices)) // ITEMS_PER_WORK)
            reached_keys = row_keys(reached[allowed])
            for key in dict.fromkeys(reached_keys):
                if state_of_key.setdefault(key, len(keys)) == len(keys):
                    keys.append(key)
            check_table(len(keys), len(firsts))
            targets.append(np.full(len(indices), NONE, np.int32))
            targets[-1][allowed] = [state_of_key[key] for key in reached_keys]
            given.append(np.zeros(len(indices), np.int32))
            given[-1][allowed] = outputs.unite(all_outputs[indices[allowed]])

    closings = np.stack([machine.closing[own] for machine, own in zip(machines, _unpack(keys).T, strict=True)], axis=1)
    may_end = closings.min(1) != NONE
    closing = np.full(len(keys), NONE, np.int32)
    closing[may_end] = outputs.unite(closings[may_end])
    target, output = (np.concatenate(parts).reshape(len(keys), -1) for parts in (targets, given))
    return Machine(label_class, target, output, closing, list(outputs.numbers))


def _unpack(keys: list[bytes]) -> Table:
    """``[keys, machines]``: the state of each machine in each of the product's states."""
    return np.frombuffer(b"".join(keys), np.int32).reshape(len(keys), -1)
