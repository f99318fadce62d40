"""The OCR letters as a Lightning data module."""

from collections.abc import Sequence

from torch import Tensor
from torch.nn.utils.rnn import pad_sequence

from ..data import Example, SequenceData
from ..options import TrainingOptions
from .source import LETTERS, Word


def examples(words: Sequence[Word]) -> list[Example]:
    return [(word.pixels, word.text) for word in words]


def _pad(words: Sequence[Tensor]) -> dict[str, Tensor]:
    return {"pixels": pad_sequence(list(words), batch_first=True)}


class LettersData(SequenceData):
    """Gives the encoder ``pixels`` of shape ``[words, letters, 128]``."""

    def __init__(self, train: Sequence[Word], dev: Sequence[Word], options: TrainingOptions) -> None:
        super().__init__(examples(train), examples(dev), LETTERS, _pad, options)
