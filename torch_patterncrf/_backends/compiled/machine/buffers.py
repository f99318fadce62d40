"""Records: the arguments of kernels, and the one place where a buffer's item type and size are stated.

A record is declared as a class::

    class Example(Record):
        num_rows: int
        time: int
        tags: Int64s = reads("num_rows, time")
        lengths: Int64s = owns("num_rows")
        requires = ("time >= 1",)

Everything else derives from that declaration. Making a record refuses ``tags`` of another dtype or shape and a ``time``
of 0, and allocates ``lengths``. A kernel finds ``tags[row][position]`` by the same axes, and the checked mode
(``fences``) puts its fences at the same sizes.

The axes and the requirements are Python expressions. They may use the record's fields, its ``route``, and the functions
``ceil_div``, ``round_up``, ``rises`` and NumPy's ``arange``.
"""

from __future__ import annotations

import ast
import math
from array import array
from collections.abc import Callable, Sequence
from ctypes import addressof, c_char
from dataclasses import dataclass
from types import CodeType
from typing import Annotated, Any, ClassVar, Generic, NamedTuple, TypeVar, get_args, get_origin, get_type_hints

import numpy as np
import torch
from torch import Tensor

from .types import Route, Vectors, item_dtype

_CACHE_LINE = 64
"""Each buffer that a record allocates starts on one, so that no vector straddles two."""


