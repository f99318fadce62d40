"""Activities from a phone's motion sensors: training on crops, decoding as a stream, and saying how sure.

    python examples/activity.py RawData [--seeds 0 1 2] [--picture delay.png]

The folder is ``RawData`` of HAPT (Reyes-Ortiz, Ghio, Oneto, Anguita and Parra, UCI, 2015), whose terms rule out
commercial use. Every model is the shipped config ``activity.yaml`` with a few changes. It needs the extras ``train``
and ``plot``, and a seed takes about two minutes on one core.

The protocol of docs/results.md:

- Subjects 1 to 18 are for training, 19 to 22 for dev and 23 to 30 for testing. There are 2.5 frames a second, and the
  stretches that the authors left unlabelled are a 13th label, which is scored like the others.
- A segment is right if it shares more than half of their union with a true one of its label.
- A step has 14 crops of 128 frames, or 2 whole recordings, which is about as many frames. With --tune, each model tries
  the learning rates of ``RATES`` with seed 0 on the dev part. ``MODELS`` has those with the best segment F1.
- The streams are given the potentials of the whole recording, one frame at a time, so only the decoding differs. The
  encoder itself looks about 3 seconds ahead, which a live system would add to the delay.
- An interval runs from the 5th to the 95th percentile of a label's total time in 200 sampled labellings. There is one
  for each test recording and each label. The temperature gives the dev recordings their highest likelihood.
"""

import argparse
import statistics
from collections import defaultdict
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import torch
from patterncrf_training import InputError
from patterncrf_training.experiments import BodyMovements, fit_config
from torch import Tensor

from torch_patterncrf import PatternCRF, diagnostics, segments

FRAMES_PER_SECOND, CHUNK, DELAYS = 2.5, 25, (0, 1, 2, 3, 5, 10, 15, 25)
RATES = (0.003, 0.1), (0.003, 0.3), (0.01, 0.1), (0.01, 0.3)  # of the encoder, and of the layer's weights
NO_RULES: dict[str, Any] = {"model.model.forbidden": []}
# For each model, its learning rates and what else it changes in the config.
MODELS: dict[str, tuple[Sequence[float], dict[str, Any]]] = {
    "softmax": ((0.01, 0.3), {**NO_RULES, "model.model.patterns.longer": []}),
    "first-order": ((0.01, 0.1), NO_RULES),
    "encoder-scored pairs": ((0.01, 0.3), {**NO_RULES, "model.model.potentials": "position"}),
    "rules, on crops": ((0.01, 0.1), {}),
    "rules, on whole recordings": (
        (0.01, 0.3),
        {"model.model.open_ends": False, "data.crop": None, "data.batch_size": 2},
    ),
}
STREAMED = "rules, on crops"

Rows = Sequence[tuple[Tensor, Tensor]]
"""For each recording, its ``[frames, columns]`` potentials and its true labels."""


def fit(
    name: str, rates: Sequence[float], seed: int, arguments: argparse.Namespace
) -> tuple[PatternCRF, dict[str, Rows]]:
    """Train a model. Returns its layer, and the rows of the dev and the test part."""
    changes = {"seed_everything": seed, "data.folder": arguments.folder, "trainer.max_steps": arguments.steps}
    changes |= {"model.optimizer.lr": rates[0], "model.pattern_group.lr": rates[1], **MODELS[name][1]}
    module, data = fit_config("activity", changes | {"trainer.accelerator": "cpu", "trainer.limit_val_batches": 0})
    model = module.model.requires_grad_(False)
    parts = {part: data.recordings[part] for part in ("dev", "test")}
    return model.crf, {part: [(model(x[None])[0], labels) for x, labels in own] for part, own in parts.items()}


def scores(predicted: Sequence[Tensor], rows: Rows) -> dict[str, float]:
    right = found = true = 0
    for guess, (_, labels) in zip(predicted, rows, strict=True):
        ours, theirs = segments(torch.stack([guess, labels]))
        right += sum(
            label == other and 2 * (min(stop, end) - max(start, begin)) > max(stop, end) - min(start, begin)
            for label, start, stop in ours
            for other, begin, end in theirs
        )
        found, true = found + len(ours), true + len(theirs)
    is_right = torch.cat(list(predicted)) == torch.cat([labels for _, labels in rows])
    return {"Accuracy, %": 100 * is_right.double().mean().item(), "Segment F1, %": 200 * right / (found + true)}


def decoded(crf: PatternCRF, rows: Rows, chunk: int = 2**30) -> list[Tensor]:
    """The labels of each recording, from chunks that are decoded one by one."""
    return [torch.cat([crf.decode(part[None])[0] for part in potentials.split(chunk)]) for potentials, _ in rows]


def streamed(crf: PatternCRF, rows: Rows, max_delay: int | None) -> list[Tensor]:
    labels = []
    for potentials, _ in rows:
        stream = crf.stream(max_delay=max_delay)
        labels.append(torch.cat([*map(stream.push, potentials.split(1)), stream.finish()]))
    return labels


def likeliest_now(crf: PatternCRF, rows: Rows) -> list[Tensor]:
    """At each frame, the label that is likeliest given the past. These labels need not keep the rules."""
    labels = []
    for potentials, _ in rows:
        stream, chances = crf.stream(probabilities=True), []
        for frame in potentials.split(1):
            stream.push(frame)
            chances.append(stream.newest)
        labels.append(torch.stack(chances).argmax(1))
    return labels


