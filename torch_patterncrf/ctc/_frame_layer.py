"""A ``TextCRF`` seen as a ``PatternCRF`` whose labels are those of the frames."""

from __future__ import annotations

from typing import Any

import torch
from torch import Tensor

from .._stored import model_of
from ..layer import PatternCRF


class FrameLayer(PatternCRF):
    """The layer that ``TextCRF.crf`` gives: an ordinary one over the reader's model, which has no state of its own.

    Its weights and its backend are read from the reader at each call, so it stays right while the reader is trained.
    """

    reader: Any

    def __init__(self, reader: Any) -> None:
        super().__init__(model_of(reader), learn_weights=False)  # type: ignore[arg-type]
        self.reader, self.training = reader, reader.training

    @property
    def weight(self) -> Tensor:  # type: ignore[override]
        """A 0 for each label, then the reader's weights, and then the scores of its words."""
        return self.reader._column_weights(torch.float64 if self.reader._needs_float64 else torch.float32)  # noqa: SLF001

    @property
    def backend(self) -> str:
        return self.reader.backend

    @backend.setter
    def backend(self, name: str) -> None:
        if "reader" in self._modules:  # The constructor's own default must not reach the reader.
            self.reader.backend = name

    def reset_parameters(self) -> None:
        """Give the reader its first weights again."""
        self.reader.reset_parameters()

    def extra_repr(self) -> str:
        return ""

    def __reduce__(self) -> tuple[Any, ...]:
        return getattr, (self.reader, "crf")
