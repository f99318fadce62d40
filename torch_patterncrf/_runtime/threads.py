"""Running a native function on several threads. No Python runs inside it, so no interrupt can be lost there.

Torch's OpenMP threads spin for a while after each operation, so a thread of ours would have to fight one for its core.
The work therefore runs on torch's own team where that can be reached. Elsewhere, and after ``fork``, which the team
does not survive, it starts threads of its own. Numba's threading is not used, as it would load a second runtime.
"""

from __future__ import annotations

import _thread
import contextlib
import ctypes
import os
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Protocol

import torch

Native = ctypes.CFUNCTYPE(None, ctypes.c_void_p)
"""The type of a native function that takes one address. Calling such a function releases the GIL."""

_FORKED_WITHOUT_EXEC = 0x40
"""Linux's ``PF_FORKNOEXEC``: the flag of a process that was forked and has not started a new program since."""


class Addressed(Protocol):
    """Memory that lasts as long as this object does."""

    address: int


@cache
def _openmp_parallel(process: int) -> Callable[..., None] | None:
    """``GOMP_parallel`` of torch's OpenMP runtime, or ``None`` unless the system confirms that this is no fork.

    ``process`` is the process id. It only keys the cache, so that a forked child asks again.
    """
    try:
        flags = int(Path("/proc/self/stat").read_bytes().rpartition(b")")[2].split()[6])
        library = Path(torch.__file__).parent / "lib" / "libtorch_cpu.so"
        function = ctypes.CDLL(str(library)).GOMP_parallel
    except (OSError, AttributeError, IndexError, ValueError):
        return None
    function.argtypes, function.restype = (Native, ctypes.c_void_p, ctypes.c_uint, ctypes.c_uint), None
    # A sandbox that only imitates Linux reports no flags at all.
    return function if flags and not flags & _FORKED_WITHOUT_EXEC else None


def _help(function: Callable[[int], None], job: Addressed, done: _thread.LockType) -> None:
    """The body of a helping thread. It holds the job, because an interrupt may end the call that started the thread."""
    try:
        function(job.address)
    finally:
        done.release()


def run_together(function: Callable[[int], None], job: Addressed, num_threads: int) -> None:
    """Call ``function(job.address)`` on any number of threads, aiming for ``num_threads``, and wait for them all.

    Each call must take shares of the job until none is left, so that all are done however few threads start.
    """
    if num_threads > 1 and (parallel := _openmp_parallel(os.getpid())) is not None:
        # Ask for the whole team, because the runtime would end the threads that a smaller team leaves out.
        parallel(function, job.address, torch.get_num_threads(), 0)
        return
    # Each call has its own threads and locks. An interrupt inside a thread pool's locking would leave the pool stuck.
    helpers = []
    for _ in range(num_threads - 1):
        (done := _thread.allocate_lock()).acquire()
        with contextlib.suppress(RuntimeError):  # No thread can start, as when the interpreter is shutting down.
            _thread.start_new_thread(_help, (function, job, done))
            helpers.append(done)
    function(job.address)
    for done in helpers:
        done.acquire()