def fit_temperature(crf: PatternCRF, rows: Rows) -> float:
    """The temperature under which the true labels are likeliest. A recording that breaks a rule is left out."""
    rows = [row for row in rows if diagnostics.find_fault(crf, row[1]) is None]
    logarithm = torch.zeros((), requires_grad=True)
    optimizer = torch.optim.LBFGS([logarithm], line_search_fn="strong_wolfe")

    def loss() -> Tensor:
        optimizer.zero_grad()
        each = [crf.distribution(x[None], temperature=logarithm.exp()).log_prob(labels[None]) for x, labels in rows]
        (total := -torch.cat(each).sum() / sum(len(labels) for _, labels in rows)).backward()
        return total

    optimizer.step(loss)
    return logarithm.exp().item()


def coverage(crf: PatternCRF, rows: Rows, temperature: float) -> float:
    """How many in 100 of the sampled 90 % intervals hold the true time in their state."""
    held, generator, count = [], torch.Generator().manual_seed(0), crf.patterns.num_labels
    for potentials, labels in rows:
        samples = crf.distribution(potentials[None], temperature=temperature).sample((200,), generator=generator)
        times = torch.nn.functional.one_hot(samples[:, 0], count).sum(1).float()
        (low, high), true = times.quantile(torch.tensor([0.05, 0.95]), dim=0), labels.bincount(minlength=count)
        held.append((low <= true) & (true <= high))
    return 100 * torch.cat(held).double().mean().item()


def print_table(title: str, results: dict[str, list[dict[str, float]]]) -> None:
    """The mean of the seeds, and their range."""
    columns = list(next(iter(results.values()))[0])
    print(f"\n| {title} | {' | '.join(columns)} |\n|---{'|---:' * len(columns)}|")
    for name, runs in results.items():
        values = [[run[column] for run in runs] for column in columns]
        print(f"| {name} | {' | '.join(f'{statistics.mean(v):.1f} ({min(v):.1f} to {max(v):.1f})' for v in values)} |")


def draw(ways: dict[str, list[dict[str, float]]], path: Path) -> None:
    from matplotlib.figure import Figure

    def accuracies(way: str) -> list[float]:
        return [run["Accuracy, %"] for run in ways[way]]

    axes = Figure(figsize=(6, 3.2), layout="constrained").subplots()
    seconds, runs = [n / FRAMES_PER_SECOND for n in DELAYS], [accuracies(f"stream, max_delay={n}") for n in DELAYS]
    axes.plot(seconds, list(map(statistics.mean, runs)), "o-", label="a stream, with the seeds' range")
    axes.fill_between(seconds, list(map(min, runs)), list(map(max, runs)), alpha=0.2)
    for way, style in ("whole recording", "--"), ("chunks of 10 s, one by one", ":"), ("newest, with no delay", "-."):
        axes.axhline(statistics.mean(accuracies(way)), color="black", linestyle=style, linewidth=1, label=way)
    axes.set(xlabel="Most delay, s", ylabel="Accuracy, %", ylim=(None, 100))
    axes.legend(frameon=False, loc="lower right")
    axes.figure.savefig(path, dpi=110)  # type: ignore[union-attr]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("folder")
    parser.add_argument("--models", nargs="+", choices=MODELS, default=list(MODELS))
    parser.add_argument("--seeds", nargs="+", type=int, default=[0])
    parser.add_argument("--steps", type=int, default=600)
    parser.add_argument("--tune", action="store_true", help="score each pair of learning rates on the dev part instead")
    parser.add_argument("--picture", type=Path, help="where to draw the accuracy of a stream against its delay")
    arguments = parser.parse_args()
    torch.set_num_threads(1)
    try:
        crops = [labels.split(128)[:-1] for _, labels in BodyMovements(arguments.folder).recordings["train"]]
    except (InputError, OSError) as error:
        raise SystemExit(error) from None

    models, ways = defaultdict(list), defaultdict(list)
    for name in arguments.models:
        for rates in RATES if arguments.tune else ():
            crf, parts = fit(name, rates, 0, arguments)
            print(name, rates, scores(decoded(crf, parts["dev"]), parts["dev"]), flush=True)
        for seed in () if arguments.tune else arguments.seeds:
            crf, parts = fit(name, MODELS[name][0], seed, arguments)
            test, temperature = parts["test"], fit_temperature(crf, parts["dev"])
            held = {"Held, %": coverage(crf, test, 1), "Temperature": temperature}
            held["Held at that temperature, %"] = coverage(crf, test, temperature)
            models[name].append(scores(decoded(crf, test), test) | held)
            if name == STREAMED:
                closed = PatternCRF(crf.patterns, forbidden=crf.forbidden)
                refused = [
                    sum(diagnostics.find_fault(a, c) is not None for own in crops for c in own) for a in (closed, crf)
                ]
                labels = {
                    "whole recording": decoded(crf, test),
                    "chunks of 10 s, one by one": decoded(crf, test, CHUNK),
                }
                labels |= {f"stream, max_delay={n}": streamed(crf, test, n) for n in (None, *DELAYS)}
                labels["newest, with no delay"] = likeliest_now(crf, test)
                for way, predicted in labels.items():
                    ways[way].append(scores(predicted, test))
    if models:
        print_table("Model", models)
    if ways:
        print("\nOf {} training crops, closed ends refuse {} and open ends {}.".format(sum(map(len, crops)), *refused))
        print_table("Decoding", ways)
    if ways and arguments.picture:
        draw(ways, arguments.picture)


if __name__ == "__main__":
    main()
