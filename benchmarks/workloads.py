"""Pattern sets, layers and inputs to time."""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from torch_patterncrf import PatternCRF, PatternSet, constraints

from .timing import Call

BATCH, TIME, LABELS = 32, 128, 17

Sequences = Sequence[Sequence[int]]


def made_up_sequences() -> Sequences:
    """A seeded stand-in for part-of-speech tags: a Markov chain in which each label has a few likely successors."""
    random = np.random.default_rng(0)
    thresholds = random.dirichlet(np.full(LABELS, 0.3), LABELS).cumsum(1)[:, :-1]
    tags = [random.integers(LABELS, size=12_000)]
    for _ in range(16):
        tags.append((random.random((len(tags[0]), 1)) > thresholds[tags[-1]]).sum(1))
    return [list(row) for row in np.stack(tags, 1).tolist()]


def frequent(sequences: Sequences, count: int) -> PatternSet:
    """Every pair, and the ``count`` most frequent patterns of 3 to 5 labels."""
    mined = PatternSet.from_sequences(sequences, LABELS, max_length=5, max_patterns=count + LABELS**2, anchors=False)
    longer = [pattern for pattern in mined if len(pattern) > 2][:count]
    if len(longer) < count:
        raise SystemExit(f"the sequences hold only {len(longer)} patterns of 3 to 5 labels; {count} are needed")
    return PatternSet(LABELS, [*itertools.product(range(LABELS), repeat=2), *longer])


def uniform(num_labels: int, count: int, longest: int = 5) -> PatternSet:
    """``count`` uniformly random patterns of 3 or more labels, which share little and so cost the most."""
    random = np.random.default_rng(0)
    found: dict[tuple[int, ...], None] = {}
    while len(found) < count:
        found[tuple(random.integers(num_labels, size=random.integers(3, longest + 1)).tolist())] = None
    return PatternSet(num_labels, found)


def layer(patterns: PatternSet, backend: str = "auto") -> PatternCRF:
    """With random normal weights."""
    crf = PatternCRF(patterns, backend=backend)
    crf.weight = nn.Parameter(torch.randn(len(patterns)))
    return crf


def inputs(num_labels: int, columns: int = 0, batch: int = BATCH, time: int = TIME) -> tuple[Tensor, Tensor]:
    """Random normal potentials, one column per label by default, and random tags."""
    return torch.randn(batch, time, columns or num_labels, requires_grad=True), torch.randint(num_labels, (batch, time))


def training_step(model: nn.Module, potentials: Tensor, *rest: Any) -> Call:
    """Loss and backward, with the gradients dropped first as an optimiser does."""
    leaves = [potentials, *model.parameters()]

    def step() -> None:
        for leaf in leaves:
            leaf.grad = None
        model(potentials, *rest).backward()

    return step


def with_bins(num_labels: int) -> PatternSet:
    """A chain with seven scores for the lengths of each label's runs. For 13 labels it has about 740 states."""
    edges = 1, 2, 4, 8, 16, 32, 56
    bins = [one for label in range(num_labels) for one in constraints.run_length_bins(num_labels, label, edges)]
    return PatternSet(num_labels, [*PatternSet.linear_chain(num_labels), *bins])
