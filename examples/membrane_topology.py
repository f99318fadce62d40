"""Membrane protein topology: a grammar says what can cross a membrane, and the model learns how long it tends to be.

    python examples/membrane_topology.py alpha.fasta beta.fasta [--heads grammar] [--seeds 0 1 2] [--plot a.png]

A file has three lines per protein, as TMbed's do: >name, residues, annotation. H or h is a helix in the membrane, B or
b a strand, S a signal peptide, 1 inside, 2 outside and U unresolved. Needs the extras ``train`` and ``plot``.

The protocol of docs/results.md:

- The data are the 593 helical and 65 barrel proteins of TMbed (Bernhofer and Rost 2022; commit e87e5dd of
  BernhoferM/TMbed on GitHub), split at random into 396 for training, 131 for dev and 131 for test. The split does not
  separate homologues, but the authors reduced each set to at most 20 percent pairwise identity.
- An unresolved residue may have any label. In 24 proteins the annotation changes side without crossing the membrane, so
  every model trains on those with both sides allowed wherever either is annotated.
- As in TMbed, a helix or strand is right if both ends are within 5 residues of an annotated one, and the two share at
  least half of their union. Helices and strands are pooled, and a wrong segment that lies mostly in unresolved residues
  is left out.
- Code that does not use the library finds the impossible topologies: those with a helix, strand or signal peptide
  shorter than 5, a crossing that returns to its side or has no side before it, a change of side without a crossing, a
  signal peptide after the start, or both helices and strands.
- Six dilated convolutions of 32 channels read the residues alone, for 30 epochs. Every output layer was tried with
  --dev and seed 0 on the same eight settings of depth, learning rate, epochs and smoothing, and the softmax on a ninth
  too. The best ones differ only in the window that the scores are averaged over: 9 residues for the softmax, 1 for the
  first-order CRF and 5 for the grammar model.
- The README's picture is the test protein of median length, under the grammar model of seed 2.
"""

import argparse
import itertools
import logging
import random
import re
import statistics
from collections import defaultdict
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import torch
from lightning.pytorch import LightningModule, Trainer
from torch import Tensor, nn
from torch.nn.utils.rnn import pad_sequence
from torch.utils.data import DataLoader

from torch_patterncrf import PatternCRF, PatternSet, Regex, constraints

NAMES = {"S": "signal peptide", "i": "inside", "o": "outside", "H": "helix", "B": "strand"}
LABELS = list(NAMES)
# An optional signal peptide, then loops (i or o) separated by helices or by strands. S, H and B run for at least 5.
GRAMMAR = "(S{5,})? (([io]+ H{5,})* | ([io]+ B{5,})*) [io]*"
# The side changes at each crossing of the membrane, and nowhere else.
FORBIDDEN = [Regex("i[HB]+i | o[HB]+o | io | oi")]
# One learned score for each range of lengths.
LENGTHS = [
    *constraints.run_length_bins(LABELS, "H", [5, 10, 13, 15, 17, 19, 21, 23, 25, 27, 29, 32]),
    *constraints.run_length_bins(LABELS, "B", [5, 6, 8, 11, 12, 14]),
]
CHAIN = PatternSet.linear_chain(LABELS)
HEADS = {"softmax": PatternSet(LABELS), "first-order": CHAIN, "grammar": PatternSet(LABELS, [*CHAIN, *LENGTHS])}


def with_rules(patterns: PatternSet) -> PatternCRF:
    return PatternCRF(patterns, grammar=GRAMMAR, forbidden=FORBIDDEN)


class Protein(NamedTuple):
    name: str
    residues: str
    labels: str  # for each residue, one of LABELS, or U if it is unresolved


