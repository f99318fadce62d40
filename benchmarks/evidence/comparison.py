"""What the comparisons of output layers share: their arguments, their runs and their table."""

import argparse
import json
import logging
import statistics
from collections.abc import Callable, Collection
from pathlib import Path

import torch

HEADS = ("softmax", "first-order", "patterns")
QUIET = {"enable_progress_bar": False, "logger": False, "accelerator": "cpu"}


def argument_parser(description: str | None, heads: Collection[str] = HEADS) -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(description=description, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--heads", nargs="+", choices=heads, default=list(heads))
    parser.add_argument("--seeds", nargs="+", type=int, default=[0, 1, 2])
    parser.add_argument("--results", type=Path, help="JSON Lines file of finished runs, which are not run again")
    return parser


def _cell(values: list[float]) -> str:
    spread = f" ± {statistics.stdev(values):.2f}" if len(values) > 1 else ""
    return f"{statistics.mean(values):.2f}{spread}"


def compare(arguments: argparse.Namespace, measure: Callable[[str, int], dict[str, float]]) -> None:
    """Measure each head with each seed on one thread, and print means and sample standard deviations."""
    torch.set_num_threads(1)
    logging.getLogger("lightning.pytorch").setLevel(logging.WARNING)
    results, path = {}, arguments.results
    if path and path.exists():
        results = {(run["head"], run["seed"]): run["values"] for run in map(json.loads, path.read_text().splitlines())}
    for seed in arguments.seeds:
        for head in arguments.heads:
            if (head, seed) not in results:
                results[head, seed] = measure(head, seed)
                if path:
                    with path.open("a") as file:
                        print(json.dumps({"head": head, "seed": seed, "values": results[head, seed]}), file=file)
    columns = list(results[arguments.heads[0], arguments.seeds[0]])
    print("| Output layer | " + " | ".join(columns) + " |\n|---" + "|---:" * len(columns) + "|")
    for head in arguments.heads:
        cells = [_cell([results[head, seed][column] for seed in arguments.seeds]) for column in columns]
        print(f"| {head} | " + " | ".join(cells) + " |")
