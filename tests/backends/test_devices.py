import subprocess
import sys
from pathlib import Path

import pytest
import torch


@pytest.mark.skipif(torch.__version__ < "2.10", reason="needs a device that is written in Python")
def test_on_a_pretended_device():
    """Of the invariants, it runs those that are quick there. ``make quick DEVICE=pretend`` runs them all."""
    files = [Path(__file__).with_name(name) for name in ("on_a_device.py", "test_invariants.py")]
    options = ["--device=pretend", "--hypothesis-profile=quick", "-k", "on_a_device or numba-torch.float32"]
    command = [sys.executable, "-m", "pytest", "-q", "-p", "no:cacheprovider", *options, *files]
    result = subprocess.run(command, capture_output=True, text=True)
    assert result.returncode == 0, result.stdout[-5000:] + result.stderr[-5000:]


@pytest.mark.skipif(not hasattr(torch.Tag, "cudagraph_unsafe"), reason="needs the tag")
def test_no_operator_is_captured_in_a_cuda_graph():
    import torch_patterncrf  # noqa: F401

    for name in "evaluate", "marginals", "probabilities", "curvature", "log_marginals", "spans", "decode", "sample":
        assert torch.Tag.cudagraph_unsafe in getattr(torch.ops.torch_patterncrf, name).default.tags