def read(path: Path) -> list[Protein]:
    """The proteins of a file in TMbed's layout, with their annotations translated to ``LABELS`` and U."""
    text, proteins = path.read_text(encoding="utf-8-sig", errors="replace"), []
    lines = [(number, line.strip()) for number, line in enumerate(text.splitlines(), 1) if line.strip()]
    for first in range(0, len(lines), 3):
        name, residues, labels, *_ = [line for _, line in lines[first : first + 3]] + ["", ""]
        if not (name[0] == ">" and re.fullmatch("[A-Za-z]+", residues) and re.fullmatch("[HhBbS12U]+", labels)):
            raise SystemExit(f"{path}:{lines[first][0]}: expected >name, a line of residues and a line of HhBbS12U")
        if len(residues) != len(labels):
            raise SystemExit(f"{path}:{lines[first][0]}: {len(residues)} residues, but {len(labels)} labels")
        proteins.append(Protein(name[1:], residues.upper(), labels.translate(str.maketrans("12hb", "ioHB"))))
    return proteins


def split(proteins: Sequence[Protein]) -> tuple[list[Protein], list[Protein], list[Protein]]:
    """Split at random into three fifths for training, one for dev and one for test, without regard to homology.

    Each part gets its share of the barrels, which are the proteins with membrane strands.
    """
    order = sorted(random.Random(0).sample(proteins, len(proteins)), key=lambda protein: "B" in protein.labels)
    return order[0::5] + order[1::5] + order[2::5], order[3::5], order[4::5]


def encode(proteins: Sequence[Protein]) -> tuple[Tensor, Tensor]:
    """The residues, ``[batch, time]`` with 0 for padding, and their allowed labels, ``[batch, time, labels]``."""
    residues, allowed = [], []
    for protein in proteins:
        meanings = {"U": "SioHB"}
        if re.search("io|oi", protein.labels):  # This breaks FORBIDDEN, so allow either side in every loop.
            meanings |= {"i": "io", "o": "io"}
        residues.append(torch.tensor([ord(residue) - ord("A") + 1 for residue in protein.residues]))
        allowed.append(torch.tensor([[a in meanings.get(label, label) for a in LABELS] for label in protein.labels]))
    return pad_sequence(residues, batch_first=True), pad_sequence(allowed, batch_first=True)


def batches(proteins: Sequence[Protein]) -> list[list[Protein]]:
    """Group proteins of similar length into batches of up to 16, or fewer where the proteins are very long."""
    groups: list[list[Protein]] = []
    for protein in sorted(proteins, key=lambda protein: len(protein.residues)):
        if not groups or len(groups[-1]) == 16 or len(groups[-1]) * len(protein.residues) > 12_000:
            groups.append([])
        groups[-1].append(protein)
    return groups


class Settings(NamedTuple):
    epochs: int = 30
    layers: int = 6
    smoothing: int = 2  # scores are averaged over this many residues to each side
    rate: float = 0.01


TUNED = {"softmax": Settings(smoothing=4), "first-order": Settings(smoothing=0), "grammar": Settings()}


class Topology(LightningModule):
    """Dilated convolutions over the residues, then the CRF."""

    def __init__(self, crf: PatternCRF, settings: Settings, width: int = 32) -> None:
        super().__init__()
        self.crf, self.settings, dilations = crf, settings, [2**n for n in range(settings.layers)]
        self.embedding = nn.Embedding(27, width, padding_idx=0)
        self.layers = nn.ModuleList(nn.Conv1d(width, width, 3, padding=d, dilation=d) for d in dilations)
        self.dropout, self.projection = nn.Dropout1d(0.1), nn.Linear(width, len(LABELS), bias=False)
        self.smooth = nn.AvgPool1d(2 * settings.smoothing + 1, stride=1, padding=settings.smoothing)

    def forward(self, residues: Tensor) -> Tensor:
        present = (residues > 0)[:, None]
        hidden = self.embedding(residues).mT.contiguous()
        for layer in self.layers:
            hidden = (hidden + self.dropout(layer(hidden).relu())) * present
        return self.smooth(self.projection(hidden.mT).mT).mT / len(self.layers)

    def training_step(self, batch: tuple[Tensor, Tensor], index: int) -> Tensor:
        residues, allowed = batch
        return self.crf(self(residues), allowed, residues > 0, reduction="sum") / 5000  # residues in a usual batch

    def configure_optimizers(self) -> Any:
        encoder: Any = [parameter for name, parameter in self.named_parameters() if not name.startswith("crf.")]
        optimizer = torch.optim.AdamW([{"params": encoder}, {"params": self.crf.parameters(), "weight_decay": 0}])
        rates, steps = [self.settings.rate, 10 * self.settings.rate], int(self.trainer.estimated_stepping_batches)
        schedule = torch.optim.lr_scheduler.OneCycleLR(optimizer, rates, total_steps=steps)
        return [optimizer], [{"scheduler": schedule, "interval": "step"}]


