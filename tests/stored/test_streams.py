"""Streams that an earlier version pickled."""

import pickle
from pathlib import Path

import pytest
import torch


def test_a_stream_of_format_1_goes_on():
    """If this fails because the states are numbered anew, the stored numbers need a migration."""
    crf, potentials, handed, stream = pickle.loads((Path(__file__).parent / "stream_1.pickle").read_bytes())
    assert len(stream.pending) > 2 and stream.newest.sum().item() == pytest.approx(1)
    found = torch.cat([handed, stream.push(potentials[20:]), stream.finish()])
    assert torch.equal(found, crf.decode(potentials[None])[0])
    assert b"numpy" not in pickle.dumps(stream), "arrays that NumPy 2 pickled do not open under NumPy 1"
