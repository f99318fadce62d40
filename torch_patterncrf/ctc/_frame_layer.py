"""A ``TextCRF`` seen as a ``PatternCRF`` whose labels are those of the frames."""

from __future__ import annotations

from typing import Any, NoReturn

from torch import Tensor
from torch.nn.functional import pad

from .._stored import KnowsItsPatterns
from ..layer import PatternCRF


class FrameLayer(PatternCRF):
    """The layer that ``TextCRF.crf`` gives. Its weights and its backend are the reader's."""

    reader: Any

    def __init__(self, reader: Any) -> None:
        KnowsItsPatterns.__init__(self)  # PatternCRF's constructor would build a structure from rules over labels.
        self._structure, self.reader = reader._structure, reader

    @property
    def weight(self) -> Tensor:  # type: ignore[override]
        """A 0 for each label, and then the reader's weights."""
        return pad(self.reader.weight, (self._structure.num_labels, 0))

    @property
    def backend(self) -> str:
        return self.reader.backend

    @backend.setter
    def backend(self, name: str) -> None:
        self.reader.backend = name

    def reset_parameters(self) -> None:
        """Give the reader its first weights again."""
        self.reader.reset_parameters()

    def to_dict(self) -> NoReturn:
        raise TypeError("this layer's rules are over text; call to_dict() of the TextCRF that it belongs to")

    def with_patterns(self, *arguments: Any, **options: Any) -> NoReturn:
        raise TypeError("this layer's rules are over text; make another TextCRF instead")

    def extra_repr(self) -> str:
        return ""

    def __reduce__(self) -> tuple[Any, ...]:
        return getattr, (self.reader, "crf")
