"""Replacing a folder's files so that a whole set of them, the old or the new, can be found at every moment.

No portable call swaps two folders. So the new files first arrive inside the old folder, as ``incoming``, by one
rename, and are the ones to read for as long as that exists. Copies then take the place of the old files.
"""

import os
import shutil
import uuid
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path

INCOMING = "incoming"


@contextmanager
def _scratch(folder: Path) -> Iterator[Path]:
    """Yield an unused path beside the folder, so on the same disk, and afterwards delete whatever is there."""
    path = folder.with_name(f".{folder.name}.new-{uuid.uuid4().hex[:8]}")
    try:
        yield path
    finally:
        shutil.rmtree(path, ignore_errors=True)


def _flush(folder: Path) -> None:
    """Force every file under the folder to disk, so that a crash after the rename cannot leave one incomplete."""
    for path in filter(Path.is_file, folder.rglob("*")):
        with path.open("r+b") as file:
            os.fsync(file.fileno())


def _settle(folder: Path) -> None:
    """Finish a replacement, if one has begun: copy the files of ``incoming`` over the old ones, then remove it."""
    incoming = folder / INCOMING
    if not incoming.is_dir():
        return
    with _scratch(folder) as copy, _scratch(folder) as spent:
        shutil.copytree(incoming, copy)
        _flush(copy)
        for old in list(folder.iterdir()):
            if old.is_dir() and not old.is_symlink():
                if old != incoming:
                    shutil.rmtree(old)
            elif not (copy / old.name).is_file():
                old.unlink()
        for new in list(copy.iterdir()):
            new.replace(folder / new.name)
        incoming.rename(spent)


def replace_contents(folder: Path, write: Callable[[Path], None]) -> None:
    """Make ``folder`` hold what ``write`` puts into the empty folder that it is given, and nothing else."""
    with _scratch(folder) as staged:
        staged.mkdir(parents=True)
        write(staged)
        _flush(staged)
        if folder.exists() and any(folder.iterdir()):
            _settle(folder)
            staged.rename(folder / INCOMING)
        else:
            if folder.exists():
                folder.rmdir()
            staged.rename(folder)
    _settle(folder)
