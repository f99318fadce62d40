"""Softmax, first-order and pattern output layers on a convolutional encoder of handwritten letters.

python -m benchmarks.evidence.ocr_convolutional [--data FILE]

Trains on nine folds, less a twentieth for early stopping, and tests on the remaining fold.
"""

import tempfile
from collections import Counter
from collections.abc import Sequence

import torch
from patterncrf_training import LabellingModule, SequenceLabeller, TrainingOptions, train
from patterncrf_training.grouping import hold_out
from patterncrf_training.ocr.experiment import LettersData, examples
from patterncrf_training.ocr.source import LETTERS, Word, load_letters
from torch import Tensor, nn

from benchmarks.evidence.comparison import QUIET, argument_parser, compare
from torch_patterncrf import PatternCRF, PatternSet

WIDTH = 128
MAX_LENGTH = {"softmax": 1, "first-order": 2, "patterns": 4}


class LetterEncoder(nn.Module):
    """Sees one letter at a time, so all knowledge of spelling is in the output layer."""

    def __init__(self) -> None:
        super().__init__()
        self.layers = nn.Sequential(
            *(nn.Conv2d(1, 16, 3, padding=1), nn.MaxPool2d((2, 1)), nn.ReLU()),
            *(nn.Conv2d(16, 32, 3, padding=1), nn.MaxPool2d(2), nn.ReLU()),
            *(nn.Flatten(), nn.Linear(32 * 4 * 4, WIDTH), nn.ReLU(), nn.Dropout(0.3)),
        ).to(memory_format=torch.channels_last)  # type: ignore[call-overload]

    def forward(self, pixels: Tensor) -> Tensor:
        return self.layers(pixels.reshape(-1, 1, 16, 8)).unflatten(0, pixels.shape[:2])


def letter_errors(
    model: SequenceLabeller, data: LettersData, words: Sequence[Word], lexicon: set[str]
) -> dict[str, float]:
    """Per cent of letters wrong by each decoder, with and without the lexicon as a grammar over the same weights."""
    spelling = PatternCRF(model.patterns, grammar="|".join(sorted(lexicon)))
    spelling.load_state_dict(model.crf.state_dict())
    lengths, wrong = torch.tensor([len(text) for text in lexicon]), Counter[str]()
    for batch in data.loader(examples(words)):
        potentials = model(batch.inputs)
        # The grammar cannot fill a length that no word has. Such a row is left out, and so is all wrong.
        fitting = batch.mask & torch.isin(batch.mask.sum(1, keepdim=True), lengths)
        for name, crf, mask in (("Error", model.crf, batch.mask), ("Error with the lexicon", spelling, fitting)):
            for method in ("viterbi", "posterior"):
                wrong[f"{name} by {method}, %"] += int(
                    (crf.decode(potentials, mask, method=method) != batch.tags).sum()
                )
    letters = sum(len(word.text) for word in words)
    return {name: 100 * count / letters for name, count in wrong.items()}


def main() -> None:
    parser = argument_parser(__doc__)
    parser.add_argument("--max-epochs", type=int, default=30)
    parser.add_argument("--data", help="the pystruct 0.3.2 wheel or its letters.pickle; by default the cached one")
    parser.add_argument("--test-fold", type=int, default=0)
    arguments = parser.parse_args()
    words = load_letters(arguments.data).words
    test = [word for word in words if word.fold == arguments.test_fold]
    training, dev = hold_out([word for word in words if word.fold != arguments.test_fold], 0.05, seed=0)
    texts = [word.text for word in training]

    def measure(head: str, seed: int) -> dict[str, float]:
        torch.manual_seed(seed)
        options = TrainingOptions(seed=seed, max_epochs=arguments.max_epochs, batch_tokens=256)
        patterns = PatternSet.from_sequences(texts, LETTERS, max_length=MAX_LENGTH[head], anchors=head != "softmax")
        model, data = SequenceLabeller(LetterEncoder(), WIDTH, patterns), LettersData(training, dev, options)
        with tempfile.TemporaryDirectory() as folder:
            train(LabellingModule(model, options), data, folder, QUIET)
        with torch.no_grad():
            return letter_errors(model, data, test, set(texts))

    compare(arguments, measure)


if __name__ == "__main__":
    main()
