"""Compiled kernels on disk. The cache only ever saves time: whatever state it is in, the worst is to compile again.

Numba's own cache trusts what it reads, and processes that compile at once race for its index. Here each kernel is one
file, which holds its own checksum and appears by a rename.
"""

from __future__ import annotations

import contextlib
import hashlib
import os
import sys
import uuid
from collections.abc import Iterator
from functools import cache
from pathlib import Path

_PACKAGE = Path(__file__).parents[1]
_CHECKSUM_BYTES = 32


@cache
def _sources() -> bytes:
    return hashlib.sha256(b"".join(path.read_bytes() for path in sorted(_PACKAGE.glob("*/*.py")))).digest()


def _paths(key: object) -> Iterator[Path]:
    """Where the kernel may be, best first. An install without its sources cannot tell a stale kernel, so has none."""
    if not __file__.endswith(".py") or not _PACKAGE.is_dir():
        return
    name = hashlib.sha256(_sources() + repr((key, sys.version_info[:2])).encode()).hexdigest()[:32] + ".nbk"
    if chosen := os.environ.get("NUMBA_CACHE_DIR"):
        yield Path(chosen, "torch_patterncrf", name)
        return
    yield _PACKAGE / "__pycache__" / name
    if (home := Path(os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache"))).is_absolute():
        yield home / "torch_patterncrf" / name


def _checksum(path: Path, data: bytes) -> bytes:
    return hashlib.sha256(path.name.encode() + data).digest()


def read(key: object) -> bytes | None:
    """What :func:`write` stored, if it is there and whole."""
    for path in _paths(key):
        with contextlib.suppress(OSError):
            content = path.read_bytes()
            if content[:_CHECKSUM_BYTES] == _checksum(path, content[_CHECKSUM_BYTES:]):
                return content[_CHECKSUM_BYTES:]
    return None


def write(key: object, data: bytes) -> None:
    """Store the data in the first place that takes it, if any does."""
    for path in _paths(key):
        draft = path.with_suffix(f".{uuid.uuid4().hex}.tmp")
        try:
            path.parent.mkdir(parents=True, exist_ok=True)
            draft.write_bytes(_checksum(path, data) + data)
            draft.replace(path)
            return
        except OSError:
            with contextlib.suppress(OSError):
                draft.unlink()
