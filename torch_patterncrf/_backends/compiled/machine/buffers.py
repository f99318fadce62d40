"""How a record is declared. This is the one place where a buffer's item type and size are stated.

A record is declared as a class::

    class Example(Record):
        num_rows: int
        time: int
        tags: Int64s = reads("num_rows, time")
        lengths: Int64s = owns("num_rows")
        requires = ("time >= 1",)

Each field is one of these:

- An ``int``, which takes one word.
- Another record, or ``Several`` of them. The word is its address.
- A buffer. The word is its address, and if it has several axes their sizes follow.
- A number or a record that is marked :data:`ForAxes`. It takes no word.

Everything else derives from that declaration. Laying the record out refuses a ``time`` of 0. Making it allocates
``lengths``, and binding it refuses ``tags`` of another dtype or shape. A kernel finds ``tags[row][position]`` by the
same axes, and the checked mode (``fences``) puts its fences at the same sizes.

The axes and the requirements are Python expressions. They may use the record's fields, its ``route``, and the functions
``ceil_div``, ``round_up``, ``rises`` and NumPy's ``arange``.
"""

from __future__ import annotations

import ast
import math
from array import array
from collections.abc import Callable, Container
from dataclasses import dataclass, field
from types import SimpleNamespace
from typing import Annotated, Any, NamedTuple, TypeVar, get_args, get_type_hints

import numpy as np
import torch

from .types import Route, Vectors, item_dtype

CACHE_LINE = 64
"""Each buffer that a record allocates starts on one, so that no vector straddles two."""

_NEW_EMPTY = {
    dtype: torch.from_numpy(np.empty(0, dtype)).new_empty for dtype in ("int32", "int64", "float32", "float64")
}
"""By dtype, a function that makes plain tensors on the CPU, whatever torch's default device is."""


