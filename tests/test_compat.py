"""The drop-in against the installed pytorch-crf."""

import inspect
import pickle

import pytest
import torch
import torchcrf
from torch.testing import assert_close

from torch_patterncrf import START, PatternSet
from torch_patterncrf.compat import CRF

pytestmark = pytest.mark.filterwarnings("ignore:where received a uint8")


def pair(num_tags, batch_first=False):
    theirs, ours = torchcrf.CRF(num_tags, batch_first).double(), CRF(num_tags, batch_first).double()
    for parameter in theirs.parameters():
        parameter.data.normal_()
    ours.load_state_dict(theirs.state_dict())
    return theirs, ours


@pytest.mark.parametrize("batch_first", [False, True])
@pytest.mark.parametrize(("batch", "time", "num_tags"), [(1, 1, 1), (3, 1, 4), (5, 9, 3), (19, 14, 21)])
@pytest.mark.parametrize("ragged", [False, True])
def test_same_likelihood_gradients_and_decoding(batch_first, batch, time, num_tags, ragged):
    inputs = [3 * torch.randn(batch, time, num_tags).double(), torch.randint(num_tags, (batch, time))]
    inputs += [torch.arange(time) <= torch.randint(time, (batch, 1))] * ragged
    emissions, tags, *mask = inputs if batch_first else [tensor.transpose(0, 1).contiguous() for tensor in inputs]
    theirs, ours = pair(num_tags, batch_first)

    def results(crf, reduction):
        likelihood = crf(emissions.requires_grad_(), tags, *mask, reduction=reduction)
        gradients = torch.autograd.grad(likelihood.sum(), [emissions, *crf.parameters()], materialize_grads=True)
        return {reduction: (likelihood, gradients)}

    for reduction in "none", "sum", "mean", "token_mean":
        assert_close(results(ours, reduction), results(theirs, reduction), rtol=1e-9, atol=1e-9)
    assert ours.decode(emissions, *mask) == theirs.decode(emissions, *mask)


def test_same_surface_and_initialisation():
    layers = []
    for kind in torchcrf.CRF, CRF:
        torch.manual_seed(3)
        layers.append(kind(num_tags=4))
    theirs, ours = layers
    assert list(ours.state_dict()) == list(theirs.state_dict())
    assert_close(ours.state_dict(), theirs.state_dict(), rtol=0, atol=0)
    assert theirs.load_state_dict(ours.state_dict()) == ([], [])
    assert (repr(ours), ours.num_tags, ours.batch_first) == (repr(theirs), 4, False)
    for name in "__init__", "forward", "decode", "reset_parameters", "_validate":
        signatures = [inspect.signature(getattr(crf, name)).parameters.values() for crf in layers]
        positional = [[(p.name, p.default) for p in each if p.kind != p.KEYWORD_ONLY] for each in signatures]
        assert positional[0] == positional[1]


X, Y = torch.zeros(3, 2, 4).double(), torch.zeros(3, 2, dtype=torch.int64)


@pytest.mark.parametrize("batch_first", [False, True])
@pytest.mark.parametrize(
    "call",
    [
        lambda crf: type(crf)(0),
        lambda crf: crf(X[0], Y),
        lambda crf: crf.decode(X[..., :3]),
        lambda crf: crf(X, Y.T),
        lambda crf: crf(X, Y, Y.T.bool()),
        lambda crf: crf.decode(X, Y.T.bool()),
        lambda crf: crf(X, Y, torch.arange(6).view(3, 2) > 0),
        lambda crf: crf.decode(X, torch.arange(6).view(3, 2) > 0),
        lambda crf: crf(X, Y, reduction="avg"),
    ],
)
def test_same_errors(batch_first, call):
    messages = []
    for crf in pair(4, batch_first):
        with pytest.raises(ValueError) as caught:
            call(crf)
        messages.append(str(caught.value))
    assert messages[0] == messages[1].split("; ")[0]


