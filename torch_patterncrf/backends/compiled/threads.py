"""Helper threads for kernels that release the GIL.

Numba's own threading would load a second OpenMP runtime beside torch's, and would not survive ``fork``.
"""

from __future__ import annotations

import contextlib
import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import cache


@cache
def _pool() -> ThreadPoolExecutor:
    return ThreadPoolExecutor(os.cpu_count() or 1, thread_name_prefix="patterncrf")


if hasattr(os, "register_at_fork"):
    # A child inherits the pool but none of its threads.
    os.register_at_fork(after_in_child=_pool.cache_clear)


def run_together(work: Callable[[], None], num_threads: int) -> None:
    """Call ``work`` here and in up to ``num_threads - 1`` helpers. Any one call must be able to finish the job."""
    helpers = []
    with contextlib.suppress(RuntimeError):  # No thread can start, as when the interpreter is shutting down.
        for _ in range(num_threads - 1):
            helpers.append(_pool().submit(work))
    try:
        work()
    finally:
        for helper in helpers:
            if not helper.cancel():
                helper.result()
