"""Both routes for tensors on an accelerator, beside pytorch-crf there."""

from __future__ import annotations

from collections.abc import Iterator
from functools import partial

import torch
import torchcrf

from torch_patterncrf import PatternSet

from .timing import Call, in_turns, milliseconds, print_table
from .workloads import BATCH, LABELS, TIME, Sequences, frequent, inputs, layer, training_step


def on_device(sequences: Sequences, device: torch.device) -> None:
    """Milliseconds until the device has finished."""

    def finished(call: Call) -> Call:
        return lambda: (call(), getattr(torch, device.type).synchronize())

    chain, mined = PatternSet.linear_chain(LABELS), frequent(sequences, 2000)
    cases = {
        "Chain, 17 labels": (chain, 0, BATCH),
        "Chain, 17 labels, 512 rows": (chain, 0, 512),
        "Chain, 200 labels": (PatternSet.linear_chain(200), 0, BATCH),
        "2,000 patterns": (mined, 0, BATCH),
        "2,000 patterns, `[B, T, K]`": (mined, len(mined), BATCH),
    }

    def rows() -> Iterator[tuple[str, ...]]:
        for name, (patterns, columns, batch) in cases.items():
            potentials, tags = (part.detach().to(device) for part in inputs(patterns.num_labels, columns, batch, TIME))
            emissions = potentials[..., : patterns.num_labels].clone()
            models = [(layer(patterns, backend).to(device), potentials) for backend in ("auto", "numba", "torch")]
            models.append((torchcrf.CRF(patterns.num_labels, batch_first=True).to(device), emissions))
            steps = [training_step(model, scores.requires_grad_(), tags) for model, scores in models]
            decodes = [partial(model.decode, scores.detach()) for model, scores in models]
            for work, calls in ("training", steps), ("`decode`", decodes):
                yield f"{name}: {work}", *map(milliseconds, in_turns(*map(finished, calls), rounds=3))

    header = ["Work", "`auto`", "`numba`, on the host", "`torch`, on the device", "pytorch-crf, first order"]
    print_table(f"On {device}, ms", header, rows())
