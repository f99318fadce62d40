"""Records: the arguments of kernels. ``buffers.py`` says how one is declared and laid out."""

from __future__ import annotations

import ctypes
import mmap
from array import array
from collections.abc import Callable, Sequence
from functools import lru_cache
from typing import Any, ClassVar, Generic, TypeVar

import numpy as np
import torch
from torch import Tensor

from .buffers import CACHE_LINE, Declaration, Extent, Field, Layout
from .types import Route

GARBAGE = 0x7F
"""The checked mode fills new memory with this byte, which makes a huge number of any type."""
checks_open: list[None] = []
"""It has an item for each ``with checked()`` that is open."""

_HUGE_BYTES = 2**22
_PLAIN = Tensor, torch.nn.Parameter


def _fresh_memory(num_bytes: int) -> Any:
    return np.full(num_bytes, GARBAGE, np.uint8) if checks_open else np.empty(num_bytes, np.uint8)


def prepare_pages(tensor: Tensor) -> Tensor:
    """Get a new, empty tensor ready to be filled, and return it.

    A large one asks Linux for huge pages, because touching its small pages for the first time would take longer than
    the kernel. The checked mode fills it with garbage.
    """
    if (num_bytes := tensor.nbytes) >= _HUGE_BYTES and hasattr(mmap, "MADV_HUGEPAGE"):
        skipped = -tensor.data_ptr() % mmap.PAGESIZE
        start, size = ctypes.c_void_p(tensor.data_ptr() + skipped), ctypes.c_size_t(num_bytes - skipped)
        ctypes.pythonapi.madvise(start, size, mmap.MADV_HUGEPAGE)
    if checks_open:
        tensor.view(-1).view(torch.uint8).fill_(GARBAGE)
    return tensor


