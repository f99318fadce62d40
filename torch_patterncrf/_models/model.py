"""The record that a front end hands to the engine: everything about a CRF but its scores."""

from __future__ import annotations

import json
import weakref
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from .._circuit import Automaton, Circuit, Fit
from .._language import Acceptor, EncodedPatterns, PatternSet, Regex, Term, TextRules, encoded_of
from .._runtime import HasTables


class LabelRules(NamedTuple):
    """What a layer rules out, written over its labels."""

    forbidden: tuple[Term, ...] = ()
    """The words and expressions that may occur nowhere in a row."""
    grammars: tuple[Regex | Acceptor, ...] = ()
    """The rules that every row must match as a whole."""
    watched: tuple[Regex | Acceptor, ...] = ()
    """Grammars that are not enforced. A KL divergence watches those of its second distribution.

    With any, the model has a *watch column* after those of the patterns. It scores at the last step of each row that
    breaks one of them.
    """
    open_ends: bool = False
    """Whether a row is a window: it must lie within a row that the rules allow, and anchors never match."""


class TokenRules(NamedTuple):
    """What a ``TokenCRF`` rules out and scores."""

    tokens: Model
    """The model whose labellings are the sequences of tokens."""


@dataclass(eq=False, repr=False)
class Model(HasTables):
    """Labels, columns of scores, and an automaton that says which columns each labelling reads.

    A front end fills in ``spec``, ``patterns`` and ``rules`` too. Only a model that no user ever holds, as in
    ``phases.py``, may leave those out: it can then be computed with, but not stored, traced or named in an error.

    A model never changes. Its automaton and whatever later stages derive from it are built on first use, since a chain
    of thousands of labels takes seconds to write down.
    """

    num_labels: int
    num_columns: int
    """The number of weights, and the width of wide potentials. Each single label has one of these columns."""
    is_constrained: bool
    """Whether the automaton may refuse a row."""
    build_fit: Callable[[Model], Fit]
    build_automaton: Callable[[Model], Automaton]

    spec: str = ""
    """The whole definition as text, which ``specs.py`` reads. Pickles, graphs and ``torch.func`` carry only this."""
    patterns: PatternSet | None = None
    """The names of the labels and the columns, for people and for the fingerprint in a ``state_dict``."""
    rules: LabelRules | TextRules | TokenRules | None = None
    """The rules as their user wrote them. The builders read them, and errors quote them.

    A new front end adds its own class here.
    """
    build_unscored: Callable[[Model], Model] | None = None
    """Gives the model that allows the same rows and scores only single labels, for a smaller drawing."""
    label_columns: tuple[int, ...] | None = None
    """The column of each single label, unless those are the first columns.

    With it, a model can be summed, decoded and sampled, but not given gold tags or spans, or exported to ONNX.
    """
    widths: tuple[str, str] = "one per label", "one per pattern"
    """What an error says that narrow and wide potentials have."""

    @cached_property
    def fit(self) -> Fit:
        """The steps at which each column is read."""
        return self.build_fit(self)

    @cached_property
    def automaton(self) -> Automaton:
        return self.build_automaton(self)

    @cached_property
    def circuit(self) -> Circuit:
        """One step of the automaton, which is all that the backends know of the model."""
        return Circuit(self.automaton, np.array(self.label_columns or range(self.num_labels), np.int64), self.fit)

    @property
    def encoded(self) -> EncodedPatterns:
        """The patterns in label indices."""
        assert self.patterns is not None, "a model that a user holds needs patterns"
        return encoded_of(self.patterns)

    def __deepcopy__(self, memo: dict[int, Any]) -> Model:
        return self


alive: weakref.WeakValueDictionary[str, Model] = weakref.WeakValueDictionary()
"""Every model that is in use, by its ``spec``. This keeps none of them alive."""


def as_spec(definition: dict[str, Any]) -> str:
    """The ``spec`` that holds a definition in a form for JSON."""
    return json.dumps(definition, separators=(",", ":"))


def shared(model: Model) -> Model:
    """The equal model that is in use already, or else this one. So equal layers share all that is built from it."""
    assert model.spec, "models are told apart by their spec"
    return alive.setdefault(model.spec, model)
