"""Compiled kernels on disk. The cache only ever saves time: whatever state it is in, the worst is to compile again.

Numba's own cache trusts what it reads, and processes that compile at once race for its index. Here each kernel is one
file, which holds its own checksum and appears by a rename.

Loading a kernel runs its machine code, so whoever can write to the cache could run code as this user. A file is
therefore loaded only if it and its folder belong to this user or to root, and nobody else can write to them.
"""

from __future__ import annotations

import contextlib
import hashlib
import os
import stat
import sys
import uuid
from collections.abc import Iterator
from pathlib import Path

_PACKAGE = Path(__file__).parents[1]
_CHECKSUM_BYTES = 32
_PLAIN_FILE_ONLY = getattr(os, "O_NOFOLLOW", 0) | getattr(os, "O_NONBLOCK", 0)
"""Flags with which opening a file neither follows a link nor waits for the other end of a pipe."""


def _digest_sources() -> bytes | None:
    """A digest of the code that kernels are compiled from, or ``None`` in an install where that cannot be read."""
    with contextlib.suppress(OSError):
        if __file__.endswith(".py") and _PACKAGE.is_dir():
            return hashlib.sha256(b"".join(path.read_bytes() for path in sorted(_PACKAGE.glob("*/*.py")))).digest()
    return None


_SOURCES = _digest_sources()
"""It is taken at import, so that an edit after that cannot store the old code as the new."""


def _paths(key: object) -> Iterator[Path]:
    """The paths at which the kernel may be, best first.

    Each is in a folder ``kernels`` that only this module makes, so its permissions do not depend on the umask. An
    install without its source files has no paths, since it could not tell a stale kernel from a current one.
    """
    if _SOURCES is None:
        return
    name = hashlib.sha256(_SOURCES + repr((key, sys.version_info[:2])).encode()).hexdigest()[:32] + ".nbk"
    if chosen := os.environ.get("NUMBA_CACHE_DIR"):
        yield Path(chosen, "torch_patterncrf", "kernels", name)
        return
    yield _PACKAGE / "__pycache__" / "kernels" / name
    if (home := Path(os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache"))).is_absolute():
        yield home / "torch_patterncrf" / "kernels" / name


def _is_trusted(path: Path, status: os.stat_result) -> bool:
    """Whether only this user and root can have written to a file or folder."""
    if not hasattr(os, "geteuid"):
        # Windows reports no owner and no permissions here. It keeps other users out of a user's own folder.
        return path.resolve().is_relative_to(os.path.realpath(os.path.expanduser("~")))
    return status.st_uid in (0, os.geteuid()) and not status.st_mode & (stat.S_IWGRP | stat.S_IWOTH)


def _checksum(path: Path, data: bytes) -> bytes:
    return hashlib.sha256(path.name.encode() + data).digest()


def read(key: object) -> bytes | None:
    """What :func:`write` stored for the key, if it is there, whole and to be trusted."""
    for path in _paths(key):
        with (
            contextlib.suppress(OSError),
            open(path, "rb", opener=lambda name, flags: os.open(name, flags | _PLAIN_FILE_ONLY)) as file,
        ):
            # The status is that of the open file, which nobody can swap for another any more.
            status = os.fstat(file.fileno())
            if stat.S_ISREG(status.st_mode) and _is_trusted(path, status) and _is_trusted(path, path.parent.stat()):
                checksum, data = file.read(_CHECKSUM_BYTES), file.read()
                if checksum == _checksum(path, data):
                    return data
    return None


def write(key: object, data: bytes) -> None:
    """Store the data in the first folder that takes it and that :func:`read` would trust, if there is one."""
    for path in _paths(key):
        draft = path.with_suffix(f".{uuid.uuid4().hex}.tmp")
        try:
            path.parent.mkdir(0o755, parents=True, exist_ok=True)
            if _is_trusted(path, path.parent.stat()):
                with open(draft, "xb", opener=lambda name, flags: os.open(name, flags, 0o644)) as file:
                    file.write(_checksum(path, data) + data)
                draft.replace(path)
                return
        except OSError:
            with contextlib.suppress(OSError):
                draft.unlink()
