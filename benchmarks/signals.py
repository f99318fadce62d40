"""Long signals: streams beside ``decode``, open ends beside closed ones, and ``decode`` beside other decoders."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np
import torch

from torch_patterncrf import PatternCRF, PatternSet, constraints

from .probe import in_new_process
from .rules import MEMBRANE, problem
from .timing import figure, in_turns, milliseconds, print_table
from .workloads import LABELS, layer, training_step, with_bins


def streams() -> None:
    """A push beside ``decode`` of the same chunk, and the memory and accuracy of long streams."""

    def row(name: str, crf: PatternCRF, columns: int, size: int) -> list[object]:
        chunk, stream = torch.randn(1, size, columns), crf.stream()
        own = chunk[0]
        pushed, decoded = in_turns(lambda: stream.push(own), lambda: crf.decode(chunk))
        return [name, f"{size:,}", milliseconds(pushed), milliseconds(decoded), f"{decoded / pushed:.2f}x"]

    chain, bins = layer(PatternSet.linear_chain(LABELS)), layer(with_bins(13))
    cases = [("Chain, 17 labels", chain, LABELS, size) for size in (1, 100, 10_000)]
    cases += [("The same, `[T, K]`", chain, len(chain.patterns), 10_000), ("13 labels with bins", bins, 13, 10_000)]
    print_table("Streams", ["Layer", "Chunk", "`push`, ms", "`decode`, ms", "Ratio"], (row(*case) for case in cases))
    lengths = ([f"{size:,}", *map(figure, in_new_process("long_stream", size))] for size in (10**6, 10**8))
    print_table("Long streams", ["Positions", "Peak MB", "Wrong labels in the last million", "Seconds"], lengths)


def open_ends() -> None:
    """A training step on 32 rows of 512."""
    bounds = [rule for label in (4, 5, 6) for rule in constraints.run_length(13, label, at_least=25)]
    layers: dict[str, tuple[PatternSet, dict[str, Any]]] = {
        "Membrane grammar": (PatternSet.linear_chain(list("SioHB")), {"grammar": MEMBRANE}),
        "13 labels with bins": (with_bins(13), {}),
        "13 labels, 3 with runs of at least 25": (PatternSet.linear_chain(13), {"forbidden": bounds}),
    }

    def rows() -> Iterator[list[object]]:
        for name, (patterns, rules) in layers.items():
            closed, opened = (PatternCRF(patterns, **rules, open_ends=is_open) for is_open in (False, True))
            batch = problem(closed)
            times = in_turns(training_step(opened, *batch), training_step(closed, *batch))
            yield [name, *map(milliseconds, times), f"{times[0] / times[1]:.2f}"]

    print_table("Open ends", ["Training step", "Open, ms", "Closed, ms", "Open over closed"], rows())


def viterbi() -> None:
    """A hidden Markov model, given its log-likelihoods. The peers work in float64, on one thread."""
    from hmmlearn import _hmmc  # What its decode calls, once it has the log-likelihoods.
    from librosa.sequence import viterbi as by_librosa

    def row(labels: int, rows: int, time: int) -> list[object]:
        moves, likelihoods = torch.randn(labels, labels).double().softmax(1), torch.randn(rows, time, labels).softmax(2)
        crf, potentials, start = (
            PatternCRF(PatternSet.linear_chain(labels)),
            likelihoods.log(),
            np.ones(labels) / labels,
        )
        assert crf.weight is not None
        crf.weight.data[labels : labels + labels**2] = moves.log().flatten()
        by_label, logs = likelihoods.mT.double().contiguous().numpy(), potentials.double().numpy()
        calls = (
            lambda: crf.decode(potentials),
            lambda: by_librosa(by_label, moves.numpy()),
            lambda: np.stack([_hmmc.viterbi(start, moves.numpy(), own)[1] for own in logs]),
        )
        scores = crf.distribution(potentials.double()).score(
            torch.stack([torch.as_tensor(np.int64(call())) for call in calls])
        )
        torch.testing.assert_close(scores, scores[:1].expand_as(scores), rtol=1e-6, atol=0)
        ours, *theirs = in_turns(*calls, warm=True)
        return [f"{labels:,}", f"{rows} x {time:,}", milliseconds(ours), *(f"{figure(own / ours)}x" for own in theirs)]

    lengths = {5: 320_000, 13: 320_000, 360: 3_200, 1440: 320}
    shapes = [(labels, rows, time // rows) for labels, time in lengths.items() for rows in (1, 32)]
    print_table(
        "Viterbi", ["Labels", "Rows x positions", "`decode`, ms", "librosa", "hmmlearn"], (row(*s) for s in shapes)
    )
