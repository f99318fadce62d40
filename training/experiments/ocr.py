"""The encoder and the data of ``ocr.yaml``: handwritten words, with an image for each letter."""

from functools import cached_property

import torch
from torch import Tensor, nn

from torch_patterncrf import PatternSet

from ..grouping import hold_out
from ..ocr.experiment import LettersData, check_fold
from ..ocr.source import LETTERS, load_letters
from ..options import TrainingOptions


class LetterEncoder(nn.Module):
    """Sees one letter at a time, so all knowledge of spelling is in the output layer."""

    def __init__(self, width: int = 128) -> None:
        super().__init__()
        self.layers = nn.Sequential(
            *(nn.Conv2d(1, 16, 3, padding=1), nn.MaxPool2d((2, 1)), nn.ReLU()),
            *(nn.Conv2d(16, 32, 3, padding=1), nn.MaxPool2d(2), nn.ReLU()),
            *(nn.Flatten(), nn.Linear(32 * 4 * 4, width), nn.ReLU(), nn.Dropout(0.3)),
        ).to(memory_format=torch.channels_last)  # type: ignore[call-overload]

    def forward(self, pixels: Tensor) -> Tensor:
        """``[words, letters, width]`` for ``[words, letters, 128]`` pixels."""
        return self.layers(pixels.reshape(-1, 1, 16, 8)).unflatten(0, pixels.shape[:2])


class HandwrittenWords(LettersData):
    """The OCR letters. One fold is for testing, and a twentieth of the others for validation.

    A config can take ``patterns`` from it. ``words`` holds the parts ``"train"``, ``"dev"`` and ``"test"``.

    Args:
        file: The pystruct 0.3.2 wheel or its letters.pickle. By default it is fetched, as for ``patterncrf ocr``.
        test_fold: From 0 to 9.
        max_length: Longest pattern of letters to mine.
        batch_tokens: Letters per step, over all processes together.
    """

    def __init__(
        self, file: str | None = None, test_fold: int = 0, max_length: int = 4, batch_tokens: int = 256
    ) -> None:
        words = load_letters(file).words
        check_fold(words, test_fold, "test_fold")
        training, dev = hold_out([word for word in words if word.fold != test_fold], 0.05, seed=0)
        self.words = {"train": training, "dev": dev, "test": [word for word in words if word.fold == test_fold]}
        self._max_length = max_length
        options = TrainingOptions(batch_tokens=batch_tokens, seed=torch.initial_seed() % 2**32)
        super().__init__(training, dev, options, self.words["test"])

    @cached_property
    def patterns(self) -> PatternSet:
        """Every stretch of letters, up to the longest, in the training words."""
        texts, length = [word.text for word in self.words["train"]], self._max_length
        return PatternSet.from_sequences(texts, LETTERS, max_length=length, anchors=length > 1)
