"""Nanopore basecalling: one kind of encoder under CTC and under a ``TokenCRF``.

    python examples/basecalling.py FOLDER [--seeds 0 1 2] [--picture read.png]

The folder holds FAST5 files that Tombo has aligned. For docs/results.md it is ``demo_data/fast5`` at commit a67f7cf of
marcpaga/basecalling_architectures on GitHub: 50 reads of phage lambda (Pages-Gallego and de Ridder 2023). It needs
the extra ``train``, h5py, and matplotlib for the picture. A seed takes about two minutes on one core.

A pore holds several bases at a time, so its current says more about a stretch of bases than about one. Three output
layers are trained on chunks of signal and their bases, without times:

- ``ctc`` is torch's ``ctc_loss``, decoded with a beam.
- ``global`` is a ``TokenCRF`` whose encoder scores single bases and waiting. Each longer pattern has one weight.
- ``patterns`` is a ``TokenCRF`` whose encoder scores each base, and waiting, after every context of up to 3 bases.

The last has the largest output, so the others get a wider encoder, with as many parameters in all. Their settings were
chosen on the dev part by ``benchmarks/evidence/basecalling_study.py``. The model of ``patterns``, and the training
of all, are the shipped config ``basecalling.yaml``, which ``patterncrf configs DIR`` copies.
"""

import argparse
import statistics
import time
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import torch
from ctc_baseline import CTCModule
from lightning.pytorch import Callback, Trainer
from nanopore_calls import compare, draw, report_confidences
from patterncrf_training import InputError, TranscriptionModule
from patterncrf_training.experiments import NanoporeReads, fit_config

from torch_patterncrf.ctc import Call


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


class OtherStart(Callback):
    """Starts the last linear map at 0 if the module made it random, and the other way round."""

    def setup(self, trainer: Trainer, pl_module: Any, stage: str) -> None:
        if pl_module.projection.weight.any():
            for parameter in pl_module.projection.parameters():
                torch.nn.init.zeros_(parameter)
        else:
            pl_module.projection.reset_parameters()


def train(settings: Settings, folder: Path, seed: int) -> TranscriptionModule:
    """Train the config with these settings."""
    is_scored = settings.layer == "patterns"
    changes: dict[str, Any] = {"model.class_path": "ctc_baseline.CTCModule"} if settings.layer == "ctc" else {}
    changes |= {
        "seed_everything": seed,
        "model.potentials": "position" if is_scored else "shared",
        "model.patterns.longer": [] if settings.layer == "ctc" else [{"ngrams": settings.context + 1}],
        "model.width": settings.width,
        "model.encoder.width": settings.width,
        "model.encoder.stride": settings.stride,
        "model.optimizer.lr": settings.learning_rate,
        "data.folder": str(folder),
        "trainer.max_steps": settings.steps,
        "trainer.accelerator": "cpu",
        "trainer.limit_val_batches": 0,
        "trainer.enable_checkpointing": False,
        "trainer.callbacks": [] if settings.zero_head == is_scored else [f"{__name__}.OtherStart"],
    }
    return fit_config("basecalling", changes)[0]


@torch.no_grad()
def call(module: TranscriptionModule, stretch: Any, settings: Settings) -> Call:
    """The bases of a whole stretch. Those of CTC come without frames and confidences."""
    if isinstance(module, CTCModule):
        module.beam, module.bonus = settings.beam, settings.bonus
    module.decoding = settings.method
    (found,) = module.decode(torch.from_numpy(stretch.signal)[None])
    assert found is not None  # Only a rule or a score of -inf could leave nothing that fits.
    return found


def edit_rate(module: TranscriptionModule, stretches: Sequence[Any], settings: Settings) -> float:
    """Edits per 100 true bases."""
    edits = sum(compare(call(module, stretch, settings).tokens, stretch.bases)[0] for stretch in stretches)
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
    if arguments.steps < 1:
        parser.error("--steps must be at least 1")
    torch.set_num_threads(1)
    try:
        parts, best = NanoporeReads(arguments.folder).stretches, None
    except InputError as error:
        raise SystemExit(error) from None
    print("Bases:", ", ".join(f"{sum(len(s.bases) for s in part):,} for {name}" for name, part in parts.items()))

    print("\n| Output layer | Decoder | Parameters | Training, s | Dev edits, % | Test edits, % |\n" + "|---" * 6 + "|")
    for layer in arguments.layers:
        train(replace(LAYERS[layer], steps=3), arguments.folder, 0)  # So that compiling the kernels is not timed.
        settings, start = replace(LAYERS[layer], steps=arguments.steps), time.process_time()
        models = [train(settings, arguments.folder, seed) for seed in arguments.seeds]
        seconds, size = (time.process_time() - start) / len(models), sum(p.numel() for p in models[0].parameters())
        for method in ["beam"] if layer == "ctc" else ["viterbi", "pattern_posterior"]:
            decoding = replace(settings, method=method)
            dev, test = (summary([edit_rate(m, parts[name], decoding) for m in models]) for name in ("dev", "test"))
            print(f"| {layer} | {method} | {size:,} | {seconds:.0f} | {dev} | {test} |", flush=True)
        best = models[0] if layer == "patterns" else best

    if best is not None:
        calls = [call(best, stretch, LAYERS["patterns"]) for stretch in parts["test"]]
        print(f"\nThe confidences of patterns on the test part, with seed {arguments.seeds[0]}:")
        report_confidences(calls, parts["test"])
        if arguments.picture:
            draw(calls[0], parts["test"][0], LAYERS["patterns"].stride, arguments.picture)


if __name__ == "__main__":
    main()
