"""What a layer has built is built once, and is freed with the layer."""

import gc
import pickle
import weakref

import pytest
import torch
from torch.distributions import kl_divergence
from torch.testing import assert_close

from torch_patterncrf import Acceptor, PatternCRF, PatternSet, Regex
from torch_patterncrf._circuit.rules import build
from torch_patterncrf._models import Model, model_from_spec
from torch_patterncrf._models.labels import bans

LABELS = ["u", "v", "w"]
"""No other test has these, so none holds an equal model."""
EMISSIONS = torch.arange(12.0).view(1, 4, 3).sin()


def layer(patterns=(), **rules):
    return PatternCRF(PatternSet(LABELS, patterns), backend="torch", **rules)


def divergence(first, second):
    return kl_divergence(first.distribution(EMISSIONS), second.distribution(EMISSIONS)).item()


def patterns_alive():
    """For each model over our labels that is still in memory, its longer patterns."""
    gc.collect()
    models = [thing for thing in gc.get_objects() if type(thing) is Model]
    return [model.patterns[3:] for model in models if model.patterns.labels == tuple(LABELS)]


@pytest.mark.parametrize("order", [1, -1])
@pytest.mark.parametrize(
    ("patterns", "rules"),
    [(["vwu"], {}), (["uv", "vwu"], {}), ([], {}), ([], {"grammar": "u.*"})],
    ids=["other patterns", "more patterns", "fewer patterns", "a grammar"],
)
def test_a_divergence_keeps_neither_its_partner_nor_their_union(patterns, rules, order):
    kept = layer(["uv"])
    divergence(*[kept, layer(patterns, **rules)][::order])
    assert patterns_alive() == [[("u", "v")]]


def test_a_union_is_built_once(monkeypatch):
    first, second = layer(["uv"], grammar="u.*"), layer(["vwu"], grammar="[uv].*")
    expected = divergence(first, second)
    gc.collect()
    monkeypatch.setattr(Model, "__init__", lambda *_: pytest.fail("a model was built again"))
    assert divergence(first, second) == expected


def test_a_known_divergence_compiles_to_one_graph():
    first, second = layer(["uv"]), layer(["vwu"], forbidden=["ww"])

    def both(emissions):
        own, other = first.distribution(emissions), second.distribution(emissions)
        return kl_divergence(own, other), kl_divergence(other, own)

    expected = both(EMISSIONS)
    assert_close(torch.compile(both, fullgraph=True, backend="eager")(EMISSIONS), expected)
    torch.compiler.reset()


def test_neither_unpickling_nor_an_operator_keeps_a_layers_model():
    crf = pickle.loads(pickle.dumps(layer(["wwv"])))
    model = weakref.ref(model_from_spec(crf._crf_model.spec))
    assert model() is crf._crf_model
    del crf
    gc.collect()
    assert model() is None


def test_a_program_without_its_layer_builds_the_model_once():
    spec = '{"version":1,"labels":["only","here"],"patterns":[[0,1]],"forbidden":[]}'
    model = weakref.ref(model_from_spec(spec))
    gc.collect()
    assert model() is model_from_spec(spec)


def test_the_machines_of_rules_are_built_once_and_freed_with_the_layer(monkeypatch):
    tables, compile_rule = [], build._compile

    def compile_and_note(*arguments):
        machine = compile_rule(*arguments)
        tables.append(weakref.ref(machine.target))
        return machine

    monkeypatch.setattr(build, "_compile", compile_and_note)
    crf = layer([Regex("uv+w")], forbidden=[Regex("wu+w")], grammar=Acceptor([(0, x, 0) for x in LABELS], 0, [0]))
    assert len(bans(crf._crf_model)) == 1 and len(tables) == 3
    alphabet = weakref.ref(crf._crf_model.encoded.alphabet)
    del crf
    gc.collect()
    assert [table() for table in tables] == [None] * 3 and alphabet() is None
