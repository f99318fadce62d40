"""A job that is laid out once runs on later batches, and leaves nothing of one to the next."""

import gc
import threading
import weakref

import pytest
import torch
from torch.testing import assert_close

from torch_patterncrf import PatternCRF, PatternSet
from torch_patterncrf._backends.compiled import launch, workspace


@pytest.fixture
def laid_out(monkeypatch):
    """Gains an item for each launch that is laid out, on a thread that has kept none."""
    made, lay_out = [], launch.Launch.__init__
    monkeypatch.setattr(workspace, "_idle", threading.local())
    monkeypatch.setattr(launch.Launch, "__init__", lambda *given: made.append(None) or lay_out(*given))
    return made


def chain_log_z(potentials, weight):
    """Of one row, by the textbook's recurrence."""
    count = potentials.shape[1]
    singles, pairs, starts, ends = weight.split([count, count * count, count, count])
    messages = starts + singles + potentials[0]
    for scores in potentials[1:]:
        messages = (messages[:, None] + pairs.view(count, count)).logsumexp(0) + singles + scores
    return (messages + ends).logsumexp(0)


@pytest.mark.parametrize("labels", [3, 30], ids=["plain arcs", "a block"])
def test_gradients_are_right_after_later_batches_have_used_the_same_launch(labels, laid_out):
    crf, found, expected = PatternCRF(PatternSet.linear_chain(labels), backend="numba"), [], []
    for lengths in [5, 2, 4], [1, 5, 5], [5, 5, 5]:
        weight = torch.randn(len(crf.patterns), requires_grad=True)
        potentials = torch.randn(3, 5, labels, requires_grad=True)
        mask = torch.arange(5) < torch.tensor(lengths)[:, None]
        dist = torch.func.functional_call(Distribution(crf), {"crf.weight": weight}, (potentials, mask))
        found.append((dist.log_partition().sum(), (potentials, weight)))
        rows = (chain_log_z(row[:length], weight) for row, length in zip(potentials, lengths, strict=True))
        expected.append(torch.autograd.grad(sum(rows), (potentials, weight)))
    assert_close([torch.autograd.grad(*pair) for pair in found], expected)
    assert len(laid_out) == 1


class Distribution(torch.nn.Module):
    def __init__(self, crf):
        super().__init__()
        self.crf = crf

    def forward(self, *inputs):
        return self.crf.distribution(*inputs)


def test_a_kept_launch_holds_no_tensor_of_a_call_and_goes_with_its_layer(laid_out):
    crf, potentials = PatternCRF(PatternSet(["kept", "once"])), torch.randn(1, 4, 2)
    tensors = weakref.ref(potentials), weakref.ref(crf.decode(potentials))
    (kept,) = workspace._idle.workspace.launches(crf._crf_model).values()
    kept = weakref.ref(kept)
    del potentials
    assert [tensor() for tensor in tensors] == [None, None]
    del crf
    gc.collect()
    assert kept() is None


@pytest.mark.parametrize(("limit", "size"), [("_SMALL_LAUNCH_BYTES", 100), ("_KEPT_LAUNCH_BYTES", 100)])
def test_launches_past_the_limits_are_laid_out_again(limit, size, laid_out, monkeypatch):
    monkeypatch.setattr(workspace, limit, size)
    crf = PatternCRF(PatternSet(2))
    for time in 3, 2, 3:
        assert crf.decode(torch.eye(3, 2)[None, :time])[0, :2].tolist() == [0, 1]
    assert len(laid_out) == 3
