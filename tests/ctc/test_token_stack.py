"""A ``TokenCRF`` with the rest of PyTorch: saving it, autocast, compiling, exporting and transforms."""

import copy
import io
import json
import pickle
import pickletools

import pytest
import torch
from processes import run
from torch.testing import assert_close

import torch_patterncrf
from torch_patterncrf import END, PatternCRF, PatternSet, Regex
from torch_patterncrf.ctc import TokenCRF

PATTERNS = PatternSet("abc", ["ab", "abc", ("c", END), Regex("b+a")])
TOKENS = torch.tensor([[0, 1, 2], [1, 0, -100]])


def make(**changes):
    crf = TokenCRF(PATTERNS, **{"forbidden": ["cc"], "grammar": "[ab].*"} | changes)
    for weight in crf.parameters():
        weight.data.copy_(torch.linspace(-1, 1, len(weight)))
    return crf


def answers(crf):
    potentials = torch.randn(2, 7, crf.num_columns, generator=torch.Generator().manual_seed(1))
    return crf.decode(potentials), crf.log_prob(potentials, TOKENS).tolist(), crf.contexts, crf.forbidden, repr(crf)


@pytest.mark.parametrize("copied", [copy.deepcopy, lambda crf: pickle.loads(pickle.dumps(crf))])
def test_a_copy_has_weights_of_its_own(copied):
    crf = make()
    other, expected = copied(crf), answers(crf)
    crf.reset_parameters()
    assert answers(other) == expected != answers(crf) and not crf.weight.any()


def test_a_pickle_names_no_private_module_and_opens_in_a_new_process(tmp_path):
    (tmp_path / "crf.pickle").write_bytes(data := pickle.dumps((make(), answers(make()))))
    names = {text for _, text, _ in pickletools.genops(data) if str(text).startswith("torch_patterncrf")}
    assert names == {"torch_patterncrf.ctc", "torch_patterncrf._stored.pickles"}
    script = "import pickle; crf, _ = pickle.load(open('crf.pickle', 'rb')); print(crf.contexts, crf.grammar)"
    assert run(script, tmp_path) == f"{make().contexts} {make().grammar}"


@pytest.mark.parametrize("learn_weights", [True, False])
def test_it_round_trips_through_its_dict_and_its_state_dict(learn_weights):
    crf = make(learn_weights=learn_weights)
    other = TokenCRF.from_dict(json.loads(json.dumps(crf.to_dict())))
    other.load_state_dict(crf.state_dict())
    assert answers(other) == answers(crf) and other.to_dict() == crf.to_dict()
    with pytest.raises(ValueError, match="expected TokenCRF format 1, got 2; upgrade"):
        TokenCRF.from_dict(crf.to_dict() | {"version": 2})


def test_neither_layer_takes_the_dict_of_the_other():
    with pytest.raises(ValueError, match=r"expected what TokenCRF\.to_dict gives"):
        TokenCRF.from_dict(PatternCRF(PATTERNS).to_dict())
    with pytest.raises(ValueError, match=r"expected what PatternCRF\.to_dict gives"):
        PatternCRF.from_dict(make().to_dict())


def test_weights_load_under_other_rules_but_not_for_other_patterns():
    other = TokenCRF(PATTERNS)
    other.load_state_dict(make().state_dict())
    assert torch.equal(other.weight, make().weight)
    with pytest.raises(RuntimeError, match="10 columns, and this layer has 4"):
        TokenCRF(PatternSet("abc")).load_state_dict(make().state_dict())
    with pytest.raises(RuntimeError, match="the same patterns in another order"):
        TokenCRF(PatternSet("abc", list(PATTERNS)[:2:-1])).load_state_dict(make().state_dict())


class Caller(torch.nn.Module):
    def __init__(self):
        super().__init__()
        self.crf = make()
        self.encoder = torch.nn.Linear(4, self.crf.num_columns)

    def forward(self, signal, tokens, mask):
        potentials = self.encoder(signal)
        loss = self.crf(potentials, tokens, mask, reduction="token_mean")
        return (
            loss + self.crf.log_partition(potentials, mask).sum() + self.crf.marginals(potentials, mask).square().sum()
        )


def inputs(rows, frames):
    tokens = TOKENS[torch.arange(rows) % 2]
    return torch.randn(rows, frames, 4), tokens, torch.arange(frames) < torch.randint(3, frames + 1, (rows, 1))


def step(model, given):
    loss = model(*given)
    return loss, torch.autograd.grad(loss, list(model.parameters()))


def test_under_autocast_it_computes_in_float32():
    model, (signal, tokens, mask) = Caller(), inputs(2, 6)
    with torch.autocast("cpu", torch.bfloat16):
        potentials = model.encoder(signal)
        loss, calls = model.crf(potentials, tokens, mask), model.crf.decode(potentials, method="pattern_posterior")
    assert potentials.dtype == torch.autograd.grad(loss, potentials)[0].dtype == torch.bfloat16
    assert_close(loss, model.crf(potentials.float(), tokens, mask))
    assert calls == model.crf.decode(potentials.float(), method="pattern_posterior")


def test_training_compiles_to_one_graph():
    model = Caller()
    compiled = torch.compile(model, fullgraph=True, dynamic=True, backend="aot_eager")
    for given in inputs(2, 6), inputs(5, 9):
        assert_close(step(compiled, given), step(model, given))


def test_the_other_members_run_inside_compiled_code():
    crf, potentials = make(), torch.randn(2, 6, make().num_columns)

    def members(x):
        return crf.decode(2 * x, method="pattern_posterior"), crf.align(2 * x, TOKENS), crf.sample(1000 * x).tolist()

    assert torch.compile(members, backend="aot_eager")(potentials) == members(potentials)


def test_an_exported_program_trains():
    model, given = Caller(), inputs(2, 6)
    torch.export.save(torch.export.export(model, given), file := io.BytesIO())
    loaded = torch.export.load(io.BytesIO(file.getvalue())).module()
    loaded(*given).backward()
    model(*given).backward()
    assert_close(*({name: p.grad for name, p in each.named_parameters()} for each in (loaded, model)))


def test_gradients_for_each_row_by_transforms():
    crf, potentials = make(), torch.randn(2, 5, make().num_columns, requires_grad=True)
    found = torch.vmap(torch.func.grad(lambda x, tokens: crf(x[None], tokens[None])))(potentials, TOKENS)
    assert_close(found, torch.autograd.grad(crf(potentials, TOKENS, reduction="sum"), potentials)[0])
    assert_close(torch.func.jacrev(lambda x: -crf.log_prob(x, TOKENS))(potentials).sum(0), found)


def test_a_third_derivative_is_the_slope_of_the_second():
    crf, potentials = make().double(), torch.randn(2, 4, 4, dtype=torch.float64, requires_grad=True)

    def gradient(x):
        return torch.autograd.grad(crf(x, TOKENS), x, create_graph=True)

    assert torch.autograd.gradgradcheck(gradient, potentials, fast_mode=True)


def test_what_cannot_be_exported_says_so(tmp_path):
    class Asks(Caller):
        def forward(self, signal):
            return self.ask(self.encoder(signal))

    model = Asks().eval()
    model.ask = model.crf.decode
    with pytest.raises(RuntimeError, match="returns Python lists"):
        torch.export.export(model, (torch.randn(2, 5, 4),))
    model.ask = model.crf.marginals
    with pytest.raises(NotImplementedError, match="cannot export a TokenCRF to ONNX"):
        torch_patterncrf.onnx.export(model, torch.randn(2, 5, 4), tmp_path / "crf.onnx")