def fit(head: str, proteins: Sequence[Protein], seed: int, settings: Settings) -> Topology:
    """Train a model with the output layer that ``head`` names in ``HEADS``."""
    torch.manual_seed(seed)
    model = Topology(with_rules(HEADS[head]) if head == "grammar" else PatternCRF(HEADS[head]), settings)
    data: Any = [encode(group) for group in batches(proteins)]
    trainer = Trainer(max_epochs=settings.epochs, accelerator="cpu", gradient_clip_val=1, barebones=True)
    trainer.fit(model, DataLoader(data, batch_size=None, shuffle=True))
    return model.eval().requires_grad_(False)


def is_impossible(labels: str) -> bool:
    """Whether the labels break the rules. This does not use the library, so that it serves as a check on it."""
    runs = [match[0] for match in re.finditer(r"(.)\1*", labels)]
    order = "".join(run[0] for run in runs)
    too_short = any(run[0] in "SHB" and len(run) < 5 for run in runs)
    misplaced = "S" in order[1:] or order.removeprefix("S").startswith(("H", "B")) or ("H" in order and "B" in order)
    return too_short or misplaced or any(part in order for part in ("io", "oi", "iHi", "oHo", "iBi", "oBo"))


def count_segments(gold: str, guess: str) -> tuple[int, int, int]:
    """The numbers of membrane segments that are right, predicted and annotated in one protein.

    A predicted segment is right if each end is within 5 residues of that of an annotated segment of its kind, and the
    two share at least half of their union. A wrong segment that lies mostly in unresolved residues cannot be judged,
    and is not counted.
    """
    annotated, right, predicted = [(m[0][0], *m.span()) for m in re.finditer("H+|B+", gold)], 0, 0
    for match in re.finditer("H+|B+", guess):
        start, stop = match.span()
        found = any(
            kind == guess[start]
            and max(abs(a - start), abs(b - stop)) <= 5
            and 2 * (min(b, stop) - max(a, start)) >= max(b, stop) - min(a, start)
            for kind, a, b in annotated
        )
        right += found
        predicted += found or 2 * gold[start:stop].count("U") <= stop - start
    return right, predicted, len(annotated)


def evaluate(model: Topology, crf: PatternCRF, proteins: Sequence[Protein], method: Any) -> dict[str, float]:
    """Decode the model's potentials with ``crf``, which may add rules to the model's own layer, and score them."""
    pairs = []
    for group in batches(proteins):
        residues, _ = encode(group)
        tags = crf.decode(model(residues), residues > 0, method=method)
        for protein, row in zip(group, tags.tolist(), strict=True):
            pairs.append((protein.labels, "".join(LABELS[tag] for tag in row if tag >= 0)))
    right, predicted, annotated = map(sum, zip(*(count_segments(*pair) for pair in pairs), strict=True))
    return {
        "Segment F1, %": 200 * right / max(1, predicted + annotated),
        "Precision, %": 100 * right / max(1, predicted),
        "Recall, %": 100 * right / max(1, annotated),
        "Impossible topologies": sum(is_impossible(guess) for _, guess in pairs),
    }


