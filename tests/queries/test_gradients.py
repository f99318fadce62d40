import math

import pytest
import torch
from cases import BACKENDS
from torch.autograd import gradcheck, gradgradcheck
from torch.distributions import kl_divergence

from torch_patterncrf import END, START, PatternCRF, PatternSet

PATTERNS = PatternSet(2, [(0, 1), (1, 1, 0), (0, 1, 1), (START, 1), (0, END)])
MASK = torch.tensor([[1, 1, 1, 1], [0, 1, 0, 1]], dtype=torch.bool)
TAGS = torch.tensor([[1, 0, -100, 1], [0, 0, 1, 1]])
SETS = torch.tensor([[[1, 1], [0, 1], [1, 1], [1, 0]], [[1, 0], [1, 1], [1, 1], [1, 0]]], dtype=torch.bool)
COST = torch.tensor([[0.0, 2.0], [0.5, 0.0]])


def other(potentials):
    crf = PatternCRF(PatternSet(2, [(1, 0)]), learn_weights=False)
    return crf.distribution(potentials[..., :2].sin(), MASK)


QUERIES = {
    "loss": lambda crf, x: crf(x, TAGS, MASK, reduction="none"),
    "cost": lambda crf, x: crf(x, TAGS, MASK, cost=COST),
    "partial": lambda crf, x: crf(x, SETS, MASK, reduction="token_mean"),
    "log_partition": lambda crf, x: crf.log_partition(x, MASK),
    "marginals": lambda crf, x: crf.marginals(x, MASK),
    "pattern_marginals": lambda crf, x: crf.distribution(x, MASK).pattern_marginals(),
    "label_marginals": lambda crf, x: crf.distribution(x, MASK).label_marginals(),
    "log_marginals": lambda crf, x: crf.distribution(x, MASK).label_log_marginals().clamp(min=-99),
    "entropy": lambda crf, x: crf.distribution(x, MASK).entropy(),
    "kl": lambda crf, x: kl_divergence(crf.distribution(x, MASK), other(x)),
    "log_prob": lambda crf, x: crf.distribution(x, MASK).log_prob(TAGS),
    "span": lambda crf, x: crf.distribution(x, MASK).span_log_prob(TAGS, [(0, 0, 2), (1, 1, 4)]),
    "topk": lambda crf, x: crf.distribution(x, MASK).topk(2)[1],
}


def problem(backend, query, columns, forbidden=()):
    crf = PatternCRF(PATTERNS, forbidden=forbidden, learn_weights=False, backend=backend)
    del crf.weight

    def function(potentials, weight):
        crf.weight = weight
        return QUERIES[query](crf, potentials)

    shapes = (2, 4, columns), (len(PATTERNS),)
    return function, tuple(torch.randn(shape, dtype=torch.float64, requires_grad=True) for shape in shapes)


@pytest.mark.parametrize("columns", [2, len(PATTERNS)])
@pytest.mark.parametrize("query", QUERIES)
@pytest.mark.parametrize("backend", BACKENDS)
def test_gradcheck(backend, query, columns):
    assert gradcheck(*problem(backend, query, columns), fast_mode=query not in ("loss", "log_partition"))


@pytest.mark.parametrize("columns", [2, len(PATTERNS)])
@pytest.mark.parametrize("query", ["loss", "marginals", "pattern_marginals", "log_marginals", "entropy", "kl", "span"])
@pytest.mark.parametrize("backend", BACKENDS)
def test_gradgradcheck_under_constraints(backend, query, columns):
    assert gradgradcheck(*problem(backend, query, columns, [(0, 0, 0), (START, 1, 1)]), fast_mode=True)


@pytest.mark.parametrize("backend", BACKENDS)
def test_higher_derivatives_stay_finite_at_minus_infinity(backend):
    potentials = torch.randn(3, 4, len(PATTERNS), dtype=torch.float64)
    potentials[0, 1, 0] = potentials[0, 2, 3] = potentials[1, 2, :2] = -math.inf
    crf = PatternCRF(PATTERNS, backend=backend).double()
    value = crf.distribution(potentials.requires_grad_()).entropy().sum()
    for _ in range(2):
        (gradient,) = torch.autograd.grad(value, potentials, create_graph=True)
        assert gradient.isfinite().all()
        assert gradient[0].any()
        assert not gradient[1].any()
        value = gradient.square().sum()


@pytest.mark.parametrize("backend", BACKENDS)
def test_higher_derivatives_of_an_empty_batch(backend):
    crf = PatternCRF(PATTERNS, backend=backend)
    for shape in (0, 3, 2), (2, 0, 2), (2, 0, len(PATTERNS)):
        potentials = torch.zeros(shape, requires_grad=True)
        crf.distribution(potentials).entropy().sum().backward()
        assert potentials.grad.shape == shape
        assert not crf.weight.grad.any()


@pytest.mark.parametrize("backend", ["torch", "numba"])
@pytest.mark.parametrize("low", [-1e5, -1e7, torch.finfo(torch.float32).min])
def test_to_the_entropy_a_very_low_weight_is_as_minus_infinity(backend, low):
    crf = PatternCRF(PatternSet(3, [(0, 1), (1, 2), (2, 0, 1), (2, 2)]), backend=backend)
    potentials, gradients = torch.randn(2, 5, 3, requires_grad=True), []
    for value in low, -torch.inf:
        crf.weight.data[[3, 5]] = value
        entropy = crf.distribution(potentials).entropy()
        entropy /= 4  # It may be changed in place.
        gradients.append(torch.autograd.grad(entropy.sum(), [potentials, crf.weight]))
    torch.testing.assert_close(*gradients)


def test_a_huge_weight_that_one_row_reads_stays_out_of_the_divergence_of_another():
    first, second = (PatternCRF(PatternSet(3, [(0, 1), (1, 2)])) for _ in range(2))
    second.weight.data[4] = torch.finfo(torch.float32).min
    potentials, gradients = torch.randn(2, 2, 5, 3), []
    potentials[:, 1, :, 2] = -torch.inf
    potentials.requires_grad_()
    for rows in slice(2), slice(1, 2):
        both = first.distribution(potentials[0, rows]), second.distribution(potentials[1, rows])
        gradients.append(torch.autograd.grad(torch.distributions.kl_divergence(*both)[-1], potentials)[0][:, 1])
    torch.testing.assert_close(*gradients)


@pytest.mark.parametrize("reduction", ["mean", "sum", "token_mean"])
@pytest.mark.parametrize("name", ["numba", "torch", "ring"])
def test_a_reduced_loss_may_be_changed_in_place(name, reduction):
    potentials, tags = torch.randn(1, 1, 3, requires_grad=True), torch.tensor([[2]])
    loss = PatternCRF(PatternSet(3), backend=name)(potentials, tags, reduction=reduction)
    loss /= 2
    loss.backward()
    torch.testing.assert_close(potentials.grad, (potentials.detach().softmax(2) - torch.tensor([0, 0, 1])) / 2)
