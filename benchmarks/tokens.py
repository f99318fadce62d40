"""``TokenCRF`` against hand-written loops, on random potentials and on those of a trained basecaller."""

from __future__ import annotations

import sys
from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from pathlib import Path

import torch
from torch import Tensor

from torch_patterncrf import PatternSet, diagnostics
from torch_patterncrf.ctc import TokenCRF

from .probe import in_new_process
from .timing import Call, figure, in_turns, milliseconds, print_table
from .workloads import training_step

ROWS, FRAMES, TOKENS = 16, 200, 100
_BATCHES = 8
"""Our time is the mean over so many batches, since only some may hold a row that is computed again."""


def _crf(context: int) -> TokenCRF:
    return TokenCRF(PatternSet.ngrams("ACGT", context + 1))


def _random(crf: TokenCRF, rows: int, frames: int, tokens: int) -> tuple[Tensor, Tensor]:
    return torch.randn(rows, frames, crf.num_columns, requires_grad=True), torch.randint(4, (rows, tokens))


def _trained(folder: Path, context: int) -> list[tuple[Tensor, Tensor]]:
    """The potentials and bases of some batches of 200 frames, under the model of examples/basecalling.py."""
    sys.path.insert(0, str(Path(__file__).parents[1] / "examples"))
    from basecalling import LAYERS, train
    from patterncrf_training.experiments import NanoporeReads

    settings = replace(LAYERS["patterns"], context=context)
    module = train(settings, folder, 0)
    torch.manual_seed(1)
    data = NanoporeReads(str(folder), chunk=FRAMES * settings.stride, epoch_steps=_BATCHES)
    return [(module(signal).detach().requires_grad_(), bases) for signal, bases in data.train_dataloader()]


def _long_row(frames: int, tokens: int) -> Call:
    crf = _crf(4)
    return training_step(crf, *_random(crf, 1, frames, tokens))


def _each(calls: list[Call]) -> None:
    for call in calls:
        call()


def tokens(folder: Path | None) -> None:
    """With a folder of nanopore reads, it also trains a model for each length of context."""
    from .token_scans import token_scans

    def rows() -> Iterator[tuple[object, ...]]:
        for context in 3, 4, 5:
            crf = _crf(context)
            inputs = {"random": [_random(crf, ROWS, FRAMES, TOKENS) for _ in range(_BATCHES)]}
            for name, given in (inputs | ({"trained": _trained(folder, context)} if folder else {})).items():
                # The loops take no padding, so each of their rows gets as many tokens as ours have on average.
                count = sum(int((bases >= 0).sum()) for _, bases in given) // (ROWS * len(given))
                peers = token_scans(crf, FRAMES, torch.randint(4, (ROWS, count)))
                steps = partial(_each, [training_step(crf, *batch) for batch in given])
                decodes = partial(_each, [partial(crf.decode, x, method="pattern_posterior") for x, _ in given])
                with diagnostics.record_recomputations() as again:
                    steps()
                step, decode, loop, scan = in_turns(steps, decodes, *peers)
                step, decode, share = step / len(given), decode / len(given), sum(len(each.rows) for each in again)
                ratios = f"{figure(loop / step)}x", f"{figure(scan / step)}x"
                yield (
                    context,
                    name,
                    count,
                    milliseconds(step),
                    *ratios,
                    figure(decode / step),
                    f"{share} of {ROWS * len(given)}",
                )

    header = [
        "Context",
        "Potentials",
        "Tokens",
        "Training, ms",
        "Against torch",
        "Against JAX",
        "`decode` over training",
    ]
    print_table("Tokens without an alignment", [*header, "Rows computed again"], rows())
    peak, seconds = in_new_process("whole_job", _long_row, 10_000, 5000)
    given = 2 * 10_000 * _crf(4).num_columns * 4 / 1e6
    header = ["Frames", "Tokens", "Training, ms", "MB above the potentials and their gradient"]
    print_table(
        "One long row, with contexts of 4", header, [("10,000", "5,000", milliseconds(seconds), figure(peak - given))]
    )