def plot(model: Topology, protein: Protein, path: Path) -> None:
    """Save a picture of a protein's annotated and predicted topology, above the marginals of the labels."""
    from matplotlib.figure import Figure

    potentials, length = model(encode([protein])[0]), len(protein.residues)
    marginals = model.crf.distribution(potentials).label_marginals()[0]
    guess = "".join(LABELS[tag] for tag in model.crf.decode(potentials, method="posterior")[0])
    figure = Figure(figsize=(9, 3.4), layout="constrained")
    bars, curves = figure.subplots(2, sharex=True, height_ratios=[1, 2])
    colours = ["#009e73", "#56b4e9", "#e69f00", "#7a1f5c", "#0b3c7a", "#dddddd"]
    for (label, name), colour in zip([*NAMES.items(), ("U", "unresolved")], colours, strict=True):
        for row, labels in enumerate([guess, protein.labels]):
            spans = [(match.start() + 0.5, len(match[0])) for match in re.finditer(f"{label}+", labels)]
            bars.broken_barh(spans, (row - 0.4, 0.8), color=colour, linewidth=0, label=name if row else None)
        if label in LABELS:
            curves.plot(range(1, length + 1), marginals[:, LABELS.index(label)].numpy(), color=colour)
    bars.set_yticks([0, 1], ["predicted", "annotated"])
    bars.set_title(protein.name, parse_math=False)
    curves.set(xlabel="Residue", ylabel="Probability", xlim=(0.5, length + 0.5))
    figure.legend(loc="outside lower center", ncols=6, frameon=False)
    figure.savefig(path, dpi=110)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("files", nargs="+", type=Path)
    parser.add_argument("--heads", nargs="+", choices=HEADS, default=list(HEADS))
    parser.add_argument("--seeds", nargs="+", type=int, default=[0])
    parser.add_argument("--dev", action="store_true", help="score the dev proteins, to choose settings")
    parser.add_argument("--plot", type=Path, help="image to write: the last model, on the protein of median length")
    for name, value in Settings()._asdict().items():
        parser.add_argument(f"--{name}", type=type(value), help="by default, the best on dev for each head")
    arguments = parser.parse_args()
    given = {name: value for name in Settings._fields if (value := getattr(arguments, name)) is not None}
    torch.set_num_threads(1)
    logging.getLogger("lightning.pytorch").setLevel(logging.WARNING)

    training, dev, test = split([protein for path in arguments.files for protein in read(path)])
    if not test:
        raise SystemExit("expected at least 5 proteins, to split into training, dev and test")
    print(f"{len(training)} training, {len(dev)} dev and {len(test)} test proteins")
    scored = dev if arguments.dev else test
    for head in arguments.heads:
        results = defaultdict(list)
        for seed in arguments.seeds:
            model = fit(head, training, seed, TUNED[head]._replace(**given))
            decoders = {head: model.crf}
            if not model.crf.grammar:  # Rules can also be added to weights that were trained without them.
                decoders[f"{head}, rules added"] = ruled = with_rules(model.crf.patterns)
                ruled.load_state_dict(model.crf.state_dict())
            for (name, crf), method in itertools.product(decoders.items(), ["viterbi", "posterior"]):
                results[f"{name}, by {method}"].append(evaluate(model, crf, scored, method))
        for title, runs in results.items():
            print(title)
            for name in runs[0]:
                values = [run[name] for run in runs]
                spread = f" ± {statistics.stdev(values):.1f}" if len(values) > 1 else ""
                print(f"  {name}: {statistics.mean(values):.1f}{spread}", flush=True)
    if arguments.plot:
        plot(model, sorted(scored, key=lambda protein: len(protein.residues))[len(scored) // 2], arguments.plot)


if __name__ == "__main__":
    main()
