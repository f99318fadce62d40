"""Viterbi's recursion from left to right, for a row whose end is not known yet.

A :class:`Trellis` has each state's message, and for every undecided step the state that the best path into each state
came from. A step is *decided* once the paths into all live states pass through one state there. This file has the
plain NumPy form. ``compiled/kernels/stream_job.py`` does the same in one kernel, on the same arrays.
"""

from __future__ import annotations

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._circuit import ANY_STEP, DEAD, Circuit, ColumnSets, Indices, tree_rounds
from .dominance import Floats, hopeless_states

FIRST, STOP, STEP, COUNT, MAX_DELAY, TRACE_FROM, FAULT = range(7)
"""The items of ``Trellis.registers``. The undecided steps are the lines ``FIRST`` to ``STOP`` of the tape, and ``STEP``
counts all steps so far. The next three say what ``_run`` is to do, and the last how it ended."""
NO_FAULT, NOT_A_NUMBER, NOTHING_FEASIBLE = range(3)

_SLICE_BYTES = 2**23
"""A chunk is taken in slices whose potentials and tape need about this much each."""
_LEAST_LINES = 256


def _slots_that_lead_to_an_end(circuit: Circuit) -> NDArray[np.bool_]:
    """``[slots]``: whether a row can end there or later. Forbidden words can leave states from which it cannot."""
    count, bounds = circuit.num_states, circuit.arc_start
    useful = np.append(circuit.state_closing != DEAD, np.zeros(len(circuit.gates), bool))
    waiting = [] if useful[:count].all() else np.flatnonzero(useful).tolist()
    while waiting:
        slot = waiting.pop()
        feeding = circuit.arc_source[bounds[slot] : bounds[slot + 1]] if slot < count else circuit.gates[slot - count]
        waiting += (fresh := feeding[~useful[feeding]]).tolist()
        useful[fresh] = True
    return useful


def gate_levels(circuit: Circuit) -> list[Indices]:
    """The gates in groups that each read only states and earlier groups."""
    level = [0] * circuit.num_states
    for left, right in circuit.gates.tolist():
        level.append(1 + max(level[left], level[right]))
    levels = np.array(level[circuit.num_states :], np.int64)
    return np.split(np.argsort(levels, kind="stable"), np.cumsum(np.bincount(levels))[1:-1]) if len(levels) else []


def _rounds(circuit: Circuit, at_end: bool) -> list[tuple[Indices, Indices]]:
    return tree_rounds((circuit.automaton.end_sets if at_end else circuit.automaton.step_sets).parent)


def set_scores(circuit: Circuit, scores: Floats, at_end: bool) -> Floats:
    """``[sets]``: the total of each set of the steps or of the end, from the ``[columns]`` scores."""
    sets: ColumnSets = circuit.automaton.end_sets if at_end else circuit.automaton.step_sets
    totals = np.append(scores, 0)[sets.column]
    for descendants, ancestors in reversed(circuit.table(_rounds, at_end)):
        totals[descendants] += totals[ancestors]
    return totals


