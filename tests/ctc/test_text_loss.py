"""The loss of a ``TextCRF`` and its gradient."""

import math

import pytest
import torch
from torch.nn.functional import ctc_loss

from torch_patterncrf.ctc import TextCRF


@pytest.mark.parametrize("blank", [0, 3, 11])
@pytest.mark.parametrize(("dtype", "tolerance"), [(torch.float32, 1e-5), (torch.float64, 1e-10)])
def test_without_rules_the_loss_and_its_gradient_are_those_of_ctc_loss(blank, dtype, tolerance):
    reader = TextCRF(list("abcdefghijkl"), blank=blank)
    logits = (3 * torch.randn(4, 60, 12, dtype=dtype)).requires_grad_()
    frames, counts = torch.tensor([60, 41, 7, 1]), torch.tensor([20, 9, 0, 1])
    tokens = (blank + torch.randint(1, 4, (4, 20))) % 12
    exact = logits.detach().double().requires_grad_()
    expected = ctc_loss(exact.log_softmax(2).transpose(0, 1), tokens, frames, counts, blank, "none")
    tokens = tokens.masked_fill(torch.arange(20) >= counts[:, None], -100)
    mask = torch.arange(60) < frames[:, None]

    losses = reader(logits, tokens, mask, reduction="none")
    factors = torch.randn(4, dtype=torch.float64)
    (losses * factors).sum().backward()
    (expected * factors).sum().backward()
    assert losses.dtype == dtype
    torch.testing.assert_close(losses.double(), expected, atol=tolerance, rtol=tolerance)
    torch.testing.assert_close(logits.grad.double(), exact.grad, atol=tolerance, rtol=0)
    for reduction, divisor in ("sum", 1), ("mean", 4), ("token_mean", 30):
        got = reader(logits, tokens, mask, reduction=reduction)
        assert got.item() == pytest.approx(expected.sum().item() / divisor, rel=tolerance)


@pytest.mark.parametrize("backend", ["auto", "torch"])
def test_gradcheck_passes_with_patterns(backend):
    patterns = {"ab": 0.5, r"\bb": -0.3, "a$": 0.2}
    reader = TextCRF(["a", "", "ab", "b", " ", "", "x", "y"], blank=1, grammar="[ab ]+", patterns=patterns)
    reader.backend = backend
    logits = torch.randn(2, 6, 8, dtype=torch.float64, requires_grad=True)
    weight = reader.weight.detach().double().requires_grad_()
    tokens = torch.tensor([[2, 4, 3, 0], [0, -100, 0, 5]])
    mask = torch.tensor([[1, 1, 1, 1, 1, 1], [0, 1, 1, 0, 1, 1]])

    def loss(logits, weight):
        return torch.func.functional_call(reader, {"weight": weight}, (logits, tokens, mask), {"reduction": "none"})

    assert torch.autograd.gradcheck(loss, (logits, weight))
    assert torch.autograd.gradcheck(lambda logits: reader.log_fit(logits, mask), logits)


def test_the_weights_learn_from_transcripts_alone():
    reader = TextCRF(["", "a", "b"], patterns=["ab", "ba"])
    logits, tokens = torch.zeros(1, 4, 3), torch.tensor([[1, 2]])
    before = reader(logits, tokens).item()
    optimiser = torch.optim.SGD(reader.parameters(), lr=1)
    for _ in range(10):
        optimiser.zero_grad()
        reader(logits, tokens).backward()
        optimiser.step()
    assert reader.weight[0] > 0 > reader.weight[1]
    assert reader(logits, tokens) < before / 2


@pytest.mark.parametrize("fault", ["too few frames", "a logit of -inf", "a frame of -inf", "the grammar", "no frames"])
def test_a_row_that_cannot_have_its_tokens_has_an_infinite_loss_and_no_gradient(fault, recwarn):
    reader = TextCRF(["", "a", "b"], grammar="a+b?", patterns={"aa": 0.5})
    logits, tokens, mask = torch.randn(2, 4, 3), torch.tensor([[1, 1], [1, 1]]), torch.ones(2, 4, dtype=torch.bool)
    logits[0, 0, 2] = logits[0, 1, 1] = -math.inf
    if fault in ("too few frames", "no frames"):
        mask[1, 0 if fault == "no frames" else 2 :] = False
    elif fault == "the grammar":
        tokens[1, 0] = 2
    else:
        logits[(1, slice(None), 0) if fault == "a logit of -inf" else (1, 2)] = -math.inf
    logits.requires_grad_()

    losses = reader(logits, tokens, mask, reduction="none")
    got = torch.autograd.grad(losses.sum(), (logits, reader.weight))
    alone = torch.autograd.grad(reader(logits[:1], tokens[:1]), (logits, reader.weight))
    assert losses[0].isfinite() and losses[1] == math.inf
    torch.testing.assert_close(got, alone)
    told = [str(warning.message) for warning in recwarn]
    assert told == ["the text of row 1, 'ba', breaks the rules, so its loss is inf"] * (fault == "the grammar")


@pytest.mark.parametrize("value", [math.nan, math.inf])
@pytest.mark.parametrize("label", [0, 1, 3])
def test_nan_spoils_only_its_own_row(value, label):
    reader = TextCRF(["", "a", "x", "y"], grammar="a+")
    logits, tokens = torch.randn(2, 4, 4), torch.tensor([[1], [1]])
    logits[1, 2, label] = value
    logits.requires_grad_()
    losses = reader(logits, tokens, reduction="none")
    (gradient,) = torch.autograd.grad(losses.sum(), logits)
    assert losses[1].isnan() and reader.log_fit(logits)[1].isnan() and not gradient[1].any()
    torch.testing.assert_close(losses[0], reader(logits[:1], tokens[:1]))
    assert gradient[0].isfinite().all()
    with pytest.raises(ValueError, match="cannot decode row 1"):
        reader.decode(logits)


def test_a_long_row_of_large_logits_keeps_its_digits():
    reader = TextCRF(["", "a", "b", "c"], forbidden=["cc"], patterns={"ab": 0.5})
    logits, tokens = 1000 + 10 * torch.randn(1, 1500, 4), torch.randint(1, 3, (1, 300))
    assert reader(logits, tokens).item() == pytest.approx(reader(logits.double(), tokens).item(), rel=1e-5)
    assert reader.log_fit(logits).item() == pytest.approx(reader.log_fit(logits.double()).item(), rel=1e-5)
