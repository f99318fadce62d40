"""torch.func over the queries, against loops of plain autograd."""

import pytest
import torch
from cases import BACKENDS
from torch.func import functional_call, grad, jacrev, vmap
from torch.testing import assert_close

from torch_patterncrf import END, PatternCRF, PatternSet, compat

PATTERNS = PatternSet(3, [(0, 1), (1, 1, 2), (2, END)])
TAGS = torch.tensor([[0, 1, 1, 2], [2, -100, 0, 1], [1, 1, 1, 0]])
MASK = torch.tensor([[1, 1, 1, 1], [1, 1, 1, 0], [0, 1, 1, 1]]).bool()
QUERIES = {
    "loss": lambda crf, x, tags, mask: crf(x, tags, mask, reduction="none"),
    "partial": lambda crf, x, tags, mask: crf(x, tags[..., None] != torch.arange(3), mask, reduction="none"),
    "log_partition": lambda crf, x, tags, mask: crf.log_partition(x, mask),
    "marginals": lambda crf, x, tags, mask: crf.marginals(x, mask),
    "entropy": lambda crf, x, tags, mask: crf.distribution(x, mask).entropy(),
    "log_prob": lambda crf, x, tags, mask: crf.distribution(x, mask).log_prob(tags),
    "log_marginals": lambda crf, x, tags, mask: crf.distribution(x, mask).label_log_marginals().exp(),
}


class Asking(torch.nn.Module):
    def __init__(self, query, backend):
        super().__init__()
        self.crf, self.query = PatternCRF(PATTERNS, forbidden=[(2, 2)], backend=backend), query

    def forward(self, *inputs):
        return self.query(self.crf, *inputs)


def function_of(query, backend="auto"):
    model = Asking(query, backend)
    return lambda weight, *inputs: functional_call(model, {"crf.weight": weight}, inputs)


@pytest.fixture(
    params=[*(("auto", name) for name in QUERIES), *((backend, "loss") for backend in BACKENDS[:2])], ids=str
)
def function(request):
    return function_of(QUERIES[request.param[1]], request.param[0])


def scores(*front, columns=3):
    return torch.randn(*front, len(PATTERNS)).double(), torch.randn(3, 4, columns).double()


@pytest.mark.parametrize("columns", [3, len(PATTERNS)])
def test_jacrev(function, columns):
    inputs = scores(columns=columns)
    expected = torch.autograd.functional.jacobian(lambda *both: function(*both, TAGS, MASK), inputs)
    assert_close(jacrev(function, (0, 1))(*inputs, TAGS, MASK), expected)


def test_the_gradient_of_each_row(function):
    def value(weight, *row):
        return function(weight, *(part[None] for part in row)).square().sum()

    weight, potentials = scores()
    each = vmap(grad(value), (None, 0, 0, 0))(weight, potentials, TAGS, MASK)
    rows = zip(potentials, TAGS, MASK, strict=True)
    assert_close(
        each, torch.stack([torch.autograd.grad(value(weight.requires_grad_(), *row), weight)[0] for row in rows])
    )


def test_an_ensemble_trains_with_plain_backward(function):
    weights, potentials = (tensor.requires_grad_() for tensor in scores(2))
    together = vmap(function, (0, None, None, None))(weights, potentials, TAGS, MASK)
    apart = torch.stack([function(weight, potentials, TAGS, MASK) for weight in weights])
    assert_close(together, apart)
    assert_close(*(torch.autograd.grad(value.square().sum(), (weights, potentials)) for value in (together, apart)))


def test_hessians():
    function, (weight, potentials) = function_of(QUERIES["loss"]), scores()

    def loss(weight):
        return function(weight, potentials, TAGS, MASK).sum()

    expected = torch.autograd.functional.hessian(loss, weight)
    assert_close(jacrev(grad(loss))(weight), expected)
    assert_close(torch.autograd.functional.hessian(loss, weight, vectorize=True), expected)


def test_decoding_along_any_dimension():
    crf, potentials = PatternCRF(PATTERNS), torch.randn(2, 5, 4, 3)
    for query in crf.decode, lambda x: crf.distribution(x).topk(2)[0]:
        assert torch.equal(vmap(query, 1)(potentials), torch.stack([query(x) for x in potentials.unbind(1)]))


def test_the_drop_in():
    crf, emissions, tags = compat.CRF(3), torch.randn(3, 4, 3), TAGS.clamp(min=0)

    def likelihood(parameters, *row):
        return functional_call(crf, parameters, tuple(part[:, None] for part in row))

    each = vmap(grad(likelihood), (None, 0, 0, 0))(dict(crf.named_parameters()), emissions, tags, MASK | True)
    crf(emissions.transpose(0, 1), tags.T).backward()
    assert_close({name: value.sum(0) for name, value in each.items()}, {n: p.grad for n, p in crf.named_parameters()})
