"""One training run on Lightning's Trainer: weight averaging, early stopping, checkpoints and resuming."""

import logging
import signal
import sys
import time
import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NamedTuple

import torch
from lightning.fabric.utilities.exceptions import MisconfigurationException
from lightning.pytorch import Callback, LightningModule, Trainer
from lightning.pytorch.callbacks import EarlyStopping, ModelCheckpoint, ProgressBar, TQDMProgressBar, WeightAveraging
from lightning.pytorch.loggers import CSVLogger
from torch import Tensor

from .data import SequenceData
from .errors import InputError
from .module import LabellingModule

LAST_CHECKPOINT = "last.ckpt"
LOGS = "logs"

_log = logging.getLogger(__package__)


@contextmanager
def without_idle_advice() -> Iterator[None]:
    """Hide those of Lightning's warnings that the user need not act on.

    For example, data in memory needs no loader workers, and the checkpoint folder of a resumed run is never empty.
    """
    with warnings.catch_warnings():
        for text in ("not have many workers", "exists and is not empty", "than the logging interval", "LeafSpec"):
            warnings.filterwarnings("ignore", f".*{text}")
        yield


@contextmanager
def interruptible() -> Iterator[None]:
    """Let Ctrl-C reach the caller as ``KeyboardInterrupt``.

    Lightning turns Ctrl-C into exit status 1, and leaves the process ignoring the next one. This undoes both.
    """
    handler = signal.getsignal(signal.SIGINT)
    try:
        yield
    except SystemExit as exit:
        if not isinstance(exit.__context__, KeyboardInterrupt):
            raise
        signal.signal(signal.SIGINT, handler)
        raise KeyboardInterrupt from None


class Run(NamedTuple):
    """The record of a training run.

    ``epochs`` holds each epoch's logged values, with the ``cpu_seconds`` that it trained for, not counting validation.
    ``best`` is the entry with the best dev score; it is empty unless ``is_main_process``.
    """

    epochs: list[dict[str, float]]
    best: dict[str, float]
    is_main_process: bool


class _RecentAverage(WeightAveraging):
    """Keeps an average of the weights in which about the last sixth of the run counts, however long the run is.

    This is the polynomial-decay averaging of Shamir and Zhang (2013), updated at every fourth step.
    """

    def __init__(self) -> None:
        super().__init__(multi_avg_fn=self._update)

    @staticmethod
    def _update(averages: list[Tensor], currents: list[Tensor], count: Tensor) -> None:
        share = 6 / (6 + int(count))
        for average, current in zip(averages, currents, strict=True):
            average.copy_(average.lerp(current, share) if average.is_floating_point() else current)

    def should_update(self, step_idx: int | None = None, epoch_idx: int | None = None) -> bool:
        return step_idx is not None and step_idx % 4 == 0


class _History(Callback):
    """Records each epoch's scores, and seeds each epoch so that a resumed run repeats an uninterrupted one."""

    def __init__(self, seed: int) -> None:
        self.epochs: list[dict[str, float]] = []
        self._seed = seed
        self._started = self._stepped = 0.0

    def on_train_epoch_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        torch.manual_seed(hash((self._seed, trainer.current_epoch, trainer.global_rank)) % 2**32)
        self._started = time.process_time()

    def on_train_batch_end(self, *args: Any) -> None:
        self._stepped = time.process_time()

    def on_train_epoch_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        values = {name: float(value) for name, value in trainer.callback_metrics.items()}
        self.epochs.append(values | {"epoch": trainer.current_epoch + 1, "cpu_seconds": self._stepped - self._started})
        if trainer.is_global_zero and trainer.progress_bar_callback is None:
            shown = [name for name in ("train_loss", "dev_accuracy", "dev_span_f1") if name in values]
            _log.info("epoch %d: %s", trainer.current_epoch + 1, ", ".join(f"{n} {values[n]:.4f}" for n in shown))

    def state_dict(self) -> dict[str, Any]:
        return {"epochs": self.epochs}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        self.epochs = state_dict["epochs"]


def _trainer(module: LabellingModule, folder: Path, history: _History, overrides: Mapping[str, Any]) -> Trainer:
    """A ``Trainer`` with the callbacks for averaging, early stopping and checkpoints, and the user's ``overrides``."""
    settings: dict[str, Any] = {
        "devices": 1,
        "logger": CSVLogger(folder, name=LOGS),
        "default_root_dir": folder,
        "enable_progress_bar": sys.stderr.isatty(),
        "enable_model_summary": False,
        "num_sanity_val_steps": 0,
        **overrides,
    }
    extra = settings.pop("callbacks", None) or []
    extra = extra if isinstance(extra, list) else [extra]
    saving: dict[str, Any] = {"dirpath": folder, "enable_version_counter": False, "save_on_train_epoch_end": True}
    callbacks = [
        _RecentAverage(),
        history,
        EarlyStopping(module.monitor, mode="max", patience=module.options.patience, strict=False),
        # Not save_weights_only: that skips the callback that puts the averaged weights into the checkpoint.
        ModelCheckpoint(filename="best", monitor=module.monitor, mode="max", **saving),
        ModelCheckpoint(filename=Path(LAST_CHECKPOINT).stem, **saving),
        *extra,
    ]
    if settings["enable_progress_bar"] and not any(isinstance(callback, ProgressBar) for callback in extra):
        callbacks.append(TQDMProgressBar())
    settings |= {"callbacks": callbacks, "max_epochs": module.options.max_epochs, "use_distributed_sampler": False}
    try:
        return Trainer(**settings)
    except (ValueError, MisconfigurationException) as error:
        raise InputError(f"trainer options: {error}") from None


def train(
    module: LabellingModule, data: SequenceData, folder: str | Path, trainer: Mapping[str, Any] | None = None
) -> Run:
    """Train until the dev score stops rising, and leave the best weights in the main process's ``module``.

    Args:
        folder: For checkpoints and logs. If it holds a checkpoint, the run resumes from there.
        trainer: Arguments for Lightning's ``Trainer``. Callbacks are added to those of the run.
    """
    folder = Path(folder).resolve()
    history = _History(module.options.seed)
    runner = _trainer(module, folder, history, trainer or {})
    # Convert the precision now: Lightning would do so only after the averaging callback has copied the module.
    runner.precision_plugin.convert_module(module)
    last, best = folder / LAST_CHECKPOINT, folder / "best.ckpt"
    if last.exists() and runner.is_global_zero:
        _log.info("resuming from %s", last)
    with without_idle_advice(), interruptible():
        runner.fit(module, datamodule=data, ckpt_path=last if last.exists() else None, weights_only=True)
    if not runner.is_global_zero:
        return Run(history.epochs, {}, False)
    if not (best.exists() and last.exists()):
        raise InputError("the run ended before any epoch was scored on the dev data; check the trainer options")
    # Read the history from the checkpoint: with ddp_spawn, the callback that recorded it was a copy in another process.
    history.load_state_dict(torch.load(last, map_location="cpu", weights_only=True)["callbacks"][history.state_key])
    scored = [epoch for epoch in history.epochs if module.monitor in epoch]
    module.load_state_dict(torch.load(best, map_location="cpu", weights_only=True)["state_dict"])
    module.eval()
    return Run(history.epochs, max(scored, key=lambda epoch: epoch[module.monitor]), True)
