"""Prints the test scores of both modules under several loaders: python score_on_processes.py PROCESSES."""

import json
import sys

import tiny
import torch
from patterncrf_training import LabellingModule, SequenceLabeller, TranscriptionModule
from torch.utils.data import DataLoader

from torch_patterncrf import PatternSet


def scores(processes):
    torch.manual_seed(0)
    patterns = PatternSet.ngrams(tiny.LABELS, 2)
    labelling = LabellingModule(SequenceLabeller(tiny.Encoder(), 4, patterns), scheme="BIO")
    transcription = TranscriptionModule(tiny.Encoder(), 4, patterns, potentials="shared")
    # A repeated row that is alone in its batch, one that is not, none, fewer rows than processes, and whole batches.
    loaders = [tiny.loader(*tiny.rows(count, seed=count), batch_size=2) for count in (5, 7, 8, 1)]
    loaders.append(DataLoader([tiny.rows(3, seed) for seed in range(3)], batch_size=None))
    trainer = tiny.trainer(devices=processes, strategy="ddp" if processes > 1 else "auto")
    return trainer, [trainer.test(module, loaders, verbose=False) for module in (labelling, transcription)]


if __name__ == "__main__":
    trainer, found = scores(int(sys.argv[1]))
    if trainer.is_global_zero:
        print(json.dumps(found))
