"""Protein secondary structure: forbid helices and strands shorter than any in the training data.

    python examples/protein_structure.py cullpdb6133_filtered.csv cb513.csv [--seeds 0 1 2]

Each file is a CSV with the columns ``input`` (residues) and ``expected`` (one DSSP letter for each). Needs the
``train`` extra.

For docs/results.md the files are those of Zhou and Troyanskaya (2014), as distributed in idrori/cu-ssp on GitHub, with
a twentieth of the training file held out for dev. A small convolutional network reads the residues alone, for two
epochs. The pattern models have 300 patterns of up to 5 labels, which either have one weight each or are scored by the
encoder. The shortest runs in training have 4 residues for H, 3 for G, 5 for I and 2 for E; CB513's own labels hold 17
runs that are shorter. Segment overlap is the Sov score of Zemla et al. (1999).
"""

import argparse
import csv
import itertools
import logging
import random
import statistics
import tempfile
from collections.abc import Sequence

import torch
from patterncrf_training import LabellingModule, SequenceData, SequenceLabeller, TrainingOptions, train
from torch import Tensor, nn

from torch_patterncrf import PatternSet, constraints

WIDTH = 48
# For each output layer, the length of its longest pattern.
HEADS = {"softmax": 1, "first-order": 2, "patterns": 5, "encoder-scored": 5, "constrained": 5}

Chain = tuple[str, str]


class ResidueEncoder(nn.Module):
    """Dilated convolutions over a window of 29 residues."""

    def __init__(self) -> None:
        super().__init__()
        self.embedding = nn.Embedding(27, WIDTH, padding_idx=0)
        self.layers = nn.ModuleList(nn.Conv1d(WIDTH, WIDTH, 5, padding=2 * d, dilation=d) for d in (1, 2, 4))

    def forward(self, residues: Tensor) -> Tensor:
        present = (residues > 0)[:, None]
        hidden = self.embedding(residues).mT
        for layer in self.layers:
            hidden = (hidden + layer(hidden).relu()) * present
        return hidden.mT / 2


def prepare(chains: Sequence[str]) -> dict[str, Tensor]:
    """The encoder's input for a batch of chains: letters as the numbers 1 to 26, with 0 for padding."""
    rows = [torch.tensor([ord(residue) - ord("A") + 1 for residue in chain]) for chain in chains]
    return {"residues": nn.utils.rnn.pad_sequence(rows, batch_first=True)}


def read(path: str) -> list[Chain]:
    """The chains of a CSV file, each as its residues and their DSSP states."""
    with open(path, newline="", encoding="utf-8-sig") as file:
        rows, chains = csv.DictReader(file), []
        for row in rows:
            residues, states = ((row.get(column) or "").strip().upper() for column in ("input", "expected"))
            if not (residues.isascii() and residues.isalpha()) or len(residues) != len(states):
                raise SystemExit(f"{path}:{rows.line_num}: 'input' and 'expected' must be letters, as many in each")
            chains.append((residues, states))
    return chains


def runs(states: Sequence[str]) -> list[tuple[str, int, int]]:
    """The state, start and stop of each maximal run of one state."""
    found, start = [], 0
    for state, group in itertools.groupby(states):
        found.append((state, start, start := start + len(list(group))))
    return found


def segment_overlap(golds: Sequence[Sequence[str]], guesses: Sequence[Sequence[str]]) -> float:
    """The segment overlap (Sov) of Zemla, Venclovas, Fidelis and Rost (1999) as a fraction, pooled over chains."""
    total, norm = 0.0, 0
    for gold, guess in zip(golds, guesses, strict=True):
        guessed = runs(guess)
        for state, start, stop in runs(gold):
            partners = [(a, b) for other, a, b in guessed if other == state and a < stop and start < b]
            norm += (stop - start) * max(1, len(partners))
            for a, b in partners:
                shared, extent = min(stop, b) - max(start, a), max(stop, b) - min(start, a)
                allowance = min(extent - shared, shared, (stop - start) // 2, (b - a) // 2)
                total += (stop - start) * (shared + allowance) / extent
    return total / norm


def shortest_runs(chains: Sequence[Chain]) -> dict[str, int]:
    """For each state, the length of its shortest run in these chains."""
    shortest: dict[str, int] = {}
    for state, start, stop in (run for _, states in chains for run in runs(states)):
        shortest[state] = min(shortest.get(state, stop - start), stop - start)
    return shortest


def measure(head: str, options: TrainingOptions, chains: list[Chain], test: list[Chain]) -> dict[str, float]:
    """Train a model with the output layer that ``head`` names, and score both ways of decoding on the test chains."""
    max_length = HEADS[head]
    shortest, held = shortest_runs(chains), max(1, len(chains) // 20)
    labels, dev, training = sorted(shortest), chains[:held], chains[held:]
    patterns = PatternSet.from_sequences(
        [states for _, states in training], labels, max_length=max_length, max_patterns=300, anchors=max_length > 1
    )
    too_short = [run for state in labels for run in constraints.run_length(labels, state, at_least=shortest[state])]

    torch.manual_seed(options.seed)
    model = SequenceLabeller(
        ResidueEncoder(),
        WIDTH,
        patterns,
        potentials="position" if head == "encoder-scored" else "shared",
        forbidden=too_short if head == "constrained" else (),
    )
    data = SequenceData(training, dev, labels, prepare, options)
    with tempfile.TemporaryDirectory() as folder:
        train(LabellingModule(model, options), data, folder, {"logger": False, "accelerator": "cpu"})

    results = {}
    for method in ("viterbi", "posterior"):
        golds, guesses, right = [], [], 0
        for batch in data.loader(test):
            with torch.no_grad():
                tags = model.crf.decode(model(batch.inputs), batch.mask, method=method)
            golds += batch.gold
            guesses += model.names(tags)
            right += int((tags == batch.tags)[batch.mask].sum())
        lengths = [(state, stop - start) for guess in guesses for state, start, stop in runs(guess)]
        results[f"Q8 by {method}, %"] = 100 * right / sum(map(len, golds))
        results[f"Segment overlap by {method}, %"] = 100 * segment_overlap(golds, guesses)
        results[f"Runs too short by {method}"] = sum(length < shortest[state] for state, length in lengths)
    return results


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("train")
    parser.add_argument("test")
    parser.add_argument("--heads", nargs="+", choices=HEADS, default=list(HEADS))
    parser.add_argument("--seeds", nargs="+", type=int, default=[0])
    parser.add_argument("--epochs", type=int, default=2)
    arguments = parser.parse_args()
    torch.set_num_threads(1)
    logging.getLogger("lightning.pytorch").setLevel(logging.WARNING)

    # Repeated chains are dropped, so that none is in both the training and the dev set.
    chains, test = list(dict(read(arguments.train)).items()), read(arguments.test)
    random.Random(0).shuffle(chains)
    print("Shortest runs in training:", dict(sorted(shortest_runs(chains).items())))
    for head in arguments.heads:
        options = [TrainingOptions(seed=s, max_epochs=arguments.epochs, batch_tokens=4096) for s in arguments.seeds]
        results = [measure(head, seeded, chains, test) for seeded in options]
        print(head)
        for name in results[0]:
            values = [result[name] for result in results]
            spread = f" ± {statistics.stdev(values):.2f}" if len(values) > 1 else ""
            print(f"  {name}: {statistics.mean(values):.2f}{spread}", flush=True)


if __name__ == "__main__":
    main()
