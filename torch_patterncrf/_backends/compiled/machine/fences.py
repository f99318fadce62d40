"""The checked mode, in which a kernel that touches memory outside its buffers raises an error. It needs Linux.

The mode runs the same machine code as users do, on copies of the records and buffers. Each copy lies alone between
*fences*: addresses that the process may not touch. The system protects whole pages only, so a kernel runs twice:

    first run      | fence ... |       buffer| fence ... |       an access past the end faults
    second run     | fence ... |buffer       | fence ... |       an access before the start faults

A signal handler notes the address of a fault and lifts the fences, so that the kernel can return and the error can
name the buffer. Two more mistakes are caught on the way. A buffer that is declared with ``reads`` cannot be written.
And ``scratch`` buffers start with other garbage in each run, so results that depend on it differ between the runs.
Buffers that outlast a call are filled with garbage once, when they are allocated.
"""

from __future__ import annotations

import ctypes
import mmap
import signal
import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cache
from typing import Any, NamedTuple

from .buffers import Extent, round_up
from .records import GARBAGE, Record, Several, checks_open

_FENCE_BYTES = 2**28
"""Fences take no memory. An access that jumps this far would meet the next buffer's pages."""
_WRITABLE = 3
"""``PROT_READ | PROT_WRITE``."""
_WITH_ADDRESS = 4
"""``SA_SIGINFO``."""
_Handler = ctypes.CFUNCTYPE(None, ctypes.c_int, ctypes.POINTER(ctypes.c_size_t), ctypes.c_void_p)

_one_at_a_time = threading.Lock()
"""The signal handler is the whole process's."""


class KernelFault(AssertionError):
    """A kernel broke the declaration of a buffer. That is a bug in this package, whatever the input was."""


@contextmanager
def checked() -> Iterator[None]:
    """Run every kernel between fences, on all threads, while this is open."""
    if sys.platform != "linux":
        raise NotImplementedError("the checked mode needs Linux")
    checks_open.append(None)
    try:
        yield
    finally:
        checks_open.pop()


def is_checked() -> bool:
    return bool(checks_open)


class _SignalAction(ctypes.Structure):
    """Linux's ``struct sigaction``."""

    _fields_ = (
        ("handler", _Handler),
        ("mask", ctypes.c_byte * 128),
        ("flags", ctypes.c_int),
        ("restorer", ctypes.c_void_p),
    )


@cache
def _libc() -> Any:
    libc = ctypes.CDLL(None, use_errno=True)
    libc.mprotect.argtypes = ctypes.c_void_p, ctypes.c_size_t, ctypes.c_int
    libc.mmap.argtypes = ctypes.c_void_p, ctypes.c_size_t, ctypes.c_int, ctypes.c_int, ctypes.c_int, ctypes.c_long
    libc.munmap.argtypes = ctypes.c_void_p, ctypes.c_size_t
    libc.mmap.restype = ctypes.c_ssize_t
    return libc


class _Copy(NamedTuple):
    """A buffer, or a record's own words, between fences."""

    extent: Extent
    """With the record's class in its name."""
    original: int
    address: int
    pages: range
    """All the addresses that belong to it, its two fences included."""


