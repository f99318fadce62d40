"""Real label sequences, and potentials from models trained on them until they are overconfident.

A small BiLSTM and the layer are trained without regularisation on nine tenths of the data, and the rest is timed in
unsorted, ragged batches. The *widest gap* is the largest difference between two labels' potentials at one position.
*Redone* is the share of rows that were computed again in float64, and in extended numbers.

- ``--pos``: the training part of UD English-EWT, by Silveira, Dozat, Manning, Schneider and others.
- ``--bio``: the training part of SNIPS (Coucke et al. 2018, labelled by crowd workers), from monologg/JointBERT on
  GitHub, as two columns.
- ``--dihedrals``: the 50 protein chains of TS50, computed from the coordinates in drorlab/gvp on GitHub, with phi and
  psi in 361 bins as in Takhanov and Kolmogorov (2013).
"""

from __future__ import annotations

import json
from collections import Counter
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import torch
import torchcrf
from patterncrf_training.options import FileOptions
from patterncrf_training.readers import read_labelled
from torch import Tensor, nn

from torch_patterncrf import PatternCRF, PatternSet, constraints
from torch_patterncrf.diagnostics import record_recomputations

from .timing import figure, in_turns, milliseconds, print_table
from .workloads import BATCH, training_step

_EPOCHS, _WIDTH, _TIMED_BATCHES = 8, 64, 20


class Corpus(NamedTuple):
    name: str
    labels: Sequence[Any]
    words: list[list[int]]
    tags: list[list[int]]


def _indexed(rows: list[Sequence[Any]], names: Sequence[Any]) -> list[list[int]]:
    index = {name: number for number, name in enumerate(names)}
    return [[index[name] for name in row] for row in rows]


def _corpus(name: str, words: list[Sequence[str]], tags: list[Sequence[Any]], labels: Sequence[Any] = ()) -> Corpus:
    labels = labels or sorted({tag for row in tags for tag in row})
    return Corpus(
        name, labels, _indexed(words, sorted({word for row in words for word in row})), _indexed(tags, labels)
    )


def read_text(name: str, path: Path) -> Corpus:
    """Any file that ``patterncrf fit`` reads."""
    sentences, _ = read_labelled(str(path), FileOptions())
    return _corpus(name, [sentence.tokens for sentence in sentences], [sentence.tags for sentence in sentences])


def read_dihedrals(path: Path) -> Corpus:
    """JSON Lines with residues in ``seq`` and angle bins in ``label361``."""
    chains = [json.loads(line) for line in path.read_text().splitlines()]
    return _corpus("Dihedrals", [chain["seq"] for chain in chains], [chain["label361"] for chain in chains], range(361))


def _batches(corpus: Corpus, rows: Tensor) -> Iterator[tuple[Tensor, Tensor, Tensor]]:
    """Not sorted by length, so as ragged as the corpus."""
    for part in rows.split(BATCH):
        words, tags = (
            nn.utils.rnn.pad_sequence([torch.tensor(source[row]) for row in part], True, -100)
            for source in (corpus.words, corpus.tags)
        )
        yield words.clamp(min=0), tags.clamp(min=0), tags != -100


class _Encoder(nn.Module):
    def __init__(self, corpus: Corpus, columns: int) -> None:
        super().__init__()
        self.embed = nn.Embedding(1 + max(map(max, corpus.words)), _WIDTH)
        self.lstm = nn.LSTM(_WIDTH, _WIDTH, batch_first=True, bidirectional=True)
        self.head = nn.Linear(2 * _WIDTH, columns)

    def forward(self, words: Tensor) -> Tensor:
        potentials: Tensor = self.head(self.lstm(self.embed(words))[0])
        return potentials


def _measure(corpus: Corpus, crf: PatternCRF, per_position: bool, epochs: int) -> tuple[str, ...]:
    """Train on nine tenths without regularisation; time on the rest."""
    encoder = _Encoder(corpus, len(crf.patterns) if per_position else len(corpus.labels))
    optimiser = torch.optim.Adam([*encoder.parameters(), *crf.parameters()], 0.01, fused=True)
    held_out, training = torch.randperm(len(corpus.tags)).tensor_split([len(corpus.tags) // 10])
    with record_recomputations() as log:
        for _ in range(epochs):
            for words, tags, mask in _batches(corpus, training[torch.randperm(len(training))]):
                optimiser.zero_grad()
                crf(encoder(words), tags, mask).backward()
                optimiser.step()
    batches = [(encoder(words).detach(), tags, mask) for words, tags, mask in _batches(corpus, held_out)]
    with record_recomputations() as held_out_log:
        for batch in batches:
            crf(*batch)

    def shares(recomputations: list[Any], total: int) -> str:
        rows = Counter(source for source, listed in recomputations for _ in listed)
        return " / ".join(f"{100 * rows[source] / total:.2f}" for source in ("numba-float32", "numba-float64"))

    count, timed = len(corpus.labels), batches[:_TIMED_BATCHES]
    peer = torchcrf.CRF(count, batch_first=True)
    ours = [training_step(crf, potentials.requires_grad_(), *rest) for potentials, *rest in timed]
    theirs = [training_step(peer, x[..., :count].detach().contiguous().requires_grad_(), *rest) for x, *rest in timed]
    times = in_turns(lambda: [step() for step in ours], lambda: [step() for step in theirs], rounds=3)
    spread = max((x[mask][:, :count].amax(1) - x[mask][:, :count].amin(1)).max().item() for x, _, mask in batches)
    return (
        f"{len(crf.patterns):,}",
        f"{spread:.0f}",
        shares(log, epochs * len(training)),
        shares(held_out_log, len(held_out)),
        milliseconds(times[0] / len(timed)),
        f"{figure(times[1] / times[0])}x",
    )


def real(pos: Corpus | None, bio: Corpus | None, dihedrals: Corpus | None) -> None:
    """Speed, and the share of rows that the range guard sends on to float64 / to extended numbers."""
    runs = [(pos, False, _EPOCHS), (pos, True, _EPOCHS), (bio, False, _EPOCHS), (dihedrals, False, 5 * _EPOCHS)]

    def rows() -> Iterator[tuple[str, ...]]:
        for corpus, per_position, epochs in runs:
            if corpus is not None:
                named = ([corpus.labels[tag] for tag in row] for row in corpus.tags)
                patterns = PatternSet.from_sequences(named, corpus.labels, max_length=5, max_patterns=2000)
                forbidden = constraints.tagging_scheme(corpus.labels) if corpus is bio else []
                name = corpus.name + ", `[B, T, K]`" * per_position + ", BIO constraints" * bool(forbidden)
                yield name, *_measure(corpus, PatternCRF(patterns, forbidden=forbidden), per_position, epochs)

    header = ["Data", "Patterns", "Widest gap", "Redone in training, %", "Redone held out, %", "Ours, ms", "Ratio"]
    print_table("Real inputs", header, rows())
