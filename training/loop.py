"""One training run on Lightning's Trainer: weight averaging, early stopping, checkpoints and resuming."""

import logging
import signal
import sys
import tempfile
import time
import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NamedTuple

import torch
from lightning.fabric.utilities.exceptions import MisconfigurationException
from lightning.pytorch import Callback, LightningModule, Trainer
from lightning.pytorch.callbacks import Checkpoint, EarlyStopping, ProgressBar, TQDMProgressBar
from lightning.pytorch.loggers import CSVLogger

from .callbacks import RecentAverage
from .checkpoints import Safeguards, is_whole
from .clusters import within_slurm
from .data import SequenceData
from .disk import check_writable, writing
from .errors import InputError
from .module import LabellingModule

LAST_CHECKPOINT = "last.ckpt"
LOGS = "logs"
_BEST_CHECKPOINT = "best.ckpt"
_IDLE_ADVICE = (
    "not have many workers",
    "exists and is not empty",
    "than the logging interval",
    "LeafSpec",
    r'add the following callbacks: \["ModelCheckpoint[^"]*", "ModelCheckpoint[^"]*"\]',
)

_log = logging.getLogger(__package__)


@contextmanager
def without_idle_advice() -> Iterator[None]:
    """Hide those of Lightning's warnings that the user need not act on.

    For example, data in memory needs no loader workers, and a run resumes without the ``ModelCheckpoint`` callbacks
    whose state is in checkpoints of format 1.
    """
    with warnings.catch_warnings():
        for text in _IDLE_ADVICE:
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


class _BestAndLast(Checkpoint):
    """Saves a checkpoint after each epoch, and keeps that of the best dev score. A run can resume from either.

    Lightning's ``ModelCheckpoint`` would take ``::`` in the folder's name for a chain of URLs. The public attributes
    are those of that class, for users' callbacks to read.
    """

    best_model_path = last_model_path = ""
    best_model_score: torch.Tensor | None = None

    def __init__(self, folder: Path, history: _History, monitor: str) -> None:
        self.dirpath, self._history, self.monitor = str(folder), history, monitor

    def on_train_epoch_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        if getattr(trainer, "fast_dev_run", False):
            return
        best = _best(self._history.epochs, self.monitor)
        self.last_model_path = str(Path(self.dirpath, LAST_CHECKPOINT))
        if best is not None:
            self.best_model_path = str(Path(self.dirpath, _BEST_CHECKPOINT))
            self.best_model_score = torch.tensor(best[self.monitor])
        # The best goes first: after a kill between the two, the epoch is repeated and saves both again.
        if trainer.strategy.broadcast(best is self._history.epochs[-1]):
            trainer.save_checkpoint(self.best_model_path, weights_only=False)
        trainer.save_checkpoint(self.last_model_path, weights_only=False)


def _best(epochs: list[dict[str, float]], monitor: str) -> dict[str, float] | None:
    """The first of the epochs with the best dev score, or ``None`` if none was scored."""
    return max((epoch for epoch in epochs if monitor in epoch), key=lambda epoch: epoch[monitor], default=None)


def _stored_epochs(checkpoint: Path) -> list[dict[str, float]]:
    stored = torch.load(checkpoint, map_location="cpu", weights_only=True, mmap=True)
    return list(stored["callbacks"][_History.__qualname__]["epochs"])


def _to_resume(folder: Path, monitor: str) -> Path | None:
    """The checkpoint to resume from, if any. Raises if damage has destroyed what the run cannot do without."""
    last, best = folder / LAST_CHECKPOINT, folder / _BEST_CHECKPOINT
    if not last.exists():
        return None
    has_last, has_best = is_whole(last), best.exists() and is_whole(best)
    if has_best:
        return last if has_last else best
    if has_last and (chosen := _best(epochs := _stored_epochs(last), monitor)) is None:
        return last
    if has_last and chosen is epochs[-1]:
        raise InputError(f"{best}: is damaged or missing; copy {last}, which has the same epoch, in its place")
    lost = f"{best}: is damaged or missing" if has_last else f"{last}: is damaged, and {best.name} is not whole either"
    raise InputError(f"{lost}; delete {folder} to start again")


@contextmanager
def _plain_name(folder: Path) -> Iterator[Path]:
    """A path to the folder that Lightning's loggers do not misread: itself or, if it has ``::``, a link to it."""
    if "::" not in str(folder):
        yield folder
        return
    with tempfile.TemporaryDirectory() as scratch:
        (link := Path(scratch, "run")).symlink_to(folder, target_is_directory=True)
        yield link


def _trainer(module: LabellingModule, root: Path, own: list[Callback], overrides: Mapping[str, Any]) -> Trainer:
    """A ``Trainer`` with the run's ``own`` callbacks and the user's ``overrides``, which logs under ``root``."""
    settings: dict[str, Any] = {
        "devices": 1,
        "logger": CSVLogger(root, name=LOGS),
        "default_root_dir": root,
        "enable_progress_bar": sys.stderr.isatty(),
        "enable_model_summary": False,
        "num_sanity_val_steps": 0,
        **overrides,
    }
    extra = settings.pop("callbacks", None) or []
    callbacks = [*own, *(extra if isinstance(extra, list) else [extra])]
    if settings["enable_progress_bar"] and not any(isinstance(callback, ProgressBar) for callback in callbacks):
        callbacks.append(TQDMProgressBar())
    settings |= {"callbacks": callbacks, "max_epochs": module.options.max_epochs, "use_distributed_sampler": False}
    with within_slurm(settings) as plugins:
        settings["plugins"] = plugins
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
    check_writable(folder)
    folder.mkdir(parents=True, exist_ok=True)
    last, best, resumed = folder / LAST_CHECKPOINT, folder / _BEST_CHECKPOINT, _to_resume(folder, module.monitor)
    history = _History(module.options.seed)
    stopping = EarlyStopping(module.monitor, mode="max", patience=module.options.patience, strict=False)
    callbacks = [Safeguards(), RecentAverage(), history, stopping, _BestAndLast(folder, history, module.monitor)]
    with _plain_name(folder) as root:
        runner = _trainer(module, root, callbacks, trainer or {})
        # Convert the precision now: Lightning would do so only after the averaging callback has copied the module.
        runner.precision_plugin.convert_module(module)
        if resumed and runner.is_global_zero:
            _log.info("resuming from %s%s", resumed, f", because {last.name} is damaged" * (resumed == best))
        with without_idle_advice(), interruptible(), writing(folder / LOGS):
            runner.fit(module, datamodule=data, ckpt_path=resumed, weights_only=True)
    if not runner.is_global_zero:
        return Run(history.epochs, {}, False)
    if not (best.exists() and last.exists()):
        raise InputError("the run ended before any epoch was scored on the dev data; check the trainer options")
    # Read the history from a checkpoint: with ddp_spawn, the callback that recorded it was a copy in another process.
    # The last one is still damaged only if the run had nothing left to do after the best.
    epochs = _stored_epochs(last if resumed != best or is_whole(last) else best)
    module.load_state_dict(torch.load(best, map_location="cpu", weights_only=True)["state_dict"])
    module.eval()
    return Run(epochs, _best(epochs, module.monitor) or {}, True)