class Record:
    """A C struct of 64-bit words, which keeps all that it points to alive. Kernels never write to the struct itself.

    Its life has three stages, so that a call repeats as little as it can. :meth:`lay_out` works out and checks all that
    follows from the sizes. The constructor allocates the record's own memory. :meth:`bind` points it at the tensors of
    one call, and must come before each call of a kernel.

    Args:
        layout: What :meth:`lay_out` gave.
        allocate: Gives a uint8 array of at least so many bytes, for the buffers declared ``owns`` or ``scratch``.
        records: The other records that it points to.
    """

    route: Route
    layout: Layout
    address: int
    memory: Any
    """What ``allocate`` gave."""
    bound: dict[str, Any] | None
    """The tensors of the current call, or ``None`` if it points at none. Set it to ``None`` to let them go."""
    declaration: ClassVar[Declaration]
    fields: ClassVar[dict[str, Field]]
    requires: ClassVar[tuple[str, ...]] = ()
    """What the bounds of the kernels need of the fields, beyond their shapes and ranges. A requirement on the items of
    a buffer must name that buffer directly, and not through another record or inside a comprehension."""

    def __init_subclass__(cls) -> None:
        cls.declaration = Declaration(cls, skipped=Record.__annotations__)
        cls.fields = cls.declaration.fields

    @classmethod
    @lru_cache(maxsize=4096)  # Working a layout out takes longer than a small kernel runs.
    def lay_out(cls, route: Route | None, **sizes: Any) -> Layout:
        """The layout for some sizes, or an error if they break a requirement.

        Args:
            route: It settles the item types ``Floats``, ``Scalars`` and ``Vectors``. ``None`` if there are none.
            sizes: Every number, and for every other record its ``layout``.
        """
        return cls.declaration.lay_out(route, sizes)

    @classmethod
    def of(cls, route: Route | None, **values: Any) -> Any:
        """All stages at once, for a record that points to no other. Its buffers are then its attributes too."""
        record = cls(cls.lay_out(route, **{name: values.pop(name) for name in cls.declaration.numbers}))
        vars(record).update(record.bind(**values))
        return record

    def __init__(self, layout: Layout, allocate: Callable[[int], Any] = _fresh_memory, /, **records: Any) -> None:
        assert layout.declaration is self.declaration
        self.__dict__, words = layout.attributes | records, layout.words[:]
        for name, word, inner_layout in layout.records:
            if (inner := records[name]).layout != inner_layout:
                raise TypeError(f"{type(self).__name__}.{name} must have the layout that was named for it")
            words[word] = inner.address
        if layout.allocated:
            self.memory = memory = allocate(layout.num_bytes + CACHE_LINE)
            address = ctypes.addressof(ctypes.c_char.from_buffer(memory))  # NumPy's own way is several times slower.
            self._skipped = skipped = -address % CACHE_LINE
            for word, offset in layout.allocated:
                words[word] = address + skipped + offset
        self.layout, self.words, self.address, self.bound = layout, words, words.buffer_info()[0], None

    def bind(self, **buffers: Any) -> dict[str, Any]:
        """Check the buffers that are declared ``reads`` or ``writes``, and allocate those declared ``makes``.

        A tensor that is only read is copied if a kernel could not read its memory. The caller's own is never changed.

        Returns:
            All of them by name.
        """
        layout, words, self.bound = self.layout, self.words, None
        for name, word, dtype, shape in layout.given:
            buffer = buffers[name]
            is_plain = type(buffer) in _PLAIN and buffer.is_contiguous() and not buffer.is_neg()
            address = buffer.data_ptr() if is_plain else 0  # A tensor of zeros may have no memory either.
            if address and buffer.dtype is dtype and buffer.shape == shape and buffer.is_cpu:
                words[word] = address
            else:
                buffers[name], words[word] = self._unusual(layout.extents[name], buffer)
        if layout.declaration.has_rules_on_contents:
            layout.declaration.check_contents(vars(self) | buffers)
        for name, word, new_empty, shape, num_bytes in layout.made:
            buffers[name] = tensor = new_empty(*shape)
            words[word] = tensor.data_ptr()
            if num_bytes >= _HUGE_BYTES or checks_open:
                prepare_pages(tensor)
        self.bound = buffers
        return buffers

    def _unusual(self, extent: Extent, given: Any) -> tuple[Any, int]:
        """For all but a plain tensor that fits: a buffer that does and its address, or else an error."""
        may_copy = extent.role == "reads" or not extent.num_bytes
        if type(given) is np.ndarray:
            if given.dtype == extent.dtype and given.shape == extent.shape and given.flags.c_contiguous:
                return given, given.ctypes.data
        elif given.dtype is getattr(torch, extent.dtype) and given.shape == extent.shape and given.is_cpu and may_copy:
            copy = torch.empty(given.shape, dtype=given.dtype, device="cpu").copy_(given.detach())
            return copy, copy.data_ptr()
        raise self._misfit(extent, given)

    def fill_gaps(self) -> None:
        """Fill each result that declares ``gaps`` with that value. A kernel then writes only where it has a step."""
        assert self.bound is not None
        for name, value in self.layout.gaps:
            self.bound[name].fill_(value)

    def _misfit(self, extent: Extent, given: Tensor | Any) -> TypeError:
        return TypeError(
            f"{type(self).__name__}.{extent.name} must be contiguous {extent.dtype} of shape {extent.shape} on the "
            f"CPU, got {given.dtype} of shape {tuple(given.shape)}"
        )

    @property
    def extents(self) -> Sequence[Extent]:
        """The buffers that this record has."""
        return list(self.layout.extents.values())

    @property
    def inner_records(self) -> Sequence[tuple[int, Record | Several[Any]]]:
        """The records that it points to, each with the word that holds its address."""
        return [(word, getattr(self, name)) for name, word, _ in self.layout.records]

    def array(self, name: str) -> Any:
        """A buffer that the record owns, as a NumPy array over the same memory. Vectors get a last axis."""
        extent = self.layout.extents[name]
        lanes = extent.item_bytes // np.dtype(extent.dtype).itemsize
        return np.ndarray(
            (*extent.shape, lanes) if lanes > 1 else extent.shape,
            extent.dtype,
            self.memory,
            self._skipped + extent.offset,
        )


Inner = TypeVar("Inner", bound=Record, covariant=True)


class Several(Generic[Inner]):
    """A list of records of one class. In a kernel, ``several[i]`` is one of them. Its layout is the tuple of theirs."""

    extents: Sequence[Extent] = ()

    def __init__(self, records: Sequence[Inner]) -> None:
        self.inner_records = list(enumerate(records))
        self.layout = tuple(record.layout for record in records)
        self.words = array("q", [record.address for record in records])
        self.address: int = self.words.buffer_info()[0]

    def __getitem__(self, index: int) -> Inner:
        return self.inner_records[index][1]
