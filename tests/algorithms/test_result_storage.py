"""What the algorithms and the backends in tensor operations return holds no other memory, and leaves none behind."""

import gc
from functools import partial

import pytest
import torch

from torch_patterncrf import PatternCRF, PatternSet, algorithms

PATTERNS = PatternSet.ngrams(3, 3)


def with_gradient(function, potentials):
    result = function(potentials)
    return result, *torch.autograd.grad(result.square().sum(), potentials)


def layer_queries(backend):
    crf = PatternCRF(PATTERNS, backend=backend)
    return {
        f"{backend} loss": partial(with_gradient, lambda x: crf(x, torch.zeros(x.shape[:2], dtype=torch.long))),
        f"{backend} marginals": partial(with_gradient, crf.marginals),
        f"{backend} pattern marginals": partial(with_gradient, lambda x: crf.distribution(x).pattern_marginals()),
        f"{backend} labels": lambda x: (crf.decode(x), crf.sample(x), *crf.distribution(x).topk(2)),
    }


QUERIES = {
    **layer_queries("torch"),
    **layer_queries("ring"),
    "log Z": partial(with_gradient, partial(algorithms.ring_log_partition, PATTERNS)),
    "semiring": partial(with_gradient, partial(algorithms.semiring_sum, PATTERNS)),
    "marginals": lambda x: [algorithms.explicit_marginals(PATTERNS, x)],
    "samples": lambda x: [algorithms.ring_sample(PATTERNS, x, method=method) for method in ("direct", "alias")],
    "best": partial(algorithms.nonnegative_map, PATTERNS),
}
each_query = pytest.mark.parametrize("query", QUERIES.values(), ids=QUERIES.keys())


@each_query
def test_results_and_gradients_own_a_resizable_storage_of_their_size(query):
    for tensor in query(torch.rand(2, 6, 3, requires_grad=True)):
        assert tensor.untyped_storage().resizable()
        assert tensor.untyped_storage().nbytes() == tensor.numel() * tensor.element_size()


@each_query
def test_no_tensor_waits_for_the_garbage_collector(query):
    potentials = torch.rand(2, 6, 3, requires_grad=True)
    query(potentials)  # The first call may import modules, which leaves cycles of its own.
    gc.collect()
    gc.set_debug(gc.DEBUG_SAVEALL)
    try:
        query(potentials)
        gc.collect()
        assert [thing.shape for thing in gc.garbage if type(thing) is torch.Tensor] == []
    finally:
        gc.set_debug(0)
        gc.garbage.clear()
