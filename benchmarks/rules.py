"""What rules cost: a training step on 32 rows of 512, with one potential per label."""

from __future__ import annotations

import string
import time
from collections.abc import Iterator

import numpy as np
import torch
import torchcrf
from torch import Tensor

from torch_patterncrf import PatternCRF, PatternSet, constraints

from .peers import check_same_loss
from .timing import Call, figure, in_turns, milliseconds, print_table
from .workloads import BATCH, LABELS, Sequences, frequent, layer, training_step

_TIME = 512
_IMPOSSIBLE = -1e4

# A signal peptide, then sides that alternate across helices and strands; all three of at least 5.
_CROSS = "(H{5,} | B{5,})"
MEMBRANE = f"(S{{5,}})? (o+ {_CROSS})? i+ ({_CROSS} o+ {_CROSS} i+)* ({_CROSS} o+)? | (S{{5,}})? o+"


def problem(crf: PatternCRF) -> tuple[Tensor, Tensor]:
    """Random emissions, and tags that keep to the rules."""
    emissions = torch.randn(BATCH, _TIME, crf.patterns.num_labels)
    return emissions.requires_grad_(), crf.sample(emissions)[0]


def _by_hand(crf: PatternCRF, emissions: Tensor, tags: Tensor) -> Call:
    """pytorch-crf on 27 states, as TMbed has: the two sides, and five for each kind of segment in each direction."""
    states = [("i", "", 0), ("o", "", 0), *((label, side, n) for label in "HB" for side in "io" for n in range(5))]
    states += [("S", "", n) for n in range(5)]

    def follows(first: tuple[str, str, int], second: tuple[str, str, int]) -> bool:
        if first[0] in "io":
            return second == first or second[1:] == (first[0], 0)
        goes_on = second == (*first[:2], min(first[2] + 1, 4))
        return goes_on or (first[2] == 4 and second[0] in "io" and second[0] != first[1])

    def scores(allowed: object) -> Tensor:
        return torch.where(torch.tensor(allowed), 0.0, _IMPOSSIBLE)

    peer, opening = torchcrf.CRF(len(states), batch_first=True), [*states[:2], ("S", "", 0)]
    peer.transitions.data = scores([[follows(first, second) for second in states] for first in states])
    peer.start_transitions.data = scores([state in opening for state in states])
    peer.end_transitions.data = scores([state[0] in "io" for state in states])
    label_of = torch.tensor([crf.patterns.labels.index(state[0]) for state in states])
    gold = torch.tensor(peer.decode(scores(np.equal(tags[..., None].numpy(), label_of.numpy()))))
    check_same_loss(crf, emissions, tags, -peer(emissions[..., label_of], gold))
    return training_step(peer, emissions[..., label_of].detach().requires_grad_(), gold)


def rules(sequences: Sequences) -> None:
    """Each beside what it replaces, or beside the same layer without it."""

    def rows() -> Iterator[tuple[str, ...]]:
        membrane = PatternCRF(PatternSet.linear_chain(list("SioHB")), grammar=MEMBRANE)
        batch = problem(membrane)
        times = in_turns(training_step(membrane, *batch), _by_hand(membrane, *batch))
        name = "5 labels, membrane segments of at least 5, alternating sides"
        yield name, "pytorch-crf, 27 states", *map(milliseconds, times), f"{figure(times[1] / times[0])}x as fast"

        sets = {
            "Chain of 17 labels": (PatternSet.linear_chain(LABELS), 200),
            "2,000 patterns": (frequent(sequences, 2000), 5),
        }
        for name, (patterns, length) in sets.items():
            free = layer(patterns)
            ruled = PatternCRF(patterns, forbidden=constraints.run_length(LABELS, 0, at_least=length))
            ruled.load_state_dict(free.state_dict())
            batch = problem(ruled)
            times = in_turns(training_step(ruled, *batch), training_step(free, *batch))
            ratio = f"{figure(times[0] / times[1])} times the time"
            yield f"{name}, one label with a minimum run of {length}", "Without it", *map(milliseconds, times), ratio

    print_table("Rules", ["Work", "Against", "Ours, ms", "Other, ms", "Ratio"], rows())

    random, letters = np.random.default_rng(0), list(string.ascii_lowercase)
    words = {"".join(random.choice(letters, random.integers(3, 13))) for _ in range(11_000)}
    start = time.perf_counter()
    lexicon = PatternCRF(PatternSet.linear_chain(letters), grammar="|".join(sorted(words)[:10_000]))
    lexicon.decode(torch.randn(BATCH, 8, len(letters)))
    print(f"\nA lexicon of 10,000 words, from the text to the first answer: {figure(time.perf_counter() - start)} s")
