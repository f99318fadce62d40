"""The handwriting experiment of Cuong, Ye, Lee and Chieu (JMLR 15, 2014): train on one fold, test on the other nine.

A model has a weight for each pair of a pixel and a letter, and one for every letter n-gram of length 1 to order + 1 in
the training fold, without anchors. The objective is the summed negative log-likelihood plus ``0.5 * |w|^2``, which
L-BFGS minimises from zero for at most 100 iterations, in float64. Words are decoded by Viterbi, and accuracy is the
share of letters that are right. On fold 0, an independent dense implementation reaches the same objectives: 1868.3,
907.5 and 451.7 for orders 1, 2 and 5.
"""

import logging
import time
from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from lightning.pytorch import Trainer
from lightning.pytorch.callbacks import TQDMProgressBar
from torch import Tensor, nn
from torch.nn.utils.rnn import pad_sequence

from torch_patterncrf import PatternSet

from ..data import Batch, Example, SequenceData
from ..errors import InputError
from ..loop import interruptible, without_idle_advice
from ..model import SequenceLabeller
from ..module import LabellingModule
from ..options import TrainingOptions
from .source import LETTERS, PIXELS, Word

# Means over the ten folds, read off the paper's Figure 3.
PUBLISHED_ACCURACY = {1: 0.773, 2: 0.899, 3: 0.942, 4: 0.959, 5: 0.966}

_STEPS, _ITERATIONS_PER_STEP = 20, 5

_log = logging.getLogger(__package__)


def examples(words: Sequence[Word]) -> list[Example]:
    """Each word as a pair of its pixels and its letters, which is the form that ``SequenceData`` takes."""
    return [(word.pixels, word.text) for word in words]


def _pad(words: Sequence[Tensor]) -> dict[str, Tensor]:
    return {"pixels": pad_sequence(list(words), batch_first=True)}


class LettersData(SequenceData):
    """The OCR letters as a Lightning data module. The encoder gets ``pixels`` of shape ``[words, letters, 128]``."""

    def __init__(
        self, train: Sequence[Word], dev: Sequence[Word], options: TrainingOptions, test: Sequence[Word] = ()
    ) -> None:
        super().__init__(examples(train), examples(dev), LETTERS, _pad, options, test=examples(test))


class Result(NamedTuple):
    """The outcome of training one order of model on one fold.

    ``patterns`` is their number, ``accuracy`` is the fraction of test letters that are right, and ``objective`` is the
    penalised loss on the training fold at the end.
    """

    order: int
    fold: int
    patterns: int
    accuracy: float
    seconds: float
    objective: float


class _Pixels(nn.Module):
    """An encoder that passes the pixels on unchanged, so that the model is linear in them."""

    def forward(self, pixels: Tensor) -> Tensor:
        return pixels


class _PenalisedLikelihood(LabellingModule):
    """Minimises the summed loss plus ``0.5 * |w|^2`` by L-BFGS, with the whole fold as one batch."""

    def objective(self, batch: Batch) -> Tensor:
        penalty = sum(parameter.square().sum() for parameter in self.parameters()) / 2
        return self.model.loss(batch.inputs, batch.tags) + penalty

    def training_step(self, batch: Batch, batch_idx: int) -> Tensor:
        objective = self.objective(batch)
        self.log("objective", objective, prog_bar=True, batch_size=1)
        return objective

    def configure_optimizers(self) -> Any:
        return torch.optim.LBFGS(
            self.parameters(), max_iter=_ITERATIONS_PER_STEP, max_eval=100, line_search_fn="strong_wolfe"
        )


class _Bar(TQDMProgressBar):
    """A progress bar that shows a title in place of the epoch's number."""

    def __init__(self, title: str) -> None:
        super().__init__()
        self._title = title

    def on_train_epoch_start(self, trainer: Trainer, *args: Any) -> None:
        super().on_train_epoch_start(trainer, *args)
        self.train_progress_bar.set_description(self._title)


def check_fold(words: Sequence[Word], fold: int, option: str = "--folds") -> None:
    """Raise unless the data has this fold, which the ``option`` named, and at least one other."""
    folds = sorted({word.fold for word in words})
    if fold not in folds or len(folds) < 2:
        raise InputError(f"{option} {fold}: expected one of at least two folds, and the data has {folds}")


def run_protocol(words: Sequence[Word], order: int, fold: int, progress: bool = True) -> Result:
    """Train a model of the given order on one fold, and test it on the other folds.

    The model has one weight for each pair of a pixel and a letter, and one for every n-gram of up to ``order + 1``
    letters in the training fold.
    """
    started = time.perf_counter()
    train, test = [word for word in words if word.fold == fold], [word for word in words if word.fold != fold]
    texts = [tuple(word.text) for word in train]
    patterns = PatternSet.from_sequences(texts, LETTERS, max_length=order + 1, anchors=False)
    model = SequenceLabeller(_Pixels(), PIXELS, patterns)
    nn.init.zeros_(model.projection.weight)

    whole_fold = len(train) * max(map(len, texts))
    options = TrainingOptions(batch_tokens=whole_fold, min_epoch_steps=_STEPS)
    module, data = _PenalisedLikelihood(model, options), LettersData(train, test, options)
    trainer = Trainer(
        accelerator="cpu",
        devices=1,
        precision="64-true",  # the line search compares objectives that differ in their last digits
        max_epochs=1,
        num_sanity_val_steps=0,
        logger=False,
        enable_checkpointing=False,
        enable_model_summary=False,
        enable_progress_bar=progress,
        callbacks=[_Bar(f"order {order}, fold {fold}")] if progress else [],
    )
    with without_idle_advice(), interruptible():
        trainer.fit(module, datamodule=data)
    (batch,) = data.loader(examples(train))
    with torch.no_grad():
        objective = module.objective(batch._replace(inputs={"pixels": batch.inputs["pixels"].double()}))
    accuracy = float(trainer.callback_metrics["dev_accuracy"])
    if not progress:
        _log.info("order %d, fold %d: accuracy %.4f", order, fold, accuracy)
    return Result(order, fold, len(patterns), accuracy, time.perf_counter() - started, float(objective))
