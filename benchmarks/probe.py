"""Measurements that need a process of their own. Linux only, as they read ``/proc``."""

from __future__ import annotations

import json
import os
import pickle
import re
import subprocess
import sys
import time
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any


def in_new_process(name: str, *arguments: Any, **environment: str) -> Any:
    """The result of this module's function ``name``."""
    command = [sys.executable, "-m", __spec__.name, name]
    result = subprocess.run(
        command, input=pickle.dumps(arguments), stdout=subprocess.PIPE, check=True, env=os.environ | environment
    )
    return json.loads(result.stdout)


def _megabytes(field: str) -> float:
    found = re.search(rf"{field}:\s+(\d+)", Path("/proc/self/status").read_text())
    assert found is not None
    return int(found[1]) * 1024 / 1e6


def memory(patterns: Any, columns: int, batch: int, length: int, backend: str) -> tuple[float, float, float]:
    """One training step's peak MB above the inputs and above the imports, and its seconds."""
    import torch
    import torchcrf

    from .workloads import inputs, layer, training_step

    torch.set_num_threads(2)
    warnings.filterwarnings("ignore", "where received a uint8")
    imported = _megabytes("VmRSS")
    model = (
        torchcrf.CRF(patterns.num_labels, batch_first=True) if backend == "pytorch-crf" else layer(patterns, backend)
    )
    training_step(model, *inputs(patterns.num_labels, columns, 1, 2))()
    step = training_step(model, *inputs(patterns.num_labels, columns, batch, length))
    Path("/proc/self/clear_refs").write_text("5")  # Resets the peak.
    before, start = _megabytes("VmRSS"), time.perf_counter()
    step()
    return _megabytes("VmHWM") - before, _megabytes("VmHWM") - imported, time.perf_counter() - start


def whole_job(set_up: Callable[..., Callable[[], object]], *sizes: int) -> tuple[float, float]:
    """The peak MB of setting a call up and making it twice, above that of a tiny step, and the second's seconds."""
    import torch

    from torch_patterncrf import PatternSet

    from .workloads import inputs, layer, training_step

    torch.set_num_threads(2)
    torch.manual_seed(0)
    training_step(layer(PatternSet.linear_chain(2)), *inputs(2, 0, 1, 2))()
    Path("/proc/self/clear_refs").write_text("5")  # Resets the peak.
    before, call = _megabytes("VmRSS"), set_up(*sizes)
    call()
    start = time.perf_counter()
    call()
    return _megabytes("VmHWM") - before, time.perf_counter() - start


def long_stream(positions: int) -> tuple[float, int, float]:
    """The peak MB of a stream of 17 labels, how many of its last million labels differ from ``decode``'s, and seconds.

    The same million positions come again and again, so ``decode`` of two of them says what the last must be.
    """
    import torch

    from torch_patterncrf import PatternSet

    from .workloads import LABELS, layer

    torch.manual_seed(0)
    crf, million = layer(PatternSet.linear_chain(LABELS)), torch.randn(10**6, LABELS)
    expected = crf.decode(million.repeat(min(2, positions // 10**6), 1).double()[None])[0, -(10**6) :]
    found, stream, count = torch.zeros_like(expected), crf.stream(), 0
    Path("/proc/self/clear_refs").write_text("5")  # Resets the peak.
    before, start = _megabytes("VmRSS"), time.perf_counter()
    for chunk in (*million.split(10_000) * (positions // 10**6), None):
        labels = stream.finish() if chunk is None else stream.push(chunk)
        count += len(labels)
        if (stop := count - (positions - 10**6)) > 0:
            found[max(0, stop - len(labels)) : stop] = labels[-stop:]
    return _megabytes("VmHWM") - before, int((found != expected).sum()), time.perf_counter() - start


def start_up() -> list[float]:
    """Seconds for the import after torch's, the first loss and backward, and the first ``decode``."""
    import torch

    marks = [time.perf_counter()]
    from torch_patterncrf import PatternCRF, PatternSet

    marks.append(time.perf_counter())
    crf, emissions = PatternCRF(PatternSet.linear_chain(17)), torch.randn(32, 128, 17)
    crf(emissions, emissions.argmax(2)).backward()
    marks.append(time.perf_counter())
    crf.decode(emissions)
    marks.append(time.perf_counter())
    return [marks[index + 1] - marks[index] for index in range(3)]


if __name__ == "__main__":
    print(json.dumps(globals()[sys.argv[1]](*pickle.load(sys.stdin.buffer))))
