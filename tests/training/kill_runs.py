"""Kills runs of patterncrf fit at random times and resumes them: python kill_runs.py FOLDER RUNS.

Each attempt is a fork of this process, which spares it the imports. Prints how many kills there were.
"""

import os
import random
import signal
import sys
import time
from pathlib import Path

import torch
from made_up import trips, write_columns
from patterncrf_training.cli import main


def attempt(command, last, delay):
    """Run the command, and kill it ``delay`` seconds after its next checkpoint. Returns whether it was killed."""
    before = last.exists() and last.stat().st_mtime_ns
    if not (child := os.fork()):
        os._exit(main(command))
    deadline = float("inf")
    while (ended := os.waitpid(child, os.WNOHANG))[0] == 0:
        try:
            if deadline == float("inf") and last.stat().st_mtime_ns != before:
                deadline = time.monotonic() + delay
        except FileNotFoundError:
            pass
        if time.monotonic() >= deadline:
            os.kill(child, signal.SIGKILL)
        time.sleep(0.001)
    assert ended[1] in (0, signal.SIGKILL), ended
    return ended[1] != 0


if __name__ == "__main__":
    folder, kills, chance = Path(sys.argv[1]), 0, random.Random(0)
    # Epochs of one step, so that much of the time goes to writing checkpoints.
    command = ["fit", str(write_columns(folder / "train", trips(12, seed=0))), "--hidden-size=8", "--overwrite"]
    command += ["--min-epoch-steps=1", "--max-epochs=30", "--patience=8", "--trainer.accelerator=cpu", "--out"]
    assert main([*command, str(folder / "whole")]) == 0
    for number in range(int(sys.argv[2])):
        out, checkpoints = folder / f"run{number}", folder / f"run{number}.checkpoints"
        while attempt([*command, str(out)], checkpoints / "last.ckpt", chance.uniform(0, 0.15)) and not out.exists():
            kills += 1
            for name in ("last.ckpt", "best.ckpt"):
                torch.load(checkpoints / name, weights_only=True)
        assert (out / "weights.safetensors").read_bytes() == (folder / "whole" / "weights.safetensors").read_bytes()
    print(kills)
