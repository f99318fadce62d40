"""What each query costs on each backend."""

from __future__ import annotations

from collections.abc import Iterator

import torch

from torch_patterncrf import PatternCRF, PatternSet

from .timing import Call, in_turns, milliseconds, print_table
from .workloads import BATCH, LABELS, TIME, Sequences, frequent, inputs, layer, training_step


def calls(crf: PatternCRF) -> dict[str, Call]:
    """Each query by name, on random potentials."""
    potentials, tags = inputs(LABELS)
    spans = torch.tensor([(row, start, start + 4) for row in range(BATCH) for start in range(0, TIME, 4)])
    quiet = torch.no_grad()
    return {
        "loss and backward": training_step(crf, potentials, tags),
        "`marginals`": quiet(lambda: crf.marginals(potentials)),
        "`decode`": lambda: crf.decode(potentials),
        "`decode`, posterior": lambda: crf.decode(potentials, method="posterior"),
        "`sample`, 1": lambda: crf.sample(potentials),
        "`sample`, 100": lambda: crf.sample(potentials, num_samples=100),
        "`topk(5)`": quiet(lambda: crf.distribution(potentials).topk(5)),
        "`span_log_prob`, every row cut into spans of 4": quiet(
            lambda: crf.distribution(potentials).span_log_prob(tags, spans)
        ),
        "`entropy`": quiet(lambda: crf.distribution(potentials).entropy()),
        "`entropy` and backward": lambda: crf.distribution(potentials).entropy().sum().backward(),
        "`label_log_marginals` and backward": lambda: (
            crf.distribution(potentials).label_log_marginals().sum().backward()
        ),
    }


def queries(sequences: Sequences) -> None:
    """Milliseconds per call."""
    sets = {"Chain": PatternSet.linear_chain(LABELS), "2,000 patterns": frequent(sequences, 2000)}
    columns = {
        f"{name}, `{backend}`": calls(layer(patterns, backend))
        for name, patterns in sets.items()
        for backend in ("numba", "torch")
    }

    def rows() -> Iterator[tuple[str, ...]]:
        for query in next(iter(columns.values())):
            # The other backend is not asked for a thousand spans, as each would cost it a pass.
            timed = [own[query] for name, own in columns.items() if "span" not in query or "numba" in name]
            times = iter(map(milliseconds, in_turns(*timed, rounds=3)))
            yield query, *(next(times) if own[query] in timed else "" for own in columns.values())

    print_table("Queries, ms", ["Query", *columns], rows())