class _Fenced:
    """A copy of a record, and of all that it points to, for one run.

    Args:
        at_end: Whether each copy ends at its upper fence. Otherwise it starts at its lower one.
    """

    def __init__(self, at_end: bool) -> None:
        self._at_end = at_end
        self._addresses: dict[int, int] = {}
        self.copies: list[_Copy] = []
        self.address = 0

    def copy_record(self, record: Record | Several[Any]) -> int:
        """Return the address of the copy. A record that is reached twice is copied once."""
        if id(record) not in self._addresses:
            name, words = type(record).__name__, record.words[:]
            for word, inner in record.inner_records:
                words[word] = self.copy_record(inner)
            for extent in record.extents:
                words[extent.word] = self._copy(extent._replace(name=f"{name}.{extent.name}"), words[extent.word])
            own = Extent(name, 0, "reads", "int64", (len(words),), words.itemsize, 0)
            self._addresses[id(record)] = self._copy(own, words.buffer_info()[0])
        return self._addresses[id(record)]

    def _copy(self, extent: Extent, original: int) -> int:
        libc, size = _libc(), extent.num_bytes
        inside = round_up(size, mmap.PAGESIZE)
        first = libc.mmap(None, inside + 2 * _FENCE_BYTES, 0, mmap.MAP_PRIVATE | mmap.MAP_ANONYMOUS, -1, 0)
        if first == -1:
            raise OSError(ctypes.get_errno(), "cannot reserve addresses for the checked mode's fences")
        address = first + _FENCE_BYTES + (inside - size if self._at_end else 0)
        self.copies.append(_Copy(extent, original, address, range(first, first + inside + 2 * _FENCE_BYTES)))
        libc.mprotect(first + _FENCE_BYTES, inside, _WRITABLE)
        if extent.role == "scratch":
            # These bytes are NaN and -1 in one run, and huge numbers in the other.
            ctypes.memset(address, 0xFF if self._at_end else GARBAGE, size)
        else:
            ctypes.memmove(address, original, size)
        if extent.role == "reads":
            libc.mprotect(first + _FENCE_BYTES, inside, mmap.PROT_READ)
        return int(address)

    def run(self, call: Callable[[Any], None]) -> None:
        """Call the kernel on the copy, and raise if it met a fence."""
        libc, previous = _libc(), _SignalAction()
        faults: list[tuple[_Copy, int]] = []

        def on_fault(number: int, details: Any, context: int) -> None:
            address = details[2]  # The field si_addr of siginfo_t.
            for copy in self.copies:
                if address in copy.pages:
                    faults.append((copy, address))
                    libc.mprotect(copy.pages.start, len(copy.pages), _WRITABLE)
                    return
            # The access is repeated on return, and now ends the process as it would have without this mode.
            libc.sigaction(signal.SIGSEGV, ctypes.byref(previous), None)

        action = _SignalAction(handler=_Handler(on_fault), flags=_WITH_ADDRESS)
        libc.sigaction(signal.SIGSEGV, ctypes.byref(action), ctypes.byref(previous))
        try:
            call(self)
        finally:
            libc.sigaction(signal.SIGSEGV, ctypes.byref(previous), None)
        if faults:
            raise KernelFault(_describe(*faults[0]))

    def results(self) -> list[tuple[_Copy, bytes]]:
        """The buffers whose content outlasts the call, each with that content."""
        kept = (copy for copy in self.copies if copy.extent.role in ("writes", "makes", "owns"))
        return [(copy, ctypes.string_at(copy.address, copy.extent.num_bytes)) for copy in kept]

    def release(self) -> None:
        for copy in self.copies:
            _libc().munmap(copy.pages.start, len(copy.pages))


def _describe(copy: _Copy, address: int) -> str:
    extent = copy.extent
    item, count = (address - copy.address) // extent.item_bytes, extent.num_bytes // extent.item_bytes
    if 0 <= item < count and extent.role == "reads":
        return f"a kernel wrote to item {item} of {extent.name}, which it may only read"
    return f"a kernel touched item {item} of {extent.name}, which has {count} items in the shape {extent.shape}"


def run_checked(call: Callable[[Any], None], record: Record) -> None:
    """Do what ``call(record)`` would, or raise :class:`KernelFault`. ``call`` may use its argument's ``address``."""
    runs = []
    for at_end in True, False:
        fenced = _Fenced(at_end)
        try:
            fenced.address = fenced.copy_record(record)
            with _one_at_a_time:
                fenced.run(call)
            runs.append(fenced.results())
        finally:
            fenced.release()
    for (copy, first), (_, second) in zip(*runs, strict=True):
        if first != second:
            raise KernelFault(f"what a kernel wrote to {copy.extent.name} depends on memory that it had not written")
        ctypes.memmove(copy.original, first, len(first))
