"""The Lightning module for data with a label at each position."""

import warnings
from collections.abc import Mapping, Sequence
from typing import Any

import torch
from torch import Tensor

from .base import CRFModule
from .batches import Inputs, parts, parts_to_predict
from .data import Batch
from .metrics import LabelScores, SegmentScores
from .model import OFF, SequenceLabeller
from .options import TrainingOptions


class LabellingModule(CRFModule):
    """Trains a :class:`SequenceLabeller` on batches ``(inputs, tags)`` or ``(inputs, tags, mask)``.

    ``tags`` is ``[batch, time]``. Without a mask a tag of -100 is padding, and with one it stands for any label. Bool
    sets of labels, ``[batch, time, labels]``, also serve as tags. Logs ``train_loss`` per position, ``dev_accuracy``
    and ``test_accuracy``.

    Args:
        model: The encoder with its patterns and rules.
        options: The module reads only its three learning rates, for the default optimiser.
        scheme: The span scheme of the labels, such as ``BIO``. It adds ``dev_span_f1`` and ``test_span_f1``.
        outside_label: The label of positions in no span and no segment.
        segment_overlap: Adds ``dev_segment_f1`` and ``test_segment_f1``. A run of one label is right if it shares more
            than this part of their union with a true run of that label.
    """

    def __init__(
        self,
        model: SequenceLabeller,
        options: TrainingOptions | Mapping[str, Any] | None = None,
        scheme: str | None = None,
        *,
        outside_label: str = "O",
        segment_overlap: float | None = None,
        **optimization: Any,
    ) -> None:
        super().__init__(**optimization)
        if not hasattr(model, "labels"):
            raise TypeError(f"model must be a SequenceLabeller around your encoder, got {type(model).__name__}")
        self.model = model
        self.options = TrainingOptions(**options) if isinstance(options, Mapping) else options or TrainingOptions()
        self.monitor = "dev_span_f1" if scheme else "dev_accuracy" if segment_overlap is None else "dev_segment_f1"
        if segment_overlap is None:
            self._scores = LabelScores(model.labels, scheme, outside=outside_label)
        else:
            self._scores = SegmentScores(model.labels, scheme, outside_label, segment_overlap)
        arguments = {"options": options, "scheme": scheme, "outside_label": outside_label}
        # Reloading passes these to the constructor, and that of a subclass may not expect them.
        is_own = type(self).__init__ is LabellingModule.__init__
        self._remember(arguments | {"segment_overlap": segment_overlap} if is_own else {})

    def _network(self) -> SequenceLabeller:
        return self.model

    def forward(self, inputs: Inputs, mask: Tensor | None = None) -> Tensor:
        """The best labels, ``[batch, time]``; -100 where masked."""
        return self.model.decode(inputs, mask)

    def training_step(self, batch: Any, batch_idx: int) -> Tensor:
        inputs, tags, mask = _unpack(batch)
        # Given a mask, the loss sums over the labels of unlabelled positions, which takes a second pass. So only a
        # batch that has such positions gets one.
        partial = {"mask": mask} if tags.dim() == 3 or (mask & (tags == OFF)).any() else {}
        weight = batch.weight if isinstance(batch, Batch) else 1 / mask.sum().clamp(min=1)
        return self._logged(self.model.loss(inputs, tags, **partial) * weight)

    def predict_step(self, batch: Any, batch_idx: int = 0, dataloader_idx: int = 0) -> Tensor:
        if isinstance(batch, Batch):
            return self.model.decode(batch.inputs, batch.mask)[: len(batch.gold)]
        inputs, tags, mask = parts_to_predict(batch)
        return self.model.decode(inputs, _kept(tags) if mask is None and tags is not None else mask)

    def _evaluate(self, batch: Any, batch_idx: int, dataloader_idx: int) -> None:
        inputs, tags, mask = _unpack(batch)
        gold = batch.gold if isinstance(batch, Batch) else _names(tags, mask, self.model.labels)
        predicted = self.model.names(self.model.decode(inputs, mask))
        self._score(predicted[: len(gold)], gold, batch_idx, dataloader_idx)


def _kept(tags: Tensor) -> Tensor:
    """The mask of a batch that has none."""
    return tags.any(2) if tags.dim() == 3 else tags != OFF


def _unpack(batch: Any) -> tuple[Inputs, Tensor, Tensor]:
    """The inputs, the tags and the mask. Tags that are indices are -100 wherever they are masked."""
    inputs, tags, mask = parts(batch[:3] if isinstance(batch, Batch) else batch)
    if (tags.dim(), tags.dtype == torch.bool) not in ((2, False), (3, True)) or tags.is_floating_point():
        got = f"{tags.dtype} {list(tags.shape)}"
        raise ValueError(f"tags must be integers [batch, time] or bools [batch, time, labels], got {got}")
    if mask is not None and mask.shape != tags.shape[:2]:
        raise ValueError(f"the mask must be [batch, time] like the tags {list(tags.shape)}, got {list(mask.shape)}")
    if mask is not None and tags.dim() == 2 and torch.equal(mask, tags == OFF) and not mask.all():
        warnings.warn("the mask keeps exactly the tags of -100; it must be true at real positions", stacklevel=1)
    mask = _kept(tags) if mask is None else mask
    return inputs, tags if tags.dim() == 3 else tags.long().masked_fill(~mask, OFF), mask


def _names(tags: Tensor, mask: Tensor, labels: Sequence[str]) -> list[Sequence[str | None]]:
    """The label names at each row's kept positions, with ``None`` where more than one label is allowed."""
    if tags.dim() == 3:
        tags = tags.int().argmax(2).masked_fill(tags.sum(2) != 1, OFF)
    names = {OFF: None, **dict(enumerate(labels))}
    try:
        return [[names[tag] for tag in row[kept].tolist()] for row, kept in zip(tags.cpu(), mask.cpu(), strict=True)]
    except KeyError as error:
        raise ValueError(f"tags must be from 0 to {len(labels) - 1}, or -100; got {error}") from None
