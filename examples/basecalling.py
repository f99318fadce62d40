"""Nanopore basecalling: one kind of encoder under CTC and under a ``TokenCRF``.

    python examples/basecalling.py FOLDER [--seeds 0 1 2] [--picture read.png]

The folder holds FAST5 files that Tombo has aligned. For docs/results.md it is ``demo_data/fast5`` at commit a67f7cf of
marcpaga/basecalling_architectures on GitHub: 50 reads of phage lambda (Pages-Gallego and de Ridder 2023). It needs
h5py, and matplotlib for the picture. A seed takes about two minutes on one core.

A pore holds several bases at a time, so its current says more about a stretch of bases than about one. Three output
layers are trained on chunks of signal and their bases, without times:

- ``ctc`` is torch's ``ctc_loss``, decoded with a beam.
- ``global`` is a ``TokenCRF`` whose encoder scores single bases and waiting. Each longer pattern has one weight.
- ``patterns`` is a ``TokenCRF`` whose encoder scores each base, and waiting, after every context of up to 3 bases.

The last has the largest output, so the others get a wider encoder, with as many parameters in all. Their settings were
chosen on the dev part by ``benchmarks/evidence/basecalling_study.py``. ``nanopore_reads.py`` describes the split.
"""

import argparse
import statistics
import time
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import torch
from ctc_beam import beam_search
from nanopore_calls import compare, draw, report_confidences
from nanopore_reads import BASES, Stretch, read_folder
from torch import Tensor, nn

from torch_patterncrf import PatternSet
from torch_patterncrf.ctc import Call, TokenCRF

CHUNK, BATCH = 512, 16
"""A training step takes ``BATCH`` chunks of signal, each of ``CHUNK`` samples."""


@dataclass(frozen=True)
class Settings:
    """One output layer, and how it is trained and decoded."""

    layer: str
    context: int = 3
    width: int = 48
    stride: int = 4
    steps: int = 1000
    learning_rate: float = 0.01
    zero_head: bool = False
    """Whether the last linear map starts at 0."""
    method: Any = "pattern_posterior"
    """How a ``TokenCRF`` decodes."""
    beam: int = 5
    """This and ``bonus`` are for CTC's ``beam_search``."""
    bonus: float = 0.0


LAYERS = {
    "ctc": Settings("ctc", width=57, learning_rate=0.04, beam=20, bonus=0.2),
    "global": Settings("global", width=57, learning_rate=0.08),
    "patterns": Settings("patterns", learning_rate=0.02, zero_head=True),
}


