"""Chooses the settings of examples/basecalling.py, and asks where its gain comes from and whether that lasts.

python -m benchmarks.evidence.basecalling_study FOLDER [--only tune longer equal-time contexts] [--results FILE]

``tune`` gives each output layer the same search, with seed 0 and on the dev part alone: the learning rate, then the
stride, then how the head starts. CTC's beam and bonus are chosen on top of that. ``longer`` doubles the steps until the
dev edits of seed 0 stop falling, and reports the best length. ``equal-time`` gives CTC the steps that take as long as
ours. ``contexts`` changes only the length of the contexts, and so also the number of parameters.

It runs two processes of one thread each, for about an hour.
"""

import argparse
import itertools
import json
import statistics
import sys
import time
from collections.abc import Sequence
from concurrent.futures import ProcessPoolExecutor
from dataclasses import replace
from functools import cache
from pathlib import Path
from typing import Any

import torch
from patterncrf_training.experiments.fast5 import read_folder

sys.path.insert(0, str(Path(__file__).parents[2] / "examples"))
from basecalling import LAYERS, Settings, edit_rate, summary, train

RIVALS = "ctc", "patterns"
SEARCH: dict[str, Any] = {
    "learning_rate": (0.005, 0.01, 0.02, 0.04, 0.08, 0.16),
    "stride": (3, 4, 5),
    "zero_head": (False, True),
}
BEAMS, BONUSES = (1, 5, 20), (0, 0.2, 0.4, 0.6)
PARTS = "tune", "longer", "equal-time", "contexts"

Run = tuple[Settings, int, bool]
"""The settings, the seed, and whether to measure on the test part."""
_read_folder = cache(read_folder)


def measure(folder: Path, settings: Settings, seed: int, tested: bool) -> dict[str, float]:
    torch.set_num_threads(1)
    parts = _read_folder(folder)
    train(replace(settings, steps=3), folder, seed)  # So that loading the kernels is not timed.
    start = time.process_time()
    model = train(settings, folder, seed)
    found = {"seconds": time.process_time() - start, "parameters": sum(p.numel() for p in model.parameters())}
    return found | {name: edit_rate(model, parts[name], settings) for name in ["dev", "test"][: 1 + tested]}


class Study:
    """Runs what it is asked for in two processes, and keeps the results."""

    def __init__(self, folder: Path, seeds: Sequence[int], results: Path | None) -> None:
        self.folder, self.seeds, self.results = folder, seeds, results
        lines = results.read_text().splitlines() if results and results.exists() else []
        self.done: dict[str, dict[str, float]] = dict(map(json.loads, lines))

    def run(self, runs: Sequence[Run]) -> list[dict[str, float]]:
        with ProcessPoolExecutor(2) as pool:
            started = {repr(run): pool.submit(measure, self.folder, *run) for run in runs if repr(run) not in self.done}
            for key, future in started.items():
                self.done[key] = future.result()
                if self.results:
                    with self.results.open("a") as file:
                        print(json.dumps([key, self.done[key]]), file=file)
        return [self.done[repr(run)] for run in runs]

    def report(self, title: str, rows: Sequence[Settings]) -> None:
        """Print a table with every seed of each of the settings."""
        results = iter(self.run([(settings, seed, True) for settings in rows for seed in self.seeds]))
        print(f"\n{title}\n\n| Layer | Context | Steps | Parameters | Training, s | Dev, % | Test, % |\n{'|---' * 7}|")
        for settings in rows:
            own = list(itertools.islice(results, len(self.seeds)))
            cells = (summary([result[name] for result in own]) for name in ("seconds", "dev", "test"))
            context = "" if settings.layer == "ctc" else settings.context
            print(
                f"| {settings.layer} | {context} | {settings.steps} | {own[0]['parameters']:,} | {' | '.join(cells)} |"
            )

    def tune(self) -> None:
        best = {layer: Settings(layer, width=LAYERS[layer].width) for layer in LAYERS}
        for name, values in SEARCH.items():
            tried = [replace(settings, **{name: value}) for settings in best.values() for value in values]
            rates = [result["dev"] for result in self.run([(settings, 0, False) for settings in tried])]
            for layer in LAYERS:
                own = {settings: rate for settings, rate in zip(tried, rates, strict=True) if settings.layer == layer}
                best[layer] = min(own, key=own.__getitem__)
                print(layer, name, {getattr(settings, name): round(rate, 2) for settings, rate in own.items()})
        torch.set_num_threads(1)
        parts = _read_folder(self.folder)
        model = train(best["ctc"], self.folder, 0)
        own_rates = {
            pair: edit_rate(model, parts["dev"], replace(best["ctc"], beam=pair[0], bonus=pair[1]))
            for pair in itertools.product(BEAMS, BONUSES)
        }
        print("ctc beam and bonus", {pair: round(rate, 2) for pair, rate in own_rates.items()})
        beam, bonus = min(own_rates, key=own_rates.__getitem__)
        print("Chosen:", replace(best["ctc"], beam=beam, bonus=bonus), best["global"], best["patterns"], sep="\n")

    def longer(self) -> None:
        rising = [LAYERS[layer] for layer in RIVALS]
        best: dict[str, tuple[Settings, float]] = {}
        while rising:
            tried, rising = zip(rising, self.run([(settings, 0, True) for settings in rising]), strict=True), []
            for settings, result in tried:
                print(f"{settings.layer}, {settings.steps} steps: {result['dev']:.2f} on dev", flush=True)
                if settings.layer not in best or result["dev"] < best[settings.layer][1]:
                    best[settings.layer] = settings, result["dev"]
                    rising.append(replace(settings, steps=2 * settings.steps))
        self.report("Until the dev edits stop falling", [settings for settings, _ in best.values()])

    def equal_time(self) -> None:
        ctc, ours = (LAYERS[layer] for layer in RIVALS)
        results = self.run([(settings, seed, True) for seed in self.seeds for settings in (ctc, ours)])
        theirs, own = (statistics.mean(result["seconds"] for result in results[side::2]) for side in (0, 1))
        self.report("Equal training time", [replace(ctc, steps=round(ctc.steps * own / theirs)), ours])

    def contexts(self) -> None:
        self.report("Contexts", [replace(LAYERS["patterns"], context=length) for length in range(1, 6)])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--only", nargs="+", choices=PARTS, default=PARTS)
    parser.add_argument("--seeds", nargs="+", type=int, default=[0, 1, 2])
    parser.add_argument("--results", type=Path, help="JSON Lines file of runs that are done, for this folder and code")
    arguments = parser.parse_args()
    study = Study(arguments.folder, arguments.seeds, arguments.results)
    for part in arguments.only:
        getattr(study, part.replace("-", "_"))()


if __name__ == "__main__":
    main()
