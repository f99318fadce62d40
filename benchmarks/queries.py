"""What each query costs on each backend."""

from __future__ import annotations

from collections.abc import Iterator

import torch

from torch_patterncrf import PatternCRF, PatternSet

from .timing import Call, in_turns, milliseconds, print_table
from .workloads import BATCH, LABELS, Sequences, frequent, inputs, layer, training_step


def _calls(crf: PatternCRF) -> dict[str, Call]:
    potentials, tags = inputs(LABELS)
    spans = torch.tensor([(row, start, start + 3) for row in range(BATCH) for start in (10, 50, 90)])
    quiet = torch.no_grad()
    return {
        "loss and backward": training_step(crf, potentials, tags),
        "`marginals`": quiet(lambda: crf.marginals(potentials)),
        "`decode`": lambda: crf.decode(potentials),
        "`sample`, 1": lambda: crf.sample(potentials),
        "`sample`, 100": lambda: crf.sample(potentials, num_samples=100),
        "`topk(5)`": quiet(lambda: crf.distribution(potentials).topk(5)),
        "`span_log_prob`, 96 spans": quiet(lambda: crf.distribution(potentials).span_log_prob(tags, spans)),
        "`entropy`": quiet(lambda: crf.distribution(potentials).entropy()),
        "`entropy` and backward": lambda: crf.distribution(potentials).entropy().sum().backward(),
    }


def queries(sequences: Sequences) -> None:
    """Milliseconds per call."""
    sets = {"Chain": PatternSet.linear_chain(LABELS), "2,000 patterns": frequent(sequences, 2000)}
    columns = {
        f"{name}, `{backend}`": _calls(layer(patterns, backend))
        for name, patterns in sets.items()
        for backend in ("numba", "torch", "ring")
    }

    def rows() -> Iterator[tuple[str, ...]]:
        for query in next(iter(columns.values())):
            yield query, *map(milliseconds, in_turns(*(calls[query] for calls in columns.values()), rounds=1))

    print_table("Queries, ms", ["Query", *columns], rows())