def test_integer_masks_holes_and_ignored_tags():
    theirs, ours = pair(3, batch_first=True)
    emissions, tags, mask = torch.randn(1, 5, 3).double(), torch.randint(3, (1, 5)), torch.tensor([[1, 0, 1, 1, 0]])
    kept = mask[0].bool()
    expected = theirs(emissions[:, kept], tags[:, kept], reduction="token_mean")
    assert_close(ours(emissions, tags, mask, "token_mean"), expected)
    assert_close(ours(emissions, tags.masked_fill(~kept, -100), reduction="token_mean"), expected)
    assert ours.decode(emissions, mask) == theirs.decode(emissions[:, kept])


def test_upgrading_changes_no_prediction():
    theirs, ours = pair(3, batch_first=True)
    crf = ours.to_pattern_crf(PatternSet("xyz", ["xy", "xyz", (START, "z", "z")]))
    assert crf.patterns[-2:] == [("x", "y", "z"), (START, "z", "z")]
    assert len(crf.patterns) == len(PatternSet.linear_chain(3)) + 2
    emissions, tags = torch.randn(4, 8, 3).double(), torch.randint(3, (4, 8))
    assert crf.decode(emissions).tolist() == theirs.decode(emissions)
    loss = crf(emissions, tags, reduction="sum")
    assert_close(loss, -theirs(emissions, tags))
    loss.backward()
    assert crf.weight.grad[-2:].all()
    assert ours.to_pattern_crf([(0, 1, 2)], forbidden=[(1, 1)]).forbidden == ((1, 1),)
    with pytest.raises(ValueError, match="expected 3 labels"):
        ours.to_pattern_crf(labels="xy")


def test_a_masked_start_decodes_the_chain_that_was_trained():
    theirs, strict = pair(3, batch_first=True)
    emissions, tags = torch.randn(1, 5, 3).double(), torch.tensor([[-100, 2, -100, 0, 1]])
    mask = tags != -100
    with pytest.raises(ValueError, match=r"^mask of the first timestep must all be on.*allow_masked_start=True"):
        strict.decode(emissions, mask)
    ours = CRF(3, batch_first=True, allow_masked_start=True).double()
    ours.load_state_dict(theirs.state_dict())
    assert ours.decode(emissions, mask) == theirs.decode(emissions[:, mask[0]])
    assert_close(ours(emissions, tags, mask), theirs(emissions[:, mask[0]], tags[:, mask[0]]))
    assert ours.decode(emissions, torch.zeros_like(mask)) == [[]]


@pytest.mark.parametrize("dtype", [torch.int64, torch.uint8, torch.bool])
def test_integer_emissions(dtype):
    (theirs, ours), emissions, tags = pair(4), torch.randint(3, (5, 2, 4)).to(dtype), torch.randint(4, (5, 2))
    assert_close(ours(emissions, tags), theirs(emissions, tags))
    assert ours.decode(emissions) == theirs.decode(emissions)


def test_tags_are_added_by_replacing_the_parameters():
    layers, emissions, tags = pair(2), torch.randn(4, 2, 3).double(), torch.randint(3, (4, 2))
    grown = pair(3)[0].state_dict()
    for crf in layers:
        crf.decode(emissions[..., :2])
        crf.num_tags = 3
        for name, value in grown.items():
            if isinstance(crf, CRF):
                with pytest.raises(ValueError, match=r"num_tags is 3, but transitions.* replace all four"):
                    crf.decode(emissions)
            setattr(crf, name, torch.nn.Parameter(value.clone()))
    theirs, ours = layers
    for crf in ours, pickle.loads(pickle.dumps(ours)):
        assert_close(crf(emissions, tags), theirs(emissions, tags))
        assert (crf.decode(emissions), repr(crf)) == (theirs.decode(emissions), "CRF(num_tags=3)")
    assert ours.to_pattern_crf().patterns == PatternSet.linear_chain(3)


def test_more_tags_than_a_listed_pattern_set_could_hold():
    crf, emissions = CRF(1500), 9 * torch.eye(1500)[[7, 1499], None]
    assert crf.decode(emissions) == [[7, 1499]]
    assert torch.equal(crf.to_pattern_crf().weight[1500:-3000], crf.transitions.flatten())
