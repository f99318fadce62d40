"""Checkpoints that survive a kill or a full disk, and runs that resume as if they had not been stopped."""

import io
import logging
import os
import zipfile
from collections.abc import Callable
from pathlib import Path
from typing import Any

import torch
from lightning.pytorch import Callback, LightningModule, Trainer
from lightning.pytorch.callbacks import EarlyStopping
from lightning.pytorch.callbacks.early_stopping import EarlyStoppingReason
from lightning.pytorch.plugins import TorchCheckpointIO

from .disk import check_writable, writing
from .errors import InputError

_log = logging.getLogger(__package__)


def is_local(path: str | Path) -> bool:
    return "://" not in str(path)


def is_whole(path: Path) -> bool:
    """Whether the file is a zip archive, as torch writes them, and matches its own checksums."""
    has_checksums = getattr(torch.serialization, "get_crc32_options", lambda: True)()
    with path.open("rb") as file:
        try:
            archive = zipfile.ZipFile(file)
            has_pickle = any(name.endswith("/data.pkl") for name in archive.namelist())
            return has_pickle and not (has_checksums and archive.testzip())
        except Exception:  # A damaged archive can raise anything.
            return False


def check_whole(path: Path) -> None:
    """Raise if a checkpoint is damaged. The message names the newest whole one in its folder, if there is one."""
    if not is_whole(path):
        others = sorted(path.parent.glob("*.ckpt"), key=lambda other: -other.lstat().st_mtime)
        whole = next((other for other in others if other.is_file() and is_whole(other)), None)
        advice = f"use {whole}, which is whole" if whole else "use another checkpoint, or train again"
        raise InputError(f"{path}: is damaged, or is not a checkpoint; {advice}")


class _LocalCheckpoints(TorchCheckpointIO):
    """Writes a checkpoint beside its place and then renames it, so that the old or the new one is always whole.

    Lightning's own class writes to the temporary folder, from which moving may mean copying over the old file. It also
    takes ``::`` in a path for a chain of URLs, and ``*`` or ``[`` for a wildcard. URLs are still left to it.
    """

    def save_checkpoint(self, checkpoint: dict[str, Any], path: str | Path, storage_options: Any = None) -> None:
        if not is_local(path) or storage_options is not None:
            return super().save_checkpoint(checkpoint, path, storage_options)
        path, content = Path(path).expanduser(), io.BytesIO()
        torch.save(checkpoint, content)  # Not straight to the file: torch would hide why writing failed.
        path.parent.mkdir(parents=True, exist_ok=True)
        partial = path.with_name(f".{path.name}.partial")
        try:
            with writing(path), partial.open("wb") as file:
                file.write(content.getbuffer())
                file.flush()
                os.fsync(file.fileno())
            partial.replace(path)
        finally:
            partial.unlink(missing_ok=True)

    def load_checkpoint(
        self,
        path: str | Path,
        map_location: Callable[..., Any] | None = lambda storage, _: storage,
        weights_only: bool | None = None,
    ) -> dict[str, Any]:
        if not is_local(path):
            return super().load_checkpoint(path, map_location, weights_only)
        path = Path(path).expanduser()
        check_whole(path)
        return torch.load(path, map_location=map_location, weights_only=weights_only)

    def remove_checkpoint(self, path: str | Path) -> None:
        if is_local(path) and (file := Path(path).expanduser()).is_file():
            file.unlink()
        else:
            super().remove_checkpoint(path)


class Safeguards(Callback):
    """Protects a run's checkpoints. The modules of this package and ``patterncrf lightning`` add it by themselves.

    A checkpoint is replaced only by a whole one, a damaged one is refused by name, and a folder that cannot be written
    is found before training. A run that had stopped early does not train on when it is resumed.
    """

    def setup(self, trainer: Trainer, pl_module: LightningModule, stage: str) -> None:
        if type(trainer.strategy.checkpoint_io) is TorchCheckpointIO:  # Any other is the user's or the strategy's.
            trainer.strategy.checkpoint_io = _LocalCheckpoints()

    def on_fit_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        folders = [getattr(callback, "dirpath", None) for callback in trainer.checkpoint_callbacks]
        for folder in folders if trainer.is_global_zero and not getattr(trainer, "fast_dev_run", False) else ():
            if folder and is_local(folder):
                check_writable(Path(folder))
        if trainer.ckpt_path and any(map(_has_stopped, trainer.early_stopping_callbacks)):
            trainer.should_stop = True
            if trainer.is_global_zero:
                _log.info("this run had already stopped early, so it does not train on")


def missing_safeguards(trainer: Trainer) -> list[Callback]:
    """A new :class:`Safeguards` in a list, which is empty if the trainer has one."""
    present: list[Callback] = getattr(trainer, "callbacks", [])
    return [] if any(isinstance(callback, Safeguards) for callback in present) else [Safeguards()]


def _has_stopped(callback: EarlyStopping) -> bool:
    return callback.stopping_reason != EarlyStoppingReason.NOT_STOPPED
