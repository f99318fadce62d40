"""Callbacks that a config can name: averaging the weights, and writing predictions to a file."""

import json
from pathlib import Path
from typing import Any

from lightning.pytorch import Callback, LightningModule, Trainer
from lightning.pytorch.callbacks import WeightAveraging
from torch import Tensor

from .disk import writing
from .model import OFF


class RecentAverage(WeightAveraging):
    """Keeps an average of the weights in which about the last sixth of the run counts, however long the run is.

    This is the polynomial-decay averaging of Shamir and Zhang (2013), updated at every fourth step. Validation and
    checkpoints get the average.
    """

    def __init__(self) -> None:
        super().__init__(multi_avg_fn=self._update)

    @property
    def state_key(self) -> str:
        return "_RecentAverage"  # Stored checkpoints have this name.

    @staticmethod
    def _update(averages: list[Tensor], currents: list[Tensor], count: Tensor) -> None:
        share = 6 / (6 + int(count))
        for average, current in zip(averages, currents, strict=True):
            average.copy_(average.lerp(current, share) if average.is_floating_point() else current)

    def should_update(self, step_idx: int | None = None, epoch_idx: int | None = None) -> bool:
        return step_idx is not None and step_idx % 4 == 0


class WritePredictions(Callback):
    """Writes what ``predict`` gives: for each row, in the loader's order, a line with a JSON list of label names.

    Args:
        path: The file. Of several processes each writes its own rows, with its rank added to the name.
    """

    def __init__(self, path: str = "predictions.jsonl") -> None:
        self.path = path

    def _file(self, trainer: Trainer) -> Path:
        path = Path(self.path)
        return path.with_stem(f"{path.stem}-{trainer.global_rank}") if trainer.world_size > 1 else path

    def on_predict_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self._file(trainer).write_text("")

    def on_predict_batch_end(
        self, trainer: Trainer, pl_module: Any, outputs: Tensor, batch: Any, batch_idx: int, dataloader_idx: int = 0
    ) -> None:
        labels = pl_module.labels
        with writing(self._file(trainer)), self._file(trainer).open("a", encoding="utf-8") as file:
            for row in outputs.tolist():
                print(json.dumps([labels[tag] for tag in row if tag != OFF], ensure_ascii=False), file=file)
