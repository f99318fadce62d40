"""Threads for kernels that release the GIL.

Torch's OpenMP threads spin for a while after each operation, so a thread of ours would have to fight one for its core.
The work therefore runs on torch's own team where that can be reached. Elsewhere, and after ``fork``, which the team
does not survive, it runs on a pool. Numba's threading is not used, as it would load a second runtime.
"""

from __future__ import annotations

import contextlib
import ctypes
import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import cache
from typing import Any

import torch

_FIRST_PROCESS = os.getpid()
_Task = ctypes.CFUNCTYPE(None, ctypes.py_object)


@cache
def _openmp_parallel() -> Any:
    """``GOMP_parallel`` of the runtime that torch is linked to, or ``None``."""
    try:
        function = ctypes.CDLL(torch._C.__file__).GOMP_parallel
    except (OSError, AttributeError):
        return None
    function.argtypes, function.restype = (_Task, ctypes.py_object, ctypes.c_uint, ctypes.c_uint), None
    return function


@cache
def _pool(process: int) -> ThreadPoolExecutor:
    """One per process: a child inherits a pool but none of its threads."""
    return ThreadPoolExecutor(os.cpu_count() or 1, thread_name_prefix="patterncrf")


def _take_share(job: tuple[list[Callable[[], None]], list[BaseException]]) -> None:
    shares, errors = job
    try:
        # A team may have more threads than there are shares.
        while shares:
            try:
                share = shares.pop()
            except IndexError:
                return
            share()
    except BaseException as error:  # Nothing can be raised through C.
        errors.append(error)


_take_share_from_c = _Task(_take_share)


def run_together(shares: list[Callable[[], None]]) -> None:
    """Call each share once, at the same time as far as threads are free. Empties the list."""
    errors: list[BaseException] = []
    job = shares, errors
    if len(shares) > 1 and os.getpid() == _FIRST_PROCESS and _openmp_parallel() is not None:
        # Always the whole team: the runtime ends the threads that a smaller one leaves out.
        _openmp_parallel()(_take_share_from_c, job, torch.get_num_threads(), 0)
    else:
        helpers = []
        with contextlib.suppress(RuntimeError):  # No thread can start, as when the interpreter is shutting down.
            for _ in range(len(shares) - 1):
                helpers.append(_pool(os.getpid()).submit(_take_share, job))
        _take_share(job)
        for helper in helpers:
            if not helper.cancel():
                helper.result()
    if errors:
        raise errors[0]
