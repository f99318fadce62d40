"""Compile the kernels ahead of time, so that no later call waits for that, as for a container image.

The kernels fit one kind of processor and one version of Python, Numba and this package. They are kept where a first
call would keep them: under NUMBA_CACHE_DIR if that is set.
"""

from __future__ import annotations

import argparse

from ._backends import CannotCompileError, compile_ahead

__all__: list[str] = []

_QUERIES = "loss", "decode", "sample", "topk", "all"
"""The keys of ``_TASKS`` in ``compiled/precompiled.py``. Importing that would make ``--help`` wait for Numba."""


def _main() -> None:
    parser = argparse.ArgumentParser("python -m torch_patterncrf.precompile", description=__doc__)
    parser.add_argument(
        "--queries",
        nargs="+",
        choices=_QUERIES,
        default=["loss", "decode"],
        help="what will be asked, by default loss and decode; loss also serves log Z and marginals, the two "
        "together serve posterior decoding and a TokenCRF, and all is every kernel in both dtypes",
    )
    parser.add_argument("--float64", action="store_true", help="for float64 potentials, and not for the other dtypes")
    options = parser.parse_args()
    try:
        for done, total in compile_ahead(options.queries, options.float64):
            print(f"{done} of {total} kernels are ready", flush=True)
    except (CannotCompileError, OSError) as error:
        parser.exit(1, f"{error}\n")


if __name__ == "__main__":
    _main()