class Encoder(nn.Module):
    """A residual network of convolutions, which gives a frame for every ``stride`` samples."""

    def __init__(self, width: int, stride: int) -> None:
        super().__init__()

        def block(inputs: int, outputs: int, size: int, step: int = 1) -> nn.Module:
            convolution = nn.Conv1d(inputs, outputs, size, step, size // 2, bias=False)
            return nn.Sequential(convolution, nn.BatchNorm1d(outputs), nn.SiLU())

        self.stem = nn.Sequential(block(1, 16, 5), block(16, width, 9, stride))
        self.blocks = nn.ModuleList(block(width, width, 5) for _ in range(4))

    def forward(self, signal: Tensor) -> Tensor:
        hidden: Tensor = self.stem(signal[:, None])
        for block in self.blocks:
            hidden = hidden + block(hidden)
        return hidden.mT


class Basecaller(nn.Module):
    """The encoder with one of the output layers."""

    def __init__(self, settings: Settings) -> None:
        super().__init__()
        self.settings, self.encoder = settings, Encoder(settings.width, settings.stride)
        self.crf, columns = None, len(BASES) + 1
        if settings.layer != "ctc":
            self.crf = TokenCRF(
                PatternSet.ngrams(BASES, settings.context + 1), learn_weights=settings.layer == "global"
            )
            columns = self.crf.num_columns if settings.layer == "patterns" else columns
        self.head = nn.Linear(settings.width, columns)
        if settings.zero_head:
            for parameter in self.head.parameters():
                nn.init.zeros_(parameter)

    def forward(self, signal: Tensor) -> Tensor:
        """``[batch, frames, columns]`` scores for ``[batch, samples]`` of signal."""
        scores: Tensor = self.head(self.encoder(signal))
        return scores

    def loss(self, signal: Tensor, bases: Tensor) -> Tensor:
        """The mean over ``[batch, bases]`` that are padded with -100. A chunk with too many for its frames counts 0."""
        scores, counts = self(signal), (bases >= 0).sum(1)
        if self.crf is not None:
            losses = self.crf(scores, bases, reduction="none")
            return losses.nan_to_num(nan=torch.nan, posinf=0).sum() / counts.sum()
        logs, frames = scores.log_softmax(2).transpose(0, 1), torch.full_like(counts, scores.shape[1])
        return nn.functional.ctc_loss(logs, bases, frames, counts, len(BASES), "sum", zero_infinity=True) / counts.sum()

    @torch.no_grad()
    def call(self, stretch: Stretch) -> Call:
        """The bases of a whole stretch. Those of CTC come without frames and confidences."""
        scores = self(torch.from_numpy(stretch.signal)[None])
        if self.crf is None:
            return Call(beam_search(scores[0], self.settings.beam, self.settings.bonus), [], [])
        (call,) = self.crf.decode(scores, method=self.settings.method)
        assert call is not None  # Only a rule or a score of -inf could leave nothing that fits.
        return call


def batches(stretches: Sequence[Stretch], seed: int, chunk: int = CHUNK) -> Iterator[tuple[Tensor, Tensor]]:
    """Chunks of signal from random places, each with the bases that begin in it. Their times are not used further."""
    random = np.random.default_rng(seed)
    places = np.array([max(0, len(stretch.signal) - chunk + 1) for stretch in stretches])
    while True:
        signals, bases = [], []
        for index in random.choice(len(stretches), BATCH, p=places / places.sum()):
            stretch, start = stretches[index], random.integers(places[index])
            first, stop = np.searchsorted(stretch.starts, [start, start + chunk])
            signals.append(torch.from_numpy(stretch.signal[start : start + chunk]))
            bases.append(torch.from_numpy(stretch.bases[first:stop]))
        yield torch.stack(signals), nn.utils.rnn.pad_sequence(bases, batch_first=True, padding_value=-100)


def train(settings: Settings, stretches: Sequence[Stretch], seed: int) -> Basecaller:
    torch.manual_seed(seed)
    model = Basecaller(settings)
    optimiser = torch.optim.AdamW(model.parameters())
    schedule = torch.optim.lr_scheduler.OneCycleLR(optimiser, settings.learning_rate, settings.steps, pct_start=0.1)
    for _, (signal, bases) in zip(range(settings.steps), batches(stretches, seed), strict=False):
        optimiser.zero_grad()
        model.loss(signal, bases).backward()
        nn.utils.clip_grad_norm_(model.parameters(), 1.0)
        optimiser.step()
        schedule.step()
    return model.eval()


def edit_rate(model: Basecaller, stretches: Sequence[Stretch], **decoding: Any) -> float:
    """Edits per 100 true bases. The keywords change the model's settings for decoding."""
    model.settings = replace(model.settings, **decoding)
    edits = sum(compare(model.call(stretch).tokens, stretch.bases)[0] for stretch in stretches)
    return 100 * edits / sum(len(stretch.bases) for stretch in stretches)


def summary(values: Sequence[float]) -> str:
    return f"{statistics.mean(values):.1f}" + (f" ± {statistics.stdev(values):.1f}" if len(values) > 1 else "")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--layers", nargs="+", choices=LAYERS, default=list(LAYERS))
    parser.add_argument("--seeds", nargs="+", type=int, default=[0])
    parser.add_argument("--steps", type=int, default=Settings.steps)
    parser.add_argument("--picture", type=Path, help="where to draw a part of a test read, as patterns calls it")
    arguments = parser.parse_args()
    if arguments.steps < 20:
        parser.error("--steps must be at least 20, since the learning rate warms up for a tenth of them")
    torch.set_num_threads(1)
    parts, best = read_folder(arguments.folder), None
    print("Bases:", ", ".join(f"{sum(len(s.bases) for s in part):,} for {name}" for name, part in parts.items()))

    print("\n| Output layer | Decoder | Parameters | Training, s | Dev edits, % | Test edits, % |\n" + "|---" * 6 + "|")
    for layer in arguments.layers:
        train(replace(LAYERS[layer], steps=3), parts["train"], 0)  # So that compiling the kernels is not timed.
        settings, start = replace(LAYERS[layer], steps=arguments.steps), time.process_time()
        models = [train(settings, parts["train"], seed) for seed in arguments.seeds]
        seconds, size = (time.process_time() - start) / len(models), sum(p.numel() for p in models[0].parameters())
        for method in ["beam"] if layer == "ctc" else ["viterbi", "pattern_posterior"]:
            dev, test = (
                summary([edit_rate(m, parts[name], method=method) for m in models]) for name in ("dev", "test")
            )
            print(f"| {layer} | {method} | {size:,} | {seconds:.0f} | {dev} | {test} |", flush=True)
        best = models[0] if layer == "patterns" else best

    if best is not None:
        calls = [best.call(stretch) for stretch in parts["test"]]
        print(f"\nThe confidences of patterns on the test part, with seed {arguments.seeds[0]}:")
        report_confidences(calls, parts["test"])
        if arguments.picture:
            draw(calls[0], parts["test"][0], best.settings.stride, arguments.picture)


if __name__ == "__main__":
    main()