def ceil_div(count: int, size: int) -> int:
    """How many parts of this size hold ``count`` items."""
    return -(-count // size)


def round_up(count: int, size: int) -> int:
    """The first multiple of ``size`` that is at least ``count``."""
    return count + -count % size


def _rises(starts: Any, step: int, stop: int) -> bool:
    """Whether an array goes from 0 to ``stop`` in multiples of ``step``, and never falls."""
    return bool(starts[0] == 0 and starts[-1] == stop and not (starts % step).any() and (np.diff(starts) >= 0).all())


_VOCABULARY = {"ceil_div": ceil_div, "round_up": round_up, "rises": _rises, "arange": np.arange, "inf": math.inf}

Kind = TypeVar("Kind")
ForAxes = Annotated[Kind, "for the axes"]
"""Marks a field that the axes may use but the record does not keep. Python 3.10 cannot evaluate an ``InitVar``."""


class Buffer(NamedTuple):
    """The declaration of a buffer, as one of the five functions below makes it."""

    role: str
    axes: str
    only_if: str = "True"
    within: str = ""
    gaps: str = ""


def reads(axes: str, *, only_if: str = "True", within: str = "") -> Any:
    """Declare a tensor or a contiguous array that the caller gives and kernels only read.

    Args:
        axes: The sizes of the axes, separated by commas.
        only_if: A condition. Where it is false the buffer has no items, and the caller need not give it.
        within: For an array of indices, the arguments of the ``range`` that holds all of them. This is checked too.
    """
    return Buffer("reads", axes, only_if, within)


def writes(axes: str, *, only_if: str = "True") -> Any:
    """Declare a contiguous tensor that the caller gives and kernels write to. See :func:`reads` for the arguments."""
    return Buffer("writes", axes, only_if)


def makes(axes: str, *, only_if: str = "True", gaps: str = "") -> Any:
    """Declare a result: a tensor that the record allocates and kernels fill.

    It is torch's own memory, so that its storage can be resized, as sharded training does with gradients.

    Args:
        gaps: An expression for the value of the items that kernels leave out, at the positions that are masked.
    """
    return Buffer("makes", axes, only_if, gaps=gaps)


def owns(axes: str, *, only_if: str = "True") -> Any:
    """Declare memory that the record allocates and kernels fill. Python reads it with ``Record.array``."""
    return Buffer("owns", axes, only_if)


def scratch(axes: str, *, only_if: str = "True") -> Any:
    """Declare memory that the record allocates, and whose content means nothing before or after a kernel's call."""
    return Buffer("scratch", axes, only_if)


class Field(NamedTuple):
    """A field of a record class."""

    kind: Any
    """Its annotation."""
    word: int
    """The index of its first 64-bit word in the record."""
    buffer: Buffer | None = None
    axes: tuple[str, ...] = ()


class Extent(NamedTuple):
    """A buffer of one record, with its axes worked out."""

    name: str
    word: int
    role: str
    dtype: str
    shape: tuple[int, ...]
    item_bytes: int
    offset: int
    """For a buffer that the record allocates, the bytes before it in that allocation."""

    @property
    def num_bytes(self) -> int:
        return math.prod(self.shape) * self.item_bytes


@dataclass(eq=False)
class Layout:
    """What all records of one class, route and sizes have in common."""

    declaration: Declaration
    sizes: SimpleNamespace
    """The route, the numbers and the other records' sizes, as the axes and the requirements read them."""
    words: array[int]
    """The record's words, with its numbers and the sizes of its axes filled in."""
    attributes: dict[str, Any]
    """What a record starts with as its attributes: the route and the numbers."""
    extents: dict[str, Extent] = field(default_factory=dict)
    records: list[tuple[str, int, Any]] = field(default_factory=list)
    """For each record that it points to: its name, its word, and the layout that it must have."""
    given: list[tuple[str, int, torch.dtype, tuple[int, ...]]] = field(default_factory=list)
    """For each buffer that the caller gives: its name, its word, its dtype and its shape."""
    made: list[tuple[str, int, Callable[..., torch.Tensor], tuple[int, ...], int]] = field(default_factory=list)
    """For each result: its name, its word, the function that allocates it, its shape and its bytes."""
    gaps: list[tuple[str, float]] = field(default_factory=list)
    """For each result that declares ``gaps``: its name and that value."""
    allocated: list[tuple[int, int]] = field(default_factory=list)
    """For each other buffer: its word, and its offset in the one allocation of ``num_bytes`` that holds them all."""
    num_bytes: int = 0


def _sizes_of(value: Any) -> Any:
    """An argument of ``lay_out`` as an expression reads it. A tuple holds the layouts of several records."""
    if isinstance(value, tuple):
        return tuple(map(_sizes_of, value))
    return value.sizes if isinstance(value, Layout) else value


class Declaration:
    """A record class's fields and requirements, read from its annotations but for those that are ``skipped``."""

    def __init__(self, record: Any, skipped: Container[str]) -> None:
        self._name, self._num_words, shapes = record.__name__, 0, ""
        self.fields: dict[str, Field] = {}
        for name, kind in get_type_hints(record, include_extras=True).items():
            if name in skipped or get_args(kind)[1:] == get_args(ForAxes)[1:]:
                continue
            if isinstance(buffer := getattr(record, name, None), Buffer):
                tree: Any = ast.parse(f"{buffer.axes},", mode="eval")
                self.fields[name] = Field(kind, self._num_words, buffer, tuple(map(ast.unparse, tree.body.elts)))
                shapes += f"({buffer.axes},) if {buffer.only_if} else None, "
            else:
                self.fields[name] = Field(kind, self._num_words)
            rank = len(self.fields[name].axes)
            self._num_words += 1 + rank if rank > 1 else 1
        self.numbers = [name for name, declared in self.fields.items() if declared.kind is int]
        self._buffers = {name: declared.buffer for name, declared in self.fields.items() if declared.buffer}
        self._shapes = compile(f"({shapes})", f"the axes of {self._name}", "eval")

        # The requirements that name no buffer are checked once for each layout, and the others for each record.
        requires = {text: compile(text, f"{self._name}.requires", "eval") for text in record.requires}
        self._on_contents = {text: code for text, code in requires.items() if self._buffers.keys() & code.co_names}
        self._on_sizes = {text: code for text, code in requires.items() if text not in self._on_contents}
        self._ranges = {name: buffer.within for name, buffer in self._buffers.items() if buffer.within}
        self.has_rules_on_contents = bool(self._on_contents or self._ranges)

    def _require(self, requirements: dict[str, Any], values: dict[str, Any]) -> None:
        for text, code in requirements.items():
            if not eval(code, _VOCABULARY, values):
                raise ValueError(f"{self._name} requires {text}")

    def check_contents(self, values: dict[str, Any]) -> None:
        """Refuse a record's attributes if a table holds an index out of its range, or breaks a requirement."""
        for name, within in self._ranges.items():
            indices, allowed = values[name], eval(f"range({within})", _VOCABULARY, values)
            if indices.size and not (allowed.start <= indices.min() and indices.max() < allowed.stop):
                raise ValueError(
                    f"{self._name}.{name} must hold indices in {allowed}, got {indices.min()} to {indices.max()}"
                )
        self._require(self._on_contents, values)

    def lay_out(self, route: Route | None, given: dict[str, Any]) -> Layout:
        """See ``Record.lay_out``, which remembers the result."""
        sizes: dict[str, Any] = {"route": route} | {name: _sizes_of(value) for name, value in given.items()}
        self._require(self._on_sizes, sizes)
        layout = Layout(self, SimpleNamespace(**sizes), array("q", [0] * self._num_words), {"route": route})
        for name, declared in self.fields.items():
            if declared.kind is int:
                layout.attributes[name] = layout.words[declared.word] = given[name]
            elif declared.buffer is None:
                layout.records.append((name, declared.word, given[name]))
        for (name, buffer), shape in zip(self._buffers.items(), eval(self._shapes, _VOCABULARY, sizes), strict=True):
            if shape is not None:  # Otherwise its ``only_if`` is false.
                self._add_buffer(layout, name, buffer.role, shape)
                layout.gaps += [(name, eval(buffer.gaps, _VOCABULARY, sizes))] if buffer.gaps else []
        return layout

    def _add_buffer(self, layout: Layout, name: str, role: str, shape: tuple[int, ...]) -> None:
        (kind, word, _, _), route = self.fields[name], layout.sizes.route
        dtype = item_dtype(kind, route)
        item_bytes = route.vector_bytes if kind is Vectors else np.dtype(dtype).itemsize
        layout.extents[name] = extent = Extent(name, word, role, dtype, shape, item_bytes, layout.num_bytes)
        if len(shape) > 1:
            layout.words[word + 1 : word + 1 + len(shape)] = array("q", shape)
        if role in ("reads", "writes"):
            layout.given.append((name, word, getattr(torch, dtype), shape))
        elif role == "makes":
            layout.made.append((name, word, _NEW_EMPTY[dtype], shape, extent.num_bytes))
        else:
            layout.allocated.append((word, layout.num_bytes))
            layout.num_bytes += round_up(extent.num_bytes, CACHE_LINE)
