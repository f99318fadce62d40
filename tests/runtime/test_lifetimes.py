"""Nothing large outlives its use, and what the layer returns is memory that torch can resize."""

import gc
import tracemalloc

import pytest
import torch
from torch.testing import assert_close
from torch.utils.checkpoint import checkpoint

from torch_patterncrf import PatternCRF, PatternSet, compat

LABELS = 100
LOSSES = {
    "mean": lambda crf, emissions, tags: crf(emissions, tags),
    "by row": lambda crf, emissions, tags: crf(emissions, tags, reduction="none").sum(),
    "label sets": lambda crf, emissions, tags: crf(emissions, torch.nn.functional.one_hot(tags, LABELS).bool()),
    "log Z": lambda crf, emissions, tags: crf.log_partition(emissions).sum(),
    "log_prob": lambda crf, emissions, tags: crf.distribution(emissions).log_prob(tags).sum(),
    "entropy": lambda crf, emissions, tags: crf.distribution(emissions).entropy().sum(),
    "log-marginals": lambda crf, emissions, tags: crf.distribution(emissions).label_log_marginals()[..., 1].sum(),
}


def problem():
    """A chain with a block, in which one row needs float64."""
    crf = PatternCRF(PatternSet.linear_chain(LABELS), forbidden=[(0, 0)])
    emissions = torch.randn(8, 16, LABELS)
    emissions[3, :2, 0] = 200
    return crf, emissions.requires_grad_(), torch.randint(1, LABELS, (8, 16))


def live_tensors():
    gc.collect()
    return sum(type(thing) is torch.Tensor and thing.numel() > LABELS for thing in gc.get_objects())


@pytest.mark.filterwarnings("ignore::FutureWarning")  # Looking at every object wakes torch's deprecated ones.
@pytest.mark.parametrize("name", LOSSES)
def test_a_loss_that_is_kept_after_backward_holds_nothing_large(name):
    inputs, kept = problem(), []
    LOSSES[name](*inputs).backward()
    before = live_tensors()
    tracemalloc.start()  # It sees NumPy's memory, in which the kernels keep the weights.
    try:
        for _ in range(3):
            kept.append(LOSSES[name](*inputs))
            kept[-1].backward()
        arrays = tracemalloc.take_snapshot().filter_traces([tracemalloc.DomainFilter(False, 0)])
    finally:
        tracemalloc.stop()
    assert live_tensors() == before
    assert sum(trace.size for trace in arrays.traces) == 0


def test_the_counts_survive_offloading_recomputation_and_a_second_backward():
    crf, emissions, tags = problem()
    expected = torch.autograd.grad(loss := crf(emissions, tags), crf.weight, retain_graph=True)
    assert_close(torch.autograd.grad(loss, crf.weight), expected)
    with torch.autograd.graph.saved_tensors_hooks(lambda tensor: tensor.detach().clone(), lambda tensor: tensor):
        loss = crf(emissions, tags)
    assert_close(torch.autograd.grad(loss, crf.weight), expected)
    assert_close(torch.autograd.grad(checkpoint(crf, emissions, tags, use_reentrant=False), crf.weight), expected)


@pytest.mark.parametrize(("labels", "time"), [(5, 4), (1100, 2), (5, 250_000)], ids=["small", "many labels", "long"])
def test_every_result_and_gradient_can_be_resized(labels, time):
    crf, drop_in = PatternCRF(PatternSet.linear_chain(labels)), compat.CRF(labels, batch_first=True)
    emissions, tags = torch.randn(1, time, labels, requires_grad=True), torch.zeros(1, time, dtype=torch.long)
    dist = crf.distribution(emissions)
    results = [crf.marginals(emissions), dist.mode, dist.sample(), *dist.topk(2), dist.log_partition()]
    results += [dist.label_log_marginals(), dist.span_log_prob(tags, [(0, 0, 2)])]
    for loss, layer in (crf(emissions, tags), crf), (drop_in(emissions, tags), drop_in):
        results += torch.autograd.grad(loss, [emissions, *layer.parameters()])
    assert [tensor.untyped_storage().resizable() for tensor in [emissions, tags, *results]] == [True] * 16
