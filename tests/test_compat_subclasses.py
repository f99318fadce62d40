"""Subclasses of the drop-in against the same subclasses of pytorch-crf."""

import pytest
import torch
import torchcrf
from torch.testing import assert_close

from torch_patterncrf.compat import CRF

pytestmark = pytest.mark.filterwarnings("ignore:where received a uint8")


def layers(mixin, batch_first):
    theirs, ours = (type("Sub", (mixin, base), {})(4, batch_first).double() for base in (torchcrf.CRF, CRF))
    for parameter in theirs.parameters():
        parameter.data.normal_()
    ours.load_state_dict(theirs.state_dict())
    return theirs, ours


def inputs(batch_first=False):
    mask = torch.arange(5)[:, None] < torch.tensor([5, 1, 3])
    tensors = torch.randn(5, 3, 4).double(), torch.randint(4, (5, 3)), mask
    return [tensor.transpose(0, 1).contiguous() if batch_first else tensor for tensor in tensors]


class Plain:
    pass


class WeightedGold:
    def _compute_score(self, emissions, tags, mask):
        return super()._compute_score(emissions * (1 + tags[..., None]), tags, mask) + (2 * mask).sum(0)


class Tempered:
    def _compute_normalizer(self, emissions, mask):
        return 2 * super()._compute_normalizer(emissions / 2, mask)


class NeverOpensWithZero:
    def _viterbi_decode(self, emissions, mask):
        emissions = emissions.clone()
        emissions[0, :, 0] = -1e4
        return [(row, mask.dtype) for row in super()._viterbi_decode(emissions, mask)]


@pytest.mark.parametrize("batch_first", [False, True])
@pytest.mark.parametrize("dtype", [torch.bool, torch.uint8])
def test_the_private_methods_take_time_first(batch_first, dtype):
    (emissions, tags, mask), results = inputs(), []
    for crf in layers(Plain, batch_first):
        score = crf._compute_score(emissions.requires_grad_(), tags, mask.to(dtype))
        log_z = crf._compute_normalizer(emissions, mask.to(dtype))
        gradients = [
            torch.autograd.grad(part.square().sum(), [emissions, *crf.parameters()]) for part in (score, log_z)
        ]
        results.append((score, log_z, gradients, crf._viterbi_decode(emissions, mask.to(dtype))))
    assert_close(results[1], results[0])


@pytest.mark.parametrize("mixin", [WeightedGold, Tempered, NeverOpensWithZero])
@pytest.mark.parametrize("batch_first", [False, True])
@pytest.mark.parametrize("masked", [False, True])
def test_overrides_take_effect(mixin, batch_first, masked):
    (theirs, ours), (emissions, tags, mask) = layers(mixin, batch_first), inputs(batch_first)
    mask = mask if masked else None
    for reduction in "none", "sum", "mean", "token_mean":
        assert_close(ours(emissions, tags, mask, reduction), theirs(emissions, tags, mask, reduction))
    assert ours.decode(emissions, mask) == theirs.decode(emissions, mask)


def test_an_override_sees_ignored_tags_as_masked():
    (theirs, ours), (emissions, tags, mask) = layers(Tempered, False), inputs()
    expected = theirs(emissions, tags, mask, "token_mean")
    assert_close(ours(emissions, tags.masked_fill(~mask, -100), reduction="token_mean"), expected)


def test_methods_replaced_by_assignment_take_effect(monkeypatch):
    crf, (emissions, tags, mask) = CRF(4).double(), inputs()
    score, log_z = crf._compute_score(emissions, tags, mask), crf._compute_normalizer(emissions, mask)
    crf._compute_normalizer = lambda emissions, mask: 0
    assert_close(crf(emissions, tags, mask, "none"), score)
    del crf._compute_normalizer
    monkeypatch.setattr(CRF, "_compute_score", lambda *arguments: 0)
    assert_close(crf(emissions, tags, mask, "none"), -log_z)


def test_an_overridden_validation_replaces_ours():
    class Lenient(CRF):
        def _validate(self, emissions, tags=None, mask=None):
            pass

    emissions, _, mask = inputs()
    assert list(map(len, Lenient(4).decode(emissions, ~mask))) == [0, 4, 2]


def test_decode_tensor_does_not_pass_an_override_by():
    with pytest.raises(NotImplementedError, match="Sub has its own _viterbi_decode"):
        layers(NeverOpensWithZero, False)[1].decode_tensor(inputs()[0])
