"""Running a script in a process of its own."""

import os
import subprocess
import sys

from torch_patterncrf import PatternCRF

LOSS = """
import torch, torch_patterncrf as library
crf = library.PatternCRF(library.PatternSet.linear_chain(17))
emissions, tags = torch.randn(64, 128, 17), torch.randint(17, (64, 128))
expected = torch.nn.functional.cross_entropy(emissions.transpose(1, 2), tags, reduction="none").sum(1)
def check():
    assert torch.allclose(crf(emissions, tags, reduction="none"), expected, rtol=1e-5)
"""


def run(script, cwd=None, **environment):
    """Its output. A variable that is given as ``None`` is unset."""
    variables = {name: value for name, value in (os.environ | environment).items() if value is not None}
    command = [sys.executable, "-c", script]
    result = subprocess.run(command, capture_output=True, text=True, cwd=cwd, env=variables, timeout=240)
    assert result.returncode == 0, result.stderr
    return result.stdout.strip()


def trained(backend, patterns):
    crf = PatternCRF(patterns, forbidden=[patterns.labels[:1] * 3], backend=backend)
    crf.weight.data.normal_()
    return crf
