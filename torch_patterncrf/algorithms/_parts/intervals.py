"""Sums over intervals of a list of slots: the paper's S_I, from the proof of part (d) of Algorithm 5's theorem."""

from __future__ import annotations

from collections.abc import Sequence

from .additions import EMPTY, SumBuilder


class DoublingTable:
    """Sums over intervals of d terms, put together from stored sums over intervals whose length is a power of two.

    The stored sums are made when they are first needed, and take at most O(d log d) additions.
    """

    def __init__(self, builder: SumBuilder, terms: Sequence[int]) -> None:
        self._builder = builder
        self._sums = {(start, 0): term for start, term in enumerate(terms)}

    def _sum(self, start: int, power: int) -> int:
        """Return the slot of the sum of the ``2 ** power`` terms from ``start`` on."""
        if (start, power) not in self._sums:
            halves = self._sum(start, power - 1), self._sum(start + 2 ** (power - 1), power - 1)
            self._sums[start, power] = self._builder.add(*halves)
        return self._sums[start, power]

    def over(self, start: int, stop: int) -> int:
        """Return the slot of the sum over ``[start, stop)``, from O(log d) stored sums that do not overlap."""
        pieces = []
        while start < stop:
            # A sum that starts at a multiple of its length is shared by more intervals, and is half of longer sums.
            power = (stop - start).bit_length() - 1
            if start:
                power = min(power, (start & -start).bit_length() - 1)
            pieces.append(self._sum(start, power))
            start += 2**power
        return self._builder.total(pieces)

    def overlapping(self, start: int, stop: int) -> int:
        """Return the slot of the sum over ``[start, stop)``, from two stored sums that may overlap.

        That is right only in an idempotent semiring, where counting a term twice does no harm.
        """
        if start >= stop:
            return EMPTY
        power = (stop - start).bit_length() - 1
        return self._builder.add(self._sum(start, power), self._sum(stop - 2**power, power))


class RangeMaxima:
    """Sums over intervals of d terms in an idempotent semiring, in at most three additions each.

    The terms are cut into sections of about log d. An interval is the tail of one section, some whole sections and the
    head of another; the tables for those take O(d) additions. An interval inside one section is passed to a
    ``RangeMaxima`` of that section. That nests log* d times, and at most four times for any set within the size limit.
    """

    def __init__(self, builder: SumBuilder, terms: Sequence[int]) -> None:
        self._builder = builder
        self._size = max(1, (len(terms) - 1).bit_length())
        self._sections = [terms[start : start + self._size] for start in range(0, len(terms), self._size)]
        self._heads = [builder.running(section) for section in self._sections]
        self._tails = [builder.running(section[::-1])[::-1] for section in self._sections]
        self._wholes = DoublingTable(builder, [heads[-1] for heads in self._heads])
        self._inner: dict[int, RangeMaxima] = {}

    def over(self, start: int, stop: int) -> int:
        """Return the slot of the sum over ``[start, stop)``."""
        if start >= stop:
            return EMPTY
        (first, low), (last, high) = divmod(start, self._size), divmod(stop - 1, self._size)
        if first < last:
            ends = self._builder.add(self._tails[first][low], self._heads[last][high + 1])
            return self._builder.add(ends, self._wholes.overlapping(first + 1, last))
        if high - low < 2:
            return self._builder.total(self._sections[first][low : high + 1])
        if first not in self._inner:
            self._inner[first] = RangeMaxima(self._builder, self._sections[first])
        return self._inner[first].over(low, high + 1)
