"""Sums over intervals of a list of slots: the paper's S_I, from the proof of part (d) of Algorithm 5's theorem."""

from __future__ import annotations

from collections.abc import Sequence

from .additions import EMPTY, SumBuilder


class DoublingTable:
    """Holds the sums over intervals whose length is a power of two: O(d log d) additions for d terms at most."""

    def __init__(self, builder: SumBuilder, terms: Sequence[int]) -> None:
        self._builder = builder
        self._entries = {(start, 0): term for start, term in enumerate(terms)}

    def _entry(self, start: int, power: int) -> int:
        if (start, power) not in self._entries:
            halves = self._entry(start, power - 1), self._entry(start + 2 ** (power - 1), power - 1)
            self._entries[start, power] = self._builder.add(*halves)
        return self._entries[start, power]

    def over(self, start: int, stop: int) -> int:
        """The sum over ``[start, stop)``, from O(log d) entries that do not overlap."""
        pieces = []
        while start < stop:
            # An entry that starts at a multiple of its length is shared by more intervals, and is part of others.
            power = (stop - start).bit_length() - 1
            if start:
                power = min(power, (start & -start).bit_length() - 1)
            pieces.append(self._entry(start, power))
            start += 2**power
        return self._builder.total(pieces)

    def overlapping(self, start: int, stop: int) -> int:
        """The same from two entries, if counting a term twice does no harm."""
        if start >= stop:
            return EMPTY
        power = (stop - start).bit_length() - 1
        return self._builder.add(self._entry(start, power), self._entry(stop - 2**power, power))


class RangeMaxima:
    """Answers any interval in three additions, in an idempotent semiring.

    The terms are cut into blocks of about log d. An interval is the tail of one block, some whole blocks and the
    head of another; the tables for those take O(d) additions. An interval inside one block is put to the same
    structure on that block. That nests log* d times, and at most four times for any set within the size limit.
    """

    def __init__(self, builder: SumBuilder, terms: Sequence[int]) -> None:
        self._builder = builder
        self._size = max(1, (len(terms) - 1).bit_length())
        self._blocks = [terms[start : start + self._size] for start in range(0, len(terms), self._size)]
        self._heads = [builder.running(block) for block in self._blocks]
        self._tails = [builder.running(block[::-1])[::-1] for block in self._blocks]
        self._wholes = DoublingTable(builder, [heads[-1] for heads in self._heads])
        self._inner: dict[int, RangeMaxima] = {}

    def over(self, start: int, stop: int) -> int:
        """The sum over ``[start, stop)``."""
        if start >= stop:
            return EMPTY
        (first, low), (last, high) = divmod(start, self._size), divmod(stop - 1, self._size)
        if first < last:
            ends = self._builder.add(self._tails[first][low], self._heads[last][high + 1])
            return self._builder.add(ends, self._wholes.overlapping(first + 1, last))
        if high - low < 2:
            return self._builder.total(self._blocks[first][low : high + 1])
        if first not in self._inner:
            self._inner[first] = RangeMaxima(self._builder, self._blocks[first])
        return self._inner[first].over(low, high + 1)
