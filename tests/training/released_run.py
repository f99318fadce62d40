"""The run in fixtures/run_2834b3c, which that release wrote by: python released_run.py FOLDER."""

import sys
from pathlib import Path

import torch
from made_up import QUICK
from patterncrf_training import LabellingModule, SequenceData, SequenceLabeller, TrainingOptions, train

from torch_patterncrf import PatternSet

EXAMPLES = [([0, 1, 2], list("abb")), ([2, 0, 1], list("bab")), ([1, 1, 0], list("aba"))]


def run(folder, epochs):
    torch.manual_seed(0)
    options = TrainingOptions(max_epochs=epochs, min_epoch_steps=6, patience=9, learning_rate=0.05)
    module = LabellingModule(SequenceLabeller(torch.nn.Embedding(3, 2), 2, PatternSet.ngrams("ab", 3)), options)
    data = SequenceData(EXAMPLES, EXAMPLES, ["a", "b"], lambda rows: {"input": torch.tensor(rows)}, options)
    return module, train(module, data, folder, QUICK | {"logger": False})


if __name__ == "__main__":
    module, _ = run(sys.argv[1], epochs=2)
    module.trainer = None
    torch.save(module, Path(sys.argv[1], "module.pickle"))
