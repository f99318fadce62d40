"""Writing to a disk that may be full or closed: finding out early, and saying which file failed."""

import errno
import os
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from .errors import InputError

_NO_ROOM = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)


@contextmanager
def writing(path: str | Path) -> Iterator[None]:
    """Put ``path`` into the error of a full disk. The system names a file only if opening it fails, not writing."""
    try:
        yield
    except OSError as error:
        if error.errno in _NO_ROOM and not error.filename:
            error.filename = str(path)
        raise
    except Exception as error:
        # Libraries that are written in Rust, such as tokenizers, give only the text of the error.
        for number in _NO_ROOM:
            if f"(os error {number})" in str(error):
                raise OSError(number, os.strerror(number), str(path)) from error
        raise


def check_writable(folder: Path) -> None:
    """Raise unless a file can be written in the folder or, if that does not exist yet, in the nearest one above it."""
    nearest = next(path for path in (folder, *folder.absolute().parents) if path.exists())
    try:
        with tempfile.TemporaryFile(dir=nearest, buffering=0) as file:
            file.write(b"\0")
    except OSError as error:
        raise InputError(f"{folder}: cannot be written ({error.strerror}); choose another folder") from None