class Trellis:
    """The state of one row's recursion, in float64. The messages are kept with their largest at 0.

    Args:
        weight: ``[columns]``.
        with_sums: Whether to keep ``sums`` too.

    Attributes:
        messages: ``[states]``: the score of the best path into each state.
        sums: ``[states]``: the log-sum over all paths into each state, or no items.
        tape: ``[lines, states]``: the state at the step before, on the best path into each state.
        marks: ``[lines]``: for an undecided step, how many states the live paths passed through when that was last
            counted, or 0. ``_run`` leaves the label here when it decides a step.
        last: The potentials of the newest step, which a row's end reads.
        staged: ``[steps, columns]``: where ``_run`` finds its potentials.
    """

    def __init__(self, circuit: Circuit, weight: Floats, with_sums: bool) -> None:
        self.circuit, self.weight = circuit, weight
        self.arc_weights = set_scores(self.circuit, weight, at_end=False)[circuit.arc_set]
        self.arc_weights[~circuit.table(_slots_that_lead_to_an_end)[circuit.arc_target]] = -math.inf
        self.messages = np.append(0.0, np.full(circuit.num_states - 1, -math.inf))
        self.sums = self.messages.copy() if with_sums else np.zeros(0)
        self.registers, self.last = np.zeros(FAULT + 1, np.int64), np.zeros(circuit.num_labels)
        self.tape, self.marks = np.zeros((0, circuit.num_states), np.int32), np.zeros(0, np.int64)
        self.staged = np.zeros((0, circuit.num_labels))

    @property
    def num_steps(self) -> int:
        return int(self.registers[STEP])

    @property
    def num_undecided(self) -> int:
        return int(self.registers[STOP] - self.registers[FIRST])

    def saved(self) -> dict[str, NDArray[Any]]:
        """All that :meth:`restore` needs, and the weights. They are not copies."""
        arrays = {name: getattr(self, name) for name in ("weight", "messages", "sums", "last")}
        return arrays | {"tape": self.tape[self.registers[FIRST] : self.registers[STOP]], "steps": self.registers[STEP]}

    def restore(self, saved: dict[str, NDArray[Any]]) -> None:
        """Take over what :meth:`saved` gave for the same circuit."""
        tape = np.array(saved["tape"], np.int32, order="C")
        if tape.shape[1:] != self.tape.shape[1:] or not ((tape >= 0) & (tape < tape.shape[1])).all():
            raise ValueError("the stored stream is damaged: its paths name states that the layer lacks")
        self.tape, self.marks, self.registers[:COUNT] = (
            tape,
            np.zeros(len(tape), np.int64),
            (0, len(tape), saved["steps"]),
        )
        self.messages[:], self.sums[:], self.last = saved["messages"], saved["sums"], saved["last"]

    def _longer_patterns(self, potentials: Floats, step: int, at_end: bool) -> Floats:
        """One step's ``[columns]`` potentials, with 0 for the labels and for what is not read there."""
        first, last, closes = self.circuit.fit
        step = min(step, ANY_STEP - 1)
        read = np.where((first <= step) & (step <= last) & (at_end | ~closes), potentials, 0)
        read[: self.circuit.num_labels] = 0
        return read

    def push(self, chunk: NDArray[Any], max_delay: int = -1) -> tuple[Indices, int]:
        """Take ``[steps, labels or columns]`` potentials, and force decisions if more than ``max_delay`` stay open.

        Returns:
            The labels that are newly decided, and ``NO_FAULT``. After any other fault nothing has changed, and the
            first item holds only the index of the step at fault.
        """
        size = max(1, _SLICE_BYTES // max(8 * chunk.shape[1], 4 * self.circuit.num_states))
        self._make_room(min(size, len(chunk)), chunk.shape[1], in_place=True)
        registers, decided, is_done = self.registers, [], False
        before = self.tape, self.marks, registers.copy(), self.messages.copy(), self.sums.copy()
        try:
            for start in range(0, len(chunk), size):
                part = chunk[start : start + size]
                self._make_room(len(part), chunk.shape[1], in_place=False)
                self.staged[: len(part)], first = part, int(registers[FIRST])
                registers[COUNT:] = len(part), max_delay if start + size >= len(chunk) else -1, -1, NO_FAULT
                self._run()
                if registers[FAULT]:
                    return np.array([registers[STEP] - before[2][STEP]]), int(registers[FAULT])
                decided.append(self.marks[first : registers[FIRST]].copy())
            self.last, is_done = chunk[-1].astype(np.float64), True
            return decided[0] if len(decided) == 1 else np.concatenate(decided), NO_FAULT
        finally:
            if not is_done:
                self.tape, self.marks, registers[:], self.messages[:], self.sums[:] = before
                self.marks[:] = 0

    def _make_room(self, steps: int, columns: int, in_place: bool) -> None:
        """See that the tape and ``staged`` can take so many more steps, and that neither is far too large."""
        first, stop = self.registers[:2].tolist()
        wanted, lines = max(2 * (stop - first) + steps, _LEAST_LINES), len(self.tape)
        if stop + steps > lines or lines > 8 * wanted:
            tape, marks = self.tape[first:stop], self.marks[first:stop]
            if not (in_place and wanted <= lines <= 8 * wanted):
                self.tape, self.marks = np.empty((wanted, tape.shape[1]), np.int32), np.empty(wanted, np.int64)
            self.tape[: len(tape)], self.marks[: len(tape)], self.registers[:2] = tape, marks, (0, len(tape))
        if not steps <= len(self.staged) <= 8 * max(steps, _LEAST_LINES) or self.staged.shape[1] != columns:
            self.staged = np.empty((steps + steps // 4, columns))

    def drop_hopeless(self) -> Indices | None:
        """Drop any paths that narrow potentials cannot make the best, and then return the newly decided labels."""
        steps = set_scores(self.circuit, self.weight, at_end=False)
        if not (states := hopeless_states(self.circuit, self.messages, steps, self.closings())):
            return None
        self.messages[states], first = -math.inf, int(self.registers[FIRST])
        self.registers[COUNT:] = 0, -1, -1, NO_FAULT
        self._run()
        return self.marks[first : self.registers[FIRST]].copy()

    def path(self, state: int) -> Indices:
        """The undecided labels of the best path into a live state."""
        first, stop = self.registers[:2].tolist()
        self.registers[COUNT:] = 0, -1, state, NO_FAULT
        self._run()
        labels, self.marks[first:stop] = self.marks[first:stop].copy(), 0
        return labels

    def closings(self) -> Floats:
        """``[states]``: what it scores to end the row in each state now. All are NaN if that reads NaN or ``+inf``."""
        scores = self.weight
        if len(self.last) > self.circuit.num_labels:
            scores = scores + self._longer_patterns(self.last, self.num_steps - 1, at_end=True)
        if not (scores < math.inf).all():
            return np.full(self.circuit.num_states, math.nan)
        return np.append(set_scores(self.circuit, scores, at_end=True), -math.inf)[self.circuit.state_closing]

    def _run(self) -> None:
        """Take the staged steps and decide what can be decided, or else only write the path into ``TRACE_FROM``."""
        registers = self.registers
        if registers[TRACE_FROM] >= 0:
            return self._write_path(int(registers[TRACE_FROM]), int(registers[STOP]))
        for potentials in self.staged[: registers[COUNT]]:
            registers[FAULT] = self._advance(potentials)
            if registers[FAULT]:
                return
            registers[[STOP, STEP]] += 1
        self._settle()
        if 0 <= registers[MAX_DELAY] < registers[STOP] - registers[FIRST]:
            self._follow_the_best(int(registers[STOP] - registers[MAX_DELAY]))
            self._settle()

    def _advance(self, potentials: Floats) -> int:
        """One step of the circuit, which fills the tape's line ``STOP``. Returns the fault."""
        circuit, weights, line = self.circuit, self.arc_weights, self.registers[STOP]
        labels, is_wide = potentials[: circuit.num_labels], len(potentials) > circuit.num_labels
        longer = self._longer_patterns(potentials, self.num_steps, False) if is_wide else labels
        if not ((labels < math.inf).all() and (longer < math.inf).all()):
            return NOT_A_NUMBER
        if labels.max() == -math.inf:
            return NOTHING_FEASIBLE
        if is_wide:
            weights = weights + set_scores(self.circuit, longer, at_end=False)[circuit.arc_set]
        own, spare = (labels - labels.max())[circuit.state_label], np.zeros(len(circuit.gates))
        best, origin = np.append(self.messages, spare), np.arange(circuit.num_slots)
        totals = np.append(self.sums, spare)
        for gates in circuit.table(gate_levels):
            left, right = circuit.gates[gates].T
            winner = np.where(best[right] > best[left], right, left)
            best[circuit.num_states + gates], origin[circuit.num_states + gates] = best[winner], origin[winner]
            if len(self.sums):
                totals[circuit.num_states + gates] = np.logaddexp(totals[left], totals[right])

        worths, reached = best[circuit.arc_source] + weights, np.full(circuit.num_states, -math.inf)
        np.maximum.at(reached, circuit.arc_target, worths)
        if not math.isfinite(peak := (reached + own).max()):
            return NOTHING_FEASIBLE if peak < 0 else NOT_A_NUMBER
        winners = np.flatnonzero(worths == reached[circuit.arc_target])[::-1]  # Of equals, the first is written last.
        self.tape[line], self.marks[line], self.messages[:] = 0, 0, reached + own - peak
        self.tape[line, circuit.arc_target[winners]] = origin[circuit.arc_source[winners]]
        if len(self.sums):
            reached[:] = -math.inf
            np.logaddexp.at(reached, circuit.arc_target, totals[circuit.arc_source] + weights)
            self.sums[:] = reached + own - (reached + own).max()
        return NO_FAULT

    def _settle(self) -> None:
        """Follow the live paths back until they meet, and decide the steps up to there.

        The states that they pass through at a step only ever get fewer. So if their number is as it was, the steps
        before are too, and the search can stop. That keeps a push cheap however long the undecided stretch is.
        """
        states = np.flatnonzero(self.messages > -math.inf)
        for line in range(self.registers[STOP] - 1, self.registers[FIRST] - 1, -1):
            if len(states) == 1:
                self._write_path(int(states[0]), line + 1)
                self.registers[FIRST] = line + 1
                return
            if self.marks[line] == len(states):
                return
            self.marks[line], states = len(states), np.unique(self.tape[line, states])

    def _write_path(self, state: int, stop: int) -> None:
        for line in range(stop - 1, self.registers[FIRST] - 1, -1):
            self.marks[line], state = self.circuit.state_label[state], self.tape[line, state]

    def _follow_the_best(self, cut: int) -> None:
        """Drop every path that differs from the best one in the lines before ``cut``."""
        before = np.arange(self.circuit.num_states)
        for line in range(self.registers[STOP] - 1, cut - 1, -1):
            before = self.tape[line, before]
        self.messages[before != before[self.messages.argmax()]] = -math.inf
