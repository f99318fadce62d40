"""Acceptors as values."""

import json
import pickle

import numpy as np
import pytest

from torch_patterncrf._circuit.rules import rule_machine
from torch_patterncrf._language import Acceptor, rule_from_json, to_json
from torch_patterncrf._language.words import Alphabet

ARCS = [(0, "i", "in"), ("in", 7, 0)]


def test_an_acceptor_is_a_value():
    acceptor = Acceptor(ARCS, start=0, final=[0])
    assert len({acceptor, Acceptor(iter(ARCS[::-1] * 2), 0, {0}), Acceptor(ARCS, 0, ["in"])}) == 2
    assert repr(acceptor) == "Acceptor([(0, 'i', 'in'), ('in', 7, 0)], start=0, final=[0])"
    assert pickle.loads(pickle.dumps(acceptor)) == acceptor
    with pytest.raises(AttributeError):
        acceptor.start = 1


@pytest.mark.parametrize(
    ("acceptor", "arcs"),
    [
        (Acceptor(ARCS, 0, [0]), ARCS),
        (Acceptor([(("x", 1), "i", None)], ("x", 1), [None]), [(0, "i", 1)]),
        (Acceptor(np.array([[4, 5, 6]]), np.int64(4), np.array([6])), [(4, 5, 6)]),
    ],
)
def test_an_acceptor_survives_json(acceptor, arcs):
    restored = rule_from_json(json.loads(json.dumps(to_json(acceptor))))
    assert restored == acceptor
    assert list(restored.arcs) == arcs


@pytest.mark.parametrize(
    ("arguments", "error", "message"),
    [
        ((3, 0, [0]), TypeError, "arcs must be a list"),
        (([(0, "i")], 0, [0]), ValueError, "triple"),
        (([(0, None, 1)], 0, [0]), TypeError, "one label"),
        ((ARCS, [0], [0]), TypeError, "one hashable value"),
        ((ARCS, 0, "in"), TypeError, "final must be a list"),
    ],
)
def test_a_malformed_acceptor_is_refused(arguments, error, message):
    with pytest.raises(error, match=message):
        Acceptor(*arguments)


def test_an_unknown_label_names_its_arc():
    with pytest.raises(ValueError, match=r"arc \('in', 7, 0\) of Acceptor.*unknown label 7"):
        rule_machine(Alphabet("io"), {}, [], [Acceptor(ARCS, 0, [0])])
