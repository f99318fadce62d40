import subprocess
import sys
from pathlib import Path

import pytest
import torch


@pytest.mark.skipif(torch.__version__ < "2.10", reason="needs a device that is written in Python")
def test_on_a_pretended_device():
    command = [
        sys.executable,
        "-m",
        "pytest",
        "-q",
        "-p",
        "no:cacheprovider",
        Path(__file__).with_name("on_a_device.py"),
    ]
    result = subprocess.run(command, capture_output=True, text=True)
    assert result.returncode == 0, result.stdout[-5000:]


@pytest.mark.skipif(not hasattr(torch.Tag, "cudagraph_unsafe"), reason="needs the tag")
def test_no_operator_is_captured_in_a_cuda_graph():
    import torch_patterncrf  # noqa: F401

    for name in "evaluate", "marginals", "probabilities", "curvature", "log_marginals", "spans", "decode", "sample":
        assert torch.Tag.cudagraph_unsafe in getattr(torch.ops.torch_patterncrf, name).default.tags
