"""Compiling routes ahead of time, for ``python -m torch_patterncrf.precompile``."""

from __future__ import annotations

from collections.abc import Collection, Iterator

from . import routes
from .kernels import (
    count_kernel,
    curvature_kernel,
    decode_kernel,
    gain_kernel,
    lattice_kernel,
    near_kernel,
    prepare_kernel,
    rank_kernel,
    sample_kernel,
    span_kernel,
    stream_kernel,
    sum_kernel,
)
from .machine import Kernel, Route

_KERNELS = {
    "sum": sum_kernel,
    "curvature": curvature_kernel,
    "span": span_kernel,
    "decode": decode_kernel,
    "rank": rank_kernel,
    "sample": sample_kernel,
}
_SUMS = routes.LABEL_SUMS, routes.PATTERN_SUMS
_TASKS = {
    "loss": _SUMS,
    "decode": (routes.DECODE,),
    "sample": (*_SUMS, routes.SAMPLE),
    "topk": (*_SUMS, routes.DECODE, routes.RANK),
    "all": tuple(routes.JOBS),
}
"""The tasks that each of the command's words stands for."""


def needed_kernels(queries: Collection[str], float64: bool) -> list[tuple[Kernel, Route]]:
    """Every kernel and route that the queries can take, for any layer and any shape of potentials in one dtype."""
    tasks, needed = {task for query in queries for task in _TASKS[query]}, []
    # The gradient of many spans is computed in float64, whatever the potentials are.
    double_inputs = (False, True) if "all" in queries else (float64,)
    for double in double_inputs:
        needed += [(lattice_kernel, routes.lattice_route(double))] if {"loss", "all"} & set(queries) else []
        needed += [(gain_kernel, routes.gain_route(double))] if {"decode", "all"} & set(queries) else []
    needed += [(stream_kernel, routes.STREAM_ROUTE)] if {"decode", "all"} & set(queries) else []
    if {"topk", "all"} & set(queries):
        needed += [(prepare_kernel, routes.serial_route(routes.NEAR_ROUTE)), (near_kernel, routes.NEAR_ROUTE)]
    for task, route, _ in sorted(routes.all_routes(double_inputs)):
        if task in tasks:
            needed += [(prepare_kernel, routes.serial_route(route)), (_KERNELS[route.job], route)]
            needed += [(count_kernel, routes.serial_route(route))] if route.has_flows else []
    return list(dict.fromkeys(needed))


def compile_ahead(queries: Collection[str], float64: bool) -> Iterator[tuple[int, int]]:
    """Compile those kernels and keep them on disk. After each, yield how many are done and how many there are."""
    needed = needed_kernels(queries, float64)
    for done, (kernel, route) in enumerate(needed, 1):
        kernel.machine_code(route)
        if not kernel.is_on_disk(route):
            raise OSError("the kernels cannot be kept on disk; set NUMBA_CACHE_DIR to a folder that only you can write")
        yield done, len(needed)
