"""What the two Lightning modules share: logging scores, the optimiser, and checkpoints of plain data."""

import inspect
from collections import defaultdict
from collections.abc import Mapping, Sequence
from contextlib import suppress
from functools import cached_property
from pathlib import Path
from types import MappingProxyType
from typing import Any, Literal

import torch
from lightning.pytorch import Callback, LightningModule
from lightning.pytorch.cli import LRSchedulerCallable, OptimizerCallable
from lightning.pytorch.utilities import CombinedLoader
from torch import Tensor, nn
from torchmetrics import Metric

from .batches import own_rows
from .checkpoints import check_whole, missing_safeguards
from .errors import InputError
from .optimizers import adam
from .options import TrainingOptions
from .plain import plain

CHECKPOINT_FORMAT = 2  # A checkpoint of format 1 has no entry "patterncrf", and no hyperparameters.
_class_method: Any = type(vars(LightningModule)["load_from_checkpoint"])  # Lightning's refuses to run on an instance.


class CRFModule(LightningModule):
    """The base of ``LabellingModule`` and ``TranscriptionModule``, which both take its keywords.

    Args:
        optimizer: Makes an optimiser from the parameters. The default is Adam, with the rates of ``TrainingOptions``.
        pattern_group: Settings of that ``optimizer`` for the layer's own weights, such as ``{"lr": 0.1}``.
        scheduler: Makes a learning-rate scheduler from the optimiser.
        scheduler_interval: How often the scheduler steps. A one-cycle schedule does so at every step in any case.
    """

    monitor: str
    options = TrainingOptions()
    _scores: Metric
    # A module that was pickled before it had these attributes gets the values from here.
    _optimizer: Any = None
    _scheduler: Any = None
    _config: Mapping[str, Any] = MappingProxyType({})

    def __init__(
        self,
        *,
        optimizer: OptimizerCallable | None = None,
        pattern_group: dict[str, Any] | None = None,
        scheduler: LRSchedulerCallable | None = None,
        scheduler_interval: Literal["epoch", "step"] = "epoch",
    ) -> None:
        super().__init__()
        if not all(given is None or callable(given) for given in (optimizer, scheduler)):
            raise TypeError("optimizer and scheduler must make one, as functools.partial(torch.optim.SGD, lr=0.1) does")
        if pattern_group and optimizer is None:
            raise ValueError("pattern_group changes the settings of a given optimizer, so give one too")
        self._optimizer, self._pattern_group = optimizer, pattern_group or {}
        self._scheduler, self._scheduler_interval = scheduler, scheduler_interval

    def _network(self) -> Any:
        """The module that has the ``encoder`` and the ``crf``."""
        return self

    @cached_property
    def labels(self) -> tuple[Any, ...]:
        """The names of the labels or tokens, by their indices."""
        return tuple(self._network().crf.patterns.labels)

    def _logged(self, loss: Tensor) -> Tensor:
        """Log a training step's loss, and return it."""
        self.log("train_loss", loss, on_step=False, on_epoch=True, prog_bar=True, batch_size=1, sync_dist=True)
        return loss

    def validation_step(self, batch: Any, batch_idx: int, dataloader_idx: int = 0) -> None:
        self._evaluate(batch, batch_idx, dataloader_idx)

    def test_step(self, batch: Any, batch_idx: int, dataloader_idx: int = 0) -> None:
        self._evaluate(batch, batch_idx, dataloader_idx)

    def _evaluate(self, batch: Any, batch_idx: int, dataloader_idx: int) -> None:
        """Decode a batch, and give the results and the truth to :meth:`_score`."""
        raise NotImplementedError

    def _score(self, predicted: Sequence[Any], gold: Sequence[Any], batch_idx: int, dataloader_idx: int) -> None:
        """Add a batch to the scores of its loader."""
        rows = own_rows(self._loaders()[dataloader_idx], batch_idx) if _is_distributed() else slice(None)
        self._running[dataloader_idx].update(predicted[rows], gold[rows])

    @cached_property
    def _running(self) -> dict[int, Metric]:
        return defaultdict(self._scores.clone)

    def _loaders(self) -> list[Any]:
        loaders = self.trainer.test_dataloaders if self.trainer.testing else self.trainer.val_dataloaders
        return CombinedLoader(loaders, "sequential").flattened

    def _log_scores(self, stage: str) -> None:
        count = len(self._loaders())
        for index in range(count):
            suffix = f"/dataloader_idx_{index}" if count > 1 else ""
            for name, value in self._running[index].compute().items():
                name = f"{stage}_{name}{suffix}"
                self.log(name, float(value), prog_bar=name == self.monitor, sync_dist=True, add_dataloader_idx=False)
        self._running.clear()

    def on_validation_start(self) -> None:
        self._running.clear()  # An interrupted pass may have left counts.
        if not all(parameter.isfinite().all() for parameter in self.parameters()):
            raise InputError("training diverged: the weights are no longer finite; lower the learning rates")

    def on_test_start(self) -> None:
        self._running.clear()

    def on_validation_epoch_end(self) -> None:
        self._log_scores("dev")

    def on_test_epoch_end(self) -> None:
        self._log_scores("test")

    def configure_optimizers(self) -> Any:
        optimizer = self._new_optimizer()
        if self._scheduler is None:
            return optimizer
        optimizer.defaults["run_steps"] = self.trainer.estimated_stepping_batches  # For OneCycle.
        scheduler = self._scheduler(optimizer)
        mode = "max" if self._scores.higher_is_better else "min"
        if isinstance(scheduler, torch.optim.lr_scheduler.ReduceLROnPlateau) and scheduler.mode != mode:
            raise InputError(f"ReduceLROnPlateau watches {self.monitor}, so it needs mode={mode!r}")
        is_cycle = isinstance(scheduler, torch.optim.lr_scheduler.OneCycleLR)
        interval = "step" if is_cycle else self._scheduler_interval
        schedule = {"scheduler": scheduler, "interval": interval, "monitor": self.monitor}
        return {"optimizer": optimizer, "lr_scheduler": schedule}

    def _new_optimizer(self) -> torch.optim.Optimizer:
        network = self._network()
        if self._optimizer is None:
            # Under mixed precision Lightning cannot clip the gradients of a fused optimiser.
            fused = self.device.type in ("cpu", "cuda") and not self.trainer.gradient_clip_val
            return adam(self, network.encoder, network.crf, self.options, fused)
        if not self._pattern_group:
            return self._optimizer(self.parameters())
        weights: set[nn.Parameter] = set(network.crf.parameters())
        if not weights:
            raise ValueError("pattern_group has nothing to apply to: this layer has no weights of its own")
        rest = [parameter for parameter in self.parameters() if parameter not in weights]
        return self._optimizer([{"params": rest}, {"params": list(network.crf.parameters()), **self._pattern_group}])

    def configure_callbacks(self) -> list[Callback]:
        return missing_safeguards(self.trainer)

    def _remember(self, arguments: Mapping[str, Any]) -> None:
        """Save the hyperparameters as plain data: a config's if one made this module, or else these ``arguments``."""
        # Lightning would copy every argument of each constructor, models too. From the outermost frame it sees none.
        outermost = inspect.stack(0)[-1].frame
        self.save_hyperparameters(frame=outermost)
        kept = {}
        for name, value in (self.hparams or arguments).items():
            with suppress(TypeError):
                kept[name] = plain(value)
        self.hparams.clear()
        self.save_hyperparameters(kept, frame=outermost)
        if "_instantiator" in kept:
            self._config = kept

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        network, key = self._network(), self.CHECKPOINT_HYPER_PARAMS_KEY
        if self._config:  # A subclass that ignores "model" in its own hyperparameters has taken it out.
            checkpoint[key] = {**self._config, **checkpoint.get(key, {})}
        checkpoint["patterncrf"] = {"format": CHECKPOINT_FORMAT, "layer": network.crf.to_dict()}
        with suppress(AttributeError, TypeError):
            checkpoint["patterncrf"]["vocabularies"] = plain(network.encoder.vocabularies)

    @_class_method
    def load_from_checkpoint(cls: Any, checkpoint_path: Any, *args: Any, **kwargs: Any) -> Any:
        """As Lightning's, but a damaged file is refused by name."""
        if isinstance(checkpoint_path, str | Path) and Path(checkpoint_path).is_file():
            check_whole(Path(checkpoint_path))
        return super().load_from_checkpoint(checkpoint_path, *args, **kwargs)

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        if (found := checkpoint.get("patterncrf", {"format": 1})["format"]) > CHECKPOINT_FORMAT:
            raise InputError(
                f"the checkpoint has format {found}, and this version reads formats 1 to {CHECKPOINT_FORMAT}; "
                "upgrade torch-patterncrf"
            )
        # Keep a config, so that the checkpoints of further training also reload by themselves.
        if "_instantiator" in (stored := checkpoint.get(self.CHECKPOINT_HYPER_PARAMS_KEY, {})):
            with suppress(TypeError):
                self.hparams.update(plain(stored))


def _is_distributed() -> bool:
    return torch.distributed.is_available() and torch.distributed.is_initialized()
