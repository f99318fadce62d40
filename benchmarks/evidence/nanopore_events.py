"""Output layers on nanopore reads whose alignment is given: one position for each base.

python -m benchmarks.evidence.nanopore_events FOLDER

The reads and their split are those of examples/basecalling.py. A position has the mean, the deviation and the duration
of the signal that Tombo gives its base. Tombo knew the true bases, so this is no way to call them. Each layer takes the
learning rate that is best on the dev part with the first seed, and each run the decoding method that is best there.
"""

from functools import cache
from pathlib import Path

import numpy as np
import torch
from patterncrf_training.experiments.fast5 import BASES, Stretch, read_folder
from torch import Tensor, nn

from benchmarks.evidence.comparison import argument_parser, compare
from torch_patterncrf import PatternCRF, PatternSet

# For each output layer: the length of its longest pattern, and whether the encoder scores the patterns.
HEADS = {"softmax": (1, False), "first-order": (2, False), "patterns": (5, False), "encoder-scored": (3, True)}
METHODS = "viterbi", "posterior", "pattern_posterior"
RATES = 0.02, 0.04, 0.08, 0.16
WIDTH, STEPS, BATCH, CROP = 48, 600, 16, 100

Events = list[tuple[Tensor, Tensor]]


def events_of(stretch: Stretch) -> tuple[Tensor, Tensor]:
    """The ``[bases, 3]`` features, and the bases."""
    parts = np.split(stretch.signal, stretch.starts[1:])
    features = [(part.mean(), 4 * part.std(), np.log(len(part) / 8)) for part in parts]
    return torch.tensor(features, dtype=torch.float32), torch.from_numpy(stretch.bases)


class Labeller(nn.Module):
    def __init__(self, head: str) -> None:
        super().__init__()
        length, wide = HEADS[head]
        self.crf = PatternCRF(PatternSet.ngrams(BASES, length))
        self.blocks = nn.ModuleList(
            nn.Sequential(nn.Conv1d(inputs, WIDTH, 5, padding=2), nn.BatchNorm1d(WIDTH), nn.SiLU())
            for inputs in (3, WIDTH, WIDTH, WIDTH)
        )
        self.head = nn.Linear(WIDTH, len(self.crf.patterns) if wide else len(BASES))

    def forward(self, features: Tensor) -> Tensor:
        hidden = self.blocks[0](features.mT)
        for block in self.blocks[1:]:
            hidden = hidden + block(hidden)
        scores: Tensor = self.head(hidden.mT)
        return scores

    @torch.no_grad()
    def accuracy(self, events: Events, method: str) -> float:
        right = [self.crf.decode(self(x[None]), method=method)[0] == bases for x, bases in events]  # type: ignore[arg-type]
        return 100 * torch.cat(right).double().mean().item()


def main() -> None:
    parser = argument_parser(__doc__, HEADS)
    parser.add_argument("folder", type=Path)
    arguments = parser.parse_args()
    parts = {name: list(map(events_of, stretches)) for name, stretches in read_folder(arguments.folder).items()}
    crops = [(x, bases, start) for x, bases in parts["train"] for start in range(len(bases) - CROP + 1)]

    @cache
    def train(head: str, seed: int, rate: float) -> tuple[float, str, Labeller]:
        """The best dev accuracy of any method, that method, and the model."""
        torch.manual_seed(seed)
        model = Labeller(head)
        optimiser = torch.optim.AdamW(model.parameters())
        schedule = torch.optim.lr_scheduler.OneCycleLR(optimiser, rate, STEPS, pct_start=0.1)
        for chosen in torch.randint(len(crops), (STEPS, BATCH)).tolist():
            rows = [
                (x[start : start + CROP], bases[start : start + CROP])
                for x, bases, start in map(crops.__getitem__, chosen)
            ]
            features, tags = map(torch.stack, zip(*rows, strict=True))
            optimiser.zero_grad()
            model.crf(model(features), tags, reduction="token_mean").backward()
            optimiser.step()
            schedule.step()
        return *max((model.eval().accuracy(parts["dev"], method), method) for method in METHODS), model

    def measure(head: str, seed: int) -> dict[str, float]:
        rate = max(RATES, key=lambda rate: train(head, arguments.seeds[0], rate)[0])
        dev, method, model = train(head, seed, rate)
        return {
            "Learning rate": rate,
            "Dev accuracy, %": dev,
            "Test accuracy, %": model.accuracy(parts["test"], method),
        }

    compare(arguments, measure)


if __name__ == "__main__":
    main()
