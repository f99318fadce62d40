"""Tables that derive from an object and last as long as it does."""

from __future__ import annotations

from collections.abc import Callable, Hashable
from functools import cached_property
from typing import Any, TypeVar

Table = TypeVar("Table")


class HasTables:
    """Each stage keeps here what it has prepared from the object. Nothing of it is ever stored."""

    @cached_property
    def _tables(self) -> dict[Hashable, Any]:
        return {}

    def table(self, build: Callable[..., Table], *arguments: Hashable) -> Table:
        """``build(self, *arguments)``, computed once. Two threads may both compute it, to the same result."""
        key = build, arguments
        if key not in self._tables:
            self._tables[key] = build(self, *arguments)
        table: Table = self._tables[key]
        return table
