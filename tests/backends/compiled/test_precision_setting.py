"""No value follows ``torch.set_float32_matmul_precision``."""

import pytest
import torch
from torch.distributions import kl_divergence
from torch.testing import assert_close

from torch_patterncrf import PatternCRF, PatternSet


@pytest.fixture
def coarse_products(monkeypatch):
    """The setting "medium", and products that obey it as a processor with bfloat16 instructions does."""

    def coarse(product):
        def rounded(values):
            return values.bfloat16().float() if values.dtype == torch.float32 else values

        return lambda left, right, **options: product(rounded(left), rounded(right), **options)

    for name in "mm", "bmm", "matmul":
        monkeypatch.setattr(torch, name, coarse(getattr(torch, name)))
    torch.set_float32_matmul_precision("medium")
    yield
    torch.set_float32_matmul_precision("highest")


@pytest.mark.usefixtures("coarse_products")
def test_entropy_and_divergence_with_a_block():
    layers, potentials = (
        [PatternCRF(PatternSet.linear_chain(30), backend="numba") for _ in range(2)],
        torch.randn(2, 30),
    )
    log_probs = []
    for crf in layers:
        singles, pairs, starts, ends = crf.weight.data.normal_(std=3).double().split([30, 900, 30, 30])
        first, second = potentials + singles
        log_probs.append(((starts + first)[:, None] + pairs.view(30, 30) + second + ends).flatten().log_softmax(0))
    own, other = (crf.distribution(potentials[None]) for crf in layers)
    p, q = log_probs
    found = torch.cat([own.entropy(), kl_divergence(own, other)]).detach().double()
    assert_close(found, torch.stack([-p.exp() @ p, p.exp() @ (p - q)]), rtol=1e-5, atol=1e-5)
