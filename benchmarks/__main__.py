"""Print the tables of docs/speed.md."""

from __future__ import annotations

import argparse
import platform
import warnings
from collections.abc import Callable
from importlib.metadata import version
from pathlib import Path

import torch

from . import (
    deployment,
    devices,
    large_work,
    queries,
    real,
    resources,
    rules,
    shapes,
    signals,
    speed,
    tokens,
    workloads,
)

TABLES = (
    *("speed", "rows", "rules", "operations", "queries", "patterns", "alignment", "durations", "entropy", "spans"),
    *("tenfold", "growth", "memory", "start-up", "real", "streams", "open-ends", "viterbi", "tokens", "chains", "onnx"),
)
"""The last three start other runtimes, whose threads would disturb the rest."""


def main() -> None:
    parser = argparse.ArgumentParser("python -m benchmarks", description=__doc__)
    parser.add_argument("--only", nargs="+", choices=TABLES, default=TABLES, help="the tables to print")
    parser.add_argument("--pos", type=Path, help="a CoNLL-U file to mine patterns from; default: made-up sequences")
    parser.add_argument("--bio", type=Path, help="a CoNLL file with BIO labels")
    parser.add_argument("--dihedrals", type=Path, help="JSON Lines with `seq` and `label361`")
    parser.add_argument("--reads", type=Path, help="a folder of nanopore reads, as for examples/basecalling.py")
    parser.add_argument("--plot", type=Path, help="where to draw the speed table")
    parser.add_argument("--device", type=torch.device, help="print only both routes for tensors there, such as cuda")
    options = parser.parse_args()
    warnings.filterwarnings("ignore", "where received a uint8")
    torch.set_num_threads(2)

    pos = options.pos and real.read_text("Parts of speech", options.pos)
    bio = options.bio and real.read_text("Slots", options.bio)
    dihedrals = options.dihedrals and real.read_dihedrals(options.dihedrals)
    sequences = pos.tags if pos else workloads.made_up_sequences()
    tables: dict[str, Callable[[], None]] = {
        "speed": lambda: speed.speed(sequences, options.plot),
        "tokens": lambda: tokens.tokens(options.reads),
        "streams": signals.streams,
        "open-ends": signals.open_ends,
        "viterbi": signals.viterbi,
        "chains": shapes.chains,
        "rows": lambda: shapes.few_rows(sequences),
        "rules": lambda: rules.rules(sequences),
        "onnx": deployment.deployment,
        "device": lambda: devices.on_device(sequences, options.device),
        "operations": lambda: speed.operations(sequences),
        "queries": lambda: queries.queries(sequences),
        "patterns": large_work.many_patterns,
        "alignment": large_work.alignment,
        "durations": large_work.durations,
        "entropy": large_work.entropy,
        "spans": large_work.spans,
        "tenfold": large_work.ten_times,
        "growth": lambda: resources.growth(sequences),
        "memory": lambda: resources.memory(sequences),
        "start-up": resources.start_up,
        "real": lambda: real.real(pos, bio, dihedrals),
    }
    versions = ", ".join(f"{name} {version(name)}" for name in ("torch", "numba", "pytorch-crf", "python-crfsuite"))
    print(f"{platform.machine()}, Python {platform.python_version()}, {versions}; 2 threads")
    for name in ["device"] if options.device else options.only:
        torch.manual_seed(0)
        tables[name]()


if __name__ == "__main__":
    main()
