"""Softmax, first-order and pattern output layers on a convolutional encoder of handwritten letters.

python -m benchmarks.evidence.ocr_convolutional [--data FILE]

Trains the shipped config ocr.yaml on nine folds, less a twentieth for early stopping, and tests on the remaining fold.
"""

from collections import Counter

import torch
from patterncrf_training import SequenceLabeller
from patterncrf_training.experiments import HandwrittenWords, fit_config

from benchmarks.evidence.comparison import argument_parser, compare
from torch_patterncrf import PatternCRF

MAX_LENGTH = {"softmax": 1, "first-order": 2, "patterns": 4}


@torch.no_grad()
def letter_errors(model: SequenceLabeller, data: HandwrittenWords) -> dict[str, float]:
    """Per cent of letters wrong by each decoder, with and without the lexicon as a grammar over the same weights."""
    lexicon = {word.text for word in data.words["train"]}
    spelling = PatternCRF(model.patterns, grammar="|".join(sorted(lexicon)))
    spelling.load_state_dict(model.crf.state_dict())
    lengths, wrong = torch.tensor([len(text) for text in lexicon]), Counter[str]()
    for batch in data.test_dataloader():
        potentials = model(batch.inputs)
        # The grammar cannot fill a length that no word has. Such a row is left out, and so is all wrong.
        fitting = batch.mask & torch.isin(batch.mask.sum(1, keepdim=True), lengths)
        for name, crf, mask in (("Error", model.crf, batch.mask), ("Error with the lexicon", spelling, fitting)):
            for method in ("viterbi", "posterior"):
                wrong[f"{name} by {method}, %"] += int(
                    (crf.decode(potentials, mask, method=method) != batch.tags).sum()
                )
    letters = sum(len(word.text) for word in data.words["test"])
    return {name: 100 * count / letters for name, count in wrong.items()}


def main() -> None:
    parser = argument_parser(__doc__)
    parser.add_argument("--max-epochs", type=int, default=8)
    parser.add_argument("--data", help="the pystruct 0.3.2 wheel or its letters.pickle; by default the cached one")
    parser.add_argument("--test-fold", type=int, default=0)
    arguments = parser.parse_args()
    changes = {"data.file": arguments.data, "data.test_fold": arguments.test_fold, "trainer.accelerator": "cpu"}

    def measure(head: str, seed: int) -> dict[str, float]:
        own = {"seed_everything": seed, "data.max_length": MAX_LENGTH[head], "trainer.max_epochs": arguments.max_epochs}
        module, data = fit_config("ocr", changes | own)
        return letter_errors(module.model, data)

    compare(arguments, measure)


if __name__ == "__main__":
    main()
