"""The Lightning module: loss, metrics and optimiser of a sequence labeller."""

from typing import Any

import torch
from lightning.pytorch import LightningModule
from torch import Tensor

from .data import Batch
from .errors import InputError
from .metrics import LabelScores
from .model import OFF, SequenceLabeller
from .options import TrainingOptions


class LabellingModule(LightningModule):
    """Trains a :class:`SequenceLabeller` on the batches of :class:`SequenceData`.

    Logs ``train_loss``, ``dev_accuracy`` and, given a span ``scheme``, ``dev_span_f1``. Tokens with the
    ``outside_label`` are in no span. The parameters of ``model.encoder.pretrained``, if there is one, take the
    pretrained learning rate.
    """

    def __init__(
        self, model: SequenceLabeller, options: TrainingOptions, scheme: str | None = None, *, outside_label: str = "O"
    ) -> None:
        super().__init__()
        self.model = model
        self.options = options
        self.monitor = "dev_span_f1" if scheme else "dev_accuracy"
        self._scores = LabelScores(model.labels, scheme, outside=outside_label)

    def training_step(self, batch: Batch, batch_idx: int) -> Tensor:
        # Given a mask, the loss sums over the labels of unlabelled tokens, which takes a second pass. So only a batch
        # that has such tokens gets one.
        partial = {"mask": batch.mask} if (batch.mask & (batch.tags == OFF)).any() else {}
        loss = self.model.loss(batch.inputs, batch.tags, **partial) * batch.weight
        self.log("train_loss", loss, on_step=False, on_epoch=True, prog_bar=True, batch_size=1, sync_dist=True)
        return loss

    def on_validation_start(self) -> None:
        if not all(parameter.isfinite().all() for parameter in self.parameters()):
            raise InputError("training diverged: the weights are no longer finite; lower the learning rates")

    def validation_step(self, batch: Batch, batch_idx: int) -> None:
        predicted = self.model.names(self.model.decode(batch.inputs, batch.mask))
        self._scores.update(predicted[: len(batch.gold)], batch.gold)

    def on_validation_epoch_end(self) -> None:
        for name, value in self._scores.compute().items():
            self.log(f"dev_{name}", float(value), prog_bar=f"dev_{name}" == self.monitor, sync_dist=True)
        self._scores.reset()

    def configure_optimizers(self) -> Any:
        options = self.options
        rates = dict.fromkeys(self.parameters(), options.learning_rate)
        rates.update(dict.fromkeys(self.model.crf.parameters(), options.pattern_learning_rate))
        if isinstance(pretrained := getattr(self.model.encoder, "pretrained", None), torch.nn.Module):
            rates.update(dict.fromkeys(pretrained.parameters(), options.pretrained_learning_rate))
        groups = [
            {"params": [parameter for parameter in rates if rates[parameter] == rate], "lr": rate}
            for rate in dict.fromkeys(rates.values())
        ]
        # Under mixed precision Lightning cannot clip the gradients of a fused optimiser.
        fused = self.device.type in ("cpu", "cuda") and not self.trainer.gradient_clip_val
        return torch.optim.Adam(groups, betas=(0.9, 0.99), fused=fused)
