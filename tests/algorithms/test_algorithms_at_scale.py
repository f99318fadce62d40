"""Every algorithm against every backend, far beyond the reach of enumeration."""

import functools

import numpy as np
import pytest
import torch
from cases import BACKENDS, random_patterns
from oracle import ends

from torch_patterncrf import END, START, PatternCRF, PatternSet, algorithms, semirings
from torch_patterncrf.diagnostics import record_recomputations

ANCHORED = [(START, 0), (START, 1, 0), (1, END), (0, 1, END)]
PROBLEMS = {
    "500 positions, 1,000 patterns": (PatternSet(8, [*random_patterns(8, 988)[8:], *ANCHORED]), 500),
    "a deep suffix tree": (PatternSet(2, [(0,) * 40, (0,) * 23 + (1,), (1, 0) * 19, (1, 0, 0), *ANCHORED]), 90),
}
problems = pytest.mark.parametrize("name", PROBLEMS)
backends = pytest.mark.parametrize("backend", BACKENDS)


@functools.cache
def inputs(name, nonnegative=False):
    patterns, time = PROBLEMS[name]
    generator = torch.Generator().manual_seed(0)
    potentials = torch.randn(2, time, len(patterns), dtype=torch.float64, generator=generator)
    mask = torch.rand(2, time, generator=generator) < torch.tensor([[1], [0.8]])
    potentials[1, :, 0] += 3  # Long runs, so that the long patterns matter.
    if nonnegative:
        potentials[..., patterns.num_labels :].abs_()
    return patterns, potentials, mask


@functools.cache
def by_the_paper(name):
    """Computed once for all backends, and by no recomputation."""
    arguments, methods = inputs(name), ("dense", "sparse")
    with record_recomputations() as log:
        results = {
            "log_z": [algorithms.ring_log_partition(*arguments)]
            + [algorithms.semiring_sum(*arguments, method=method) for method in methods],
            "best": [algorithms.semiring_sum(*arguments, semiring=semirings.MAX, method=method) for method in methods],
            "marginals": algorithms.explicit_marginals(*arguments),
            "samples": [
                algorithms.ring_sample(*arguments, num_samples=count, method=method)
                for method, count in (("direct", 24), ("alias", 2000))
            ],
            "map": [algorithms.nonnegative_map(*inputs(name, True), fft=fft) for fft in (False, True)],
        }
    assert log == []
    return results


def layer(name, backend):
    return PatternCRF(PROBLEMS[name][0], learn_weights=False, backend=backend)


@problems
@backends
def test_log_z_and_marginals(name, backend):
    (_, potentials, mask), results = inputs(name), by_the_paper(name)
    potentials = potentials.clone().requires_grad_()
    with record_recomputations() as log:
        log_z = layer(name, backend).log_partition(potentials, mask)
        (gradient,) = torch.autograd.grad(log_z.sum(), potentials)
    assert log == []
    for result in results["log_z"]:
        torch.testing.assert_close(result, log_z, rtol=1e-9, atol=0)
    torch.testing.assert_close(results["marginals"], gradient, rtol=0, atol=1e-7)


@problems
@backends
def test_best_labellings(name, backend):
    crf, results = layer(name, backend), by_the_paper(name)
    distribution = crf.distribution(*inputs(name)[1:])
    for best in results["best"]:
        torch.testing.assert_close(best, distribution.score(distribution.mode), rtol=1e-9, atol=0)
    distribution = crf.distribution(*inputs(name, True)[1:])
    for tags, score in results["map"]:
        assert torch.equal(tags, distribution.mode)
        torch.testing.assert_close(score, distribution.score(tags), rtol=1e-9, atol=0)


@problems
@backends
def test_samples_have_the_label_marginals_and_the_entropy(name, backend):
    _, potentials, mask = inputs(name)
    distribution = layer(name, backend).distribution(potentials, mask)
    marginals, entropy = distribution.label_marginals(), distribution.entropy()
    for samples in by_the_paper(name)["samples"]:
        counts = (samples[..., None] == torch.arange(marginals.shape[2])).sum(0)
        assert ((counts - len(samples) * marginals).abs() <= 5 * (len(samples) * marginals).sqrt() + 3).all()
        surprise = -distribution.log_prob(samples[:100])
        assert ((surprise.mean(0) - entropy).abs() <= 5 * surprise.std(0) / len(surprise) ** 0.5).all()


@problems
def test_the_score_of_algorithm_6_is_that_of_its_labels(name):
    patterns, potentials, _ = inputs(name, True)
    tags, scores = by_the_paper(name)["map"][0]
    labels = tags[0].tolist()
    expected = sum(potentials[0, ends(pattern, labels), column].sum() for column, pattern in enumerate(patterns))
    np.testing.assert_allclose(scores[0], expected, 1e-12)


@backends
def test_the_cross_check_on_a_layer_with_weights_and_forbidden_patterns(backend):
    patterns, forbidden = random_patterns(4, 60), [(0, 0, 0), (START, 3)]
    crf = PatternCRF(patterns, forbidden=forbidden, backend=backend, dtype=torch.float64)
    torch.nn.init.normal_(crf.weight)
    arguments = patterns, torch.randn(3, 40, 4, dtype=torch.float64), torch.rand(3, 40) < 0.8
    options = {"log_partition": crf.log_partition, "weight": crf.weight}
    with torch.inference_mode():
        assert algorithms.check_marginals(*arguments, forbidden=forbidden, **options) < 1e-10
    assert crf.weight.grad is None
    with pytest.raises(AssertionError, match="marginals differ by"):
        algorithms.check_marginals(*arguments, **options)