def ceil_div(count: int, size: int) -> int:
    """How many parts of this size hold ``count`` items."""
    return -(-count // size)


def round_up(count: int, size: int) -> int:
    """The first multiple of ``size`` that is at least ``count``."""
    return count + -count % size


def _rises(starts: Any, step: int, stop: int) -> bool:
    """Whether an array goes from 0 to ``stop`` in multiples of ``step``, and never falls."""
    return bool(starts[0] == 0 and starts[-1] == stop and not (starts % step).any() and (np.diff(starts) >= 0).all())


_VOCABULARY = {"ceil_div": ceil_div, "round_up": round_up, "rises": _rises, "arange": np.arange}

GARBAGE = 0x7F
"""The checked mode fills new memory with this byte, which makes a huge number of any type."""
checks_open: list[None] = []
"""It has an item for each ``with checked()`` that is open."""


Kind = TypeVar("Kind")
ForAxes = Annotated[Kind, "for the axes"]
"""Marks a field that the axes may use but the record does not keep. Python 3.10 cannot evaluate an ``InitVar``."""


class Buffer(NamedTuple):
    """The declaration of a buffer, as one of the four functions below makes it."""

    role: str
    axes: str
    only_if: str = "True"
    within: str = ""


def reads(axes: str, *, only_if: str = "True", within: str = "") -> Any:
    """Declare a contiguous tensor or array that the caller gives and kernels only read.

    Args:
        axes: The sizes of the axes, separated by commas.
        only_if: A condition. Where it is false the buffer has no items, and the caller need not give it.
        within: For an array of indices, the arguments of the ``range`` that holds all of them. This is checked too.
    """
    return Buffer("reads", axes, only_if, within)


def writes(axes: str, *, only_if: str = "True") -> Any:
    """Declare a contiguous tensor that the caller gives and kernels write to. See :func:`reads` for the arguments."""
    return Buffer("writes", axes, only_if)


def owns(axes: str, *, only_if: str = "True") -> Any:
    """Declare memory that the record allocates and kernels fill. Python reads it with :meth:`Record.array`."""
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
class _Layout:
    """What all records of one class, route and sizes have in common."""

    words: array[int]
    """The record's words, with its numbers and the sizes of its axes filled in."""
    extents: dict[str, Extent]
    given: list[tuple[str, int, Any, tuple[int, ...]]]
    """For each buffer that the caller gives: its name, its word, its dtype in torch, and its shape."""
    allocated: list[tuple[int, int]]
    """For each buffer that the record allocates: its word and its offset."""
    num_bytes: int


_layouts: dict[tuple[Any, ...], _Layout] = {}
"""Working a layout out takes as long as a small kernel runs, so up to ``_KEPT_LAYOUTS`` are remembered."""
_KEPT_LAYOUTS = 2048


def _check(record: type[Record], requirements: list[tuple[str, CodeType]], values: dict[str, Any]) -> None:
    for text, requirement in requirements:
        if not eval(requirement, _VOCABULARY, values):
            raise ValueError(f"{record.__name__} requires {text}")


def _lay_out(record: type[Record], values: dict[str, Any]) -> _Layout:
    """The layout of a record class for these fields, once they have met its requirements on sizes."""
    _check(record, record._on_sizes, values)
    layout, route = _Layout(array("q", [0] * record._num_words), {}, [], [], 0), values["route"]
    for name in record._numbers:
        layout.words[record.fields[name].word] = values[name]
    buffers = [(name, field, field.buffer.role) for name, field in record.fields.items() if field.buffer]
    for (name, field, role), shape in zip(buffers, eval(record._shapes, _VOCABULARY, values), strict=True):
        if shape is None:  # Its ``only_if`` is false.
            continue
        dtype = item_dtype(field.kind, route)
        item_bytes = route.vector_bytes if field.kind is Vectors else np.dtype(dtype).itemsize
        layout.extents[name] = extent = Extent(name, field.word, role, dtype, shape, item_bytes, layout.num_bytes)
        if len(shape) > 1:
            layout.words[field.word + 1 : field.word + 1 + len(shape)] = array("q", shape)
        if role in ("reads", "writes"):
            layout.given.append((name, field.word, getattr(torch, dtype), shape))
        else:
            layout.allocated.append((field.word, layout.num_bytes))
            layout.num_bytes += round_up(extent.num_bytes, _CACHE_LINE)
    return layout


def _fresh_memory(num_bytes: int) -> Any:
    return np.full(num_bytes, GARBAGE, np.uint8) if checks_open else np.empty(num_bytes, np.uint8)


class Record:
    """A C struct of 64-bit words, which keeps all that it points to alive. Kernels never write to the struct itself.

    A subclass annotates its fields, each of which is one of these:

    - An ``int``, which takes one word.
    - Another record, or :class:`Several` of them. The word is its address.
    - A buffer. The word is its address, and if it has several axes their sizes follow.
    - A number or a record that is marked :data:`ForAxes`. It takes no word.

    Args:
        route: It settles the item types ``Floats``, ``Scalars`` and ``Vectors``. ``None`` if there are none of these.
        allocate: Gives a uint8 array of at least so many bytes, for all the buffers that the record allocates.
        values: Every field but those buffers.
    """

    route: Route
    address: int
    memory: Any
    """What ``allocate`` gave."""
    fields: ClassVar[dict[str, Field]]
    requires: ClassVar[tuple[str, ...]] = ()
    """What the bounds of the kernels need of the fields, beyond their shapes and ranges. A requirement on the items of
    a buffer must name that buffer directly, and not through another record or inside a comprehension."""
    _on_sizes: ClassVar[list[tuple[str, CodeType]]]
    """The requirements that name no buffer. They are checked once for each layout."""
    _on_contents: ClassVar[list[tuple[str, CodeType]]]
    _num_words: ClassVar[int]
    _numbers: ClassVar[list[str]]
    _records: ClassVar[list[tuple[str, int]]]
    _init_vars: ClassVar[list[str]]
    _sizes: ClassVar[CodeType]
    """One expression for all that a layout depends on: the route, the numbers and the other records' layouts."""
    _ranges: ClassVar[list[tuple[str, str]]]
    _shapes: ClassVar[CodeType]
    """One expression for the shapes of all buffers."""

    def __init_subclass__(cls) -> None:
        cls.fields, cls._numbers, cls._records, cls._init_vars, cls._ranges = {}, [], [], [], []
        word, shapes, sizes = 0, "", "route, "
        for name, kind in get_type_hints(cls, include_extras=True).items():
            if name in Record.__annotations__:
                continue
            if get_args(kind)[1:] == ("for the axes",):
                cls._init_vars.append(name)
                sizes += f"{name}._layout, " if issubclass(get_args(kind)[0], Record) else f"{name}, "
            elif isinstance(buffer := getattr(cls, name, None), Buffer):
                tree: Any = ast.parse(f"{buffer.axes},", mode="eval")
                axes = tuple(map(ast.unparse, tree.body.elts))
                cls.fields[name] = Field(kind, word, buffer, axes)
                cls._ranges += [(name, buffer.within)] if buffer.within else []
                shapes += f"({buffer.axes},) if {buffer.only_if} else None, "
                word += 1 if len(axes) == 1 else 1 + len(axes)
            elif kind is int:
                cls.fields[name] = Field(kind, word)
                cls._numbers.append(name)
                word, sizes = word + 1, f"{sizes}{name}, "
            else:
                assert issubclass(get_origin(kind) or kind, Record | Several), name
                cls.fields[name] = Field(kind, word)
                cls._records.append((name, word))
                word, sizes = word + 1, f"{sizes}{name}._layout, "
        cls._num_words, cls._shapes = word, compile(f"({shapes})", f"the axes of {cls.__name__}", "eval")
        cls._sizes = compile(sizes, f"the sizes of {cls.__name__}", "eval")
        cls._on_sizes, cls._on_contents = [], []
        for text in cls.requires:
            code = compile(text, f"{cls.__name__}.requires", "eval")
            names_buffer = any(isinstance(getattr(cls, name, None), Buffer) for name in code.co_names)
            (cls._on_contents if names_buffer else cls._on_sizes).append((text, code))

    def __init__(self, route: Route | None, allocate: Callable[[int], Any] = _fresh_memory, /, **values: Any) -> None:
        values["route"] = route
        key = type(self), eval(self._sizes, _VOCABULARY, values)
        if (layout := _layouts.get(key)) is None:
            if len(_layouts) >= _KEPT_LAYOUTS:
                _layouts.clear()
            layout = _layouts[key] = _lay_out(type(self), values)
        words = layout.words[:]
        for name, word in self._records:
            words[word] = values[name].address
        for name, word, dtype, shape in layout.given:
            given = values[name]
            if type(given) is np.ndarray:
                fits = given.dtype == layout.extents[name].dtype and given.flags.c_contiguous
                words[word] = given.ctypes.data
            else:
                fits, words[word] = given.dtype is dtype and given.is_cpu and given.is_contiguous(), given.data_ptr()
            if not fits or given.shape != shape:
                raise self._misfit(layout.extents[name], given)
        for name, within in self._ranges:
            self._check_range(name, values[name], eval(f"range({within})", _VOCABULARY, values))
        if self._on_contents:
            _check(type(self), self._on_contents, values)
        for name in self._init_vars:
            del values[name]

        self.__dict__ = values
        if layout.allocated:
            self.memory = allocate(layout.num_bytes + _CACHE_LINE)
            address = addressof(c_char.from_buffer(self.memory))  # NumPy's own way takes five times as long.
            self._skipped = -address % _CACHE_LINE
            address += self._skipped
            for word, offset in layout.allocated:
                words[word] = address + offset
        self._layout, self.words, self.address = layout, words, words.buffer_info()[0]

    def _misfit(self, extent: Extent, given: Tensor | Any) -> TypeError:
        return TypeError(
            f"{type(self).__name__}.{extent.name} must be contiguous {extent.dtype} of shape {extent.shape} on the "
            f"CPU, got {given.dtype} of shape {tuple(given.shape)}"
        )

    def _check_range(self, name: str, indices: Any, allowed: range) -> None:
        if indices.size and not (allowed.start <= indices.min() and indices.max() < allowed.stop):
            raise ValueError(
                f"{type(self).__name__}.{name} must hold indices in {allowed}, got {indices.min()} to {indices.max()}"
            )

    @property
    def extents(self) -> Sequence[Extent]:
        """The buffers that this record has."""
        return list(self._layout.extents.values())

    @property
    def inner_records(self) -> Sequence[tuple[int, Record | Several[Any]]]:
        """The records that it points to, each with the word that holds its address."""
        return [(word, getattr(self, name)) for name, word in self._records]

    def array(self, name: str) -> Any:
        """A buffer that the record owns, as a NumPy array over the same memory."""
        extent = self._layout.extents[name]
        return np.ndarray(extent.shape, extent.dtype, self.memory, self._skipped + extent.offset)


Inner = TypeVar("Inner", bound=Record, covariant=True)


class Several(Generic[Inner]):
    """A list of records of one class. In a kernel, ``several[i]`` is one of them."""

    extents: Sequence[Extent] = ()

    def __init__(self, records: Sequence[Inner]) -> None:
        self.inner_records = list(enumerate(records))
        self._layout = tuple(record._layout for record in records)
        self.words = array("q", [record.address for record in records])
        self.address: int = self.words.buffer_info()[0]

    def __getitem__(self, index: int) -> Inner:
        return self.inner_records[index][1]
