"""Membrane protein topology: a grammar says what can cross a membrane, and the model learns how long it tends to be.

    python examples/membrane_topology.py alpha.fasta beta.fasta [--heads grammar] [--seeds 0 1 2] [--plot a.png]

The model and its training are the shipped config ``membrane.yaml``, which ``patterncrf configs DIR`` copies. This
script trains it beside two simpler output layers, and scores their segments. The files are in TMbed's layout. It needs
the extras ``train`` and ``plot``.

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
import re
import statistics
from collections import defaultdict
from collections.abc import Sequence
from importlib.resources import files
from pathlib import Path
from typing import Any

import torch
import yaml
from patterncrf_training import InputError, SequenceLabeller
from patterncrf_training.experiments import MembraneProteins, fit_config

NAMES = {"S": "signal peptide", "i": "inside", "o": "outside", "H": "helix", "B": "strand"}
LABELS = list(NAMES)
CONFIG = yaml.safe_load((files("patterncrf_training.experiments") / "membrane.yaml").read_text())
RULES = {name: CONFIG["model"]["init_args"]["model"][name] for name in ("grammar", "forbidden")}

# What each output layer, and each of this script's options, changes in the config.
SMOOTHING = "model.model.encoder.smoothing"
NO_RULES: dict[str, Any] = {"model.model.grammar": None, "model.model.forbidden": []}
HEADS: dict[str, dict[str, Any]] = {
    "softmax": {"model.model.patterns.longer": [], SMOOTHING: 4, **NO_RULES},
    "first-order": {"model.model.patterns.longer": [{"linear_chain": None}], SMOOTHING: 0, **NO_RULES},
    "grammar": {},
}
OPTIONS = {"epochs": "trainer.max_epochs", "layers": "model.model.encoder.layers", "smoothing": SMOOTHING}


def fit(head: str, seed: int, arguments: argparse.Namespace) -> SequenceLabeller:
    """Train the config with the output layer that ``head`` names, and with the options that were given."""
    changes = {"seed_everything": seed, "data.files": arguments.files, "trainer.limit_val_batches": 0, **HEADS[head]}
    changes |= {flag: value for name, flag in OPTIONS.items() if (value := getattr(arguments, name)) is not None}
    if arguments.rate:
        changes |= {"model.optimizer.lr": arguments.rate, "model.pattern_group.lr": 10 * arguments.rate}
    module, _ = fit_config("membrane", changes | {"trainer.accelerator": "cpu"})
    return module.model.requires_grad_(False)


def with_rules(model: SequenceLabeller) -> SequenceLabeller:
    """The same weights under the config's rules. Rules can also be added to a model that was trained without them."""
    ruled = SequenceLabeller(model.encoder, model.projection.in_features, model.patterns, **RULES)
    ruled.load_state_dict(model.state_dict())
    return ruled.eval().requires_grad_(False)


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


def evaluate(model: SequenceLabeller, data: MembraneProteins, proteins: Sequence[Any], method: Any) -> dict[str, float]:
    """Decode the proteins by ``method``, and score their segments."""
    model.decoding = method
    batches = (model.names(model.decode(residues, residues > 0)) for residues, _ in data.loader(proteins))
    pairs = [(protein.labels, "".join(row)) for protein, row in zip(proteins, itertools.chain(*batches), strict=True)]
    right, predicted, annotated = map(sum, zip(*(count_segments(*pair) for pair in pairs), strict=True))
    return {
        "Segment F1, %": 200 * right / max(1, predicted + annotated),
        "Precision, %": 100 * right / max(1, predicted),
        "Recall, %": 100 * right / max(1, annotated),
        "Impossible topologies": sum(is_impossible(guess) for _, guess in pairs),
    }


def plot(model: SequenceLabeller, data: MembraneProteins, protein: Any, path: Path) -> None:
    """Save a picture of a protein's annotated and predicted topology, above the marginals of the labels."""
    from matplotlib.figure import Figure

    ((residues, _),) = data.loader([protein])
    potentials, length = model(residues), len(protein.residues)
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
    parser.add_argument("files", nargs="+")
    parser.add_argument("--heads", nargs="+", choices=HEADS, default=list(HEADS))
    parser.add_argument("--seeds", nargs="+", type=int, default=[0])
    parser.add_argument("--dev", action="store_true", help="score the dev proteins, to choose settings")
    parser.add_argument("--plot", type=Path, help="image to write: the last model, on the protein of median length")
    for name in (*OPTIONS, "rate"):
        parser.add_argument(f"--{name}", type=float if name == "rate" else int, help="by default, the best on dev")
    arguments = parser.parse_args()
    torch.set_num_threads(1)

    try:
        data = MembraneProteins(arguments.files)
    except InputError as error:
        raise SystemExit(error) from None
    print("{} training, {} dev and {} test proteins".format(*map(len, data.proteins.values())))
    scored = sorted(data.proteins["dev" if arguments.dev else "test"], key=lambda protein: len(protein.residues))
    for head in arguments.heads:
        results = defaultdict(list)
        for seed in arguments.seeds:
            model = fit(head, seed, arguments)
            models = {head: model} if model.crf.grammar else {head: model, f"{head}, rules added": with_rules(model)}
            for (name, decoder), method in itertools.product(models.items(), ["viterbi", "posterior"]):
                results[f"{name}, by {method}"].append(evaluate(decoder, data, scored, method))
        for title, runs in results.items():
            print(title)
            for name in runs[0]:
                values = [run[name] for run in runs]
                spread = f" ± {statistics.stdev(values):.1f}" if len(values) > 1 else ""
                print(f"  {name}: {statistics.mean(values):.1f}{spread}", flush=True)
    if arguments.plot:
        plot(model, data, scored[len(scored) // 2], arguments.plot)


if __name__ == "__main__":
    main()
