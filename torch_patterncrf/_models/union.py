"""The *union* of two models: one in whose columns the distributions of both can be written.

A KL divergence needs it, because it takes the first distribution's marginals for the second's patterns.
"""

from __future__ import annotations

import weakref
from typing import NamedTuple

from .._language import Acceptor, PatternSet, Regex, decode, source_columns
from .labels import bans, label_model, label_rules, windows_as_acceptor
from .model import LabelRules, Model


class Lifting(NamedTuple):
    """Where the scores of one model go among the columns of a union.

    The fields are lists because a tracer takes those for constants, and would take arrays for inputs.
    """

    columns: list[int]
    """``[columns]``: the union's column for each of the model's own."""
    banned: list[int]
    """The union's columns that get a weight of ``-inf``: what the model rules out and the union does not."""


class Union(NamedTuple):
    """The union of two models, and the way into it from each. That is ``None`` for one that is the union itself."""

    model: Model
    first: Lifting | None
    second: Lifting | None


class _Kept(NamedTuple):
    """A :class:`Union` as its first model keeps it."""

    model: Model | None
    """``None`` if one of the two is the union itself: to hold that one here would keep it alive."""
    first: Lifting | None
    second: Lifting | None
    partner: weakref.ref[Model]
    """The second model. The callback of this reference removes the entry."""


def union_of(first: Model, second: Model) -> Union:
    """The union of two models with the same labels. It is built once, and kept until either of them is freed."""
    known = first.table(_unions)
    if second.spec not in known:
        known[second.spec] = _keep(first, second)
    kept = known[second.spec]
    if kept.model is not None:
        return Union(kept.model, kept.first, kept.second)
    return Union(first if kept.first is None else second, kept.first, kept.second)


def _unions(first: Model) -> dict[str, _Kept]:
    """A model's unions, by the partner's ``spec``. The guards of ``torch.compile`` cannot follow a weak dictionary."""
    return {}


def _keep(first: Model, second: Model) -> _Kept:
    """Build the union, and arrange for the first model to forget it when the second is freed."""
    owner, key = weakref.ref(first), second.spec

    def forget(_: object) -> None:
        if (model := owner()) is not None:
            model.table(_unions).pop(key, None)

    union = _build(first, second)
    held = None if union is first or union is second else union
    return _Kept(held, _lifting(first, union), _lifting(second, union), weakref.ref(second, forget))


def _covers(model: Model, other: Model) -> bool:
    """Whether a model rules nothing out, and has a column for all that the other scores or rules out."""
    if model.is_constrained or label_rules(other).grammars or (label_rules(other).open_ends and other.is_constrained):
        return False
    terms = other.encoded.terms, other.table(bans)
    return all(model.encoded.column(term) is not None for listed in terms for term in listed)


def _build(first: Model, second: Model) -> Model:
    """One of the two models if it covers the other, and otherwise a new one.

    The new one has the rules of the first, and a column for each pattern that either scores or that the second forbids.
    It watches the grammars that only the second has.
    """
    if not (isinstance(first.rules, LabelRules) and isinstance(second.rules, LabelRules)):
        raise ValueError(
            "KL divergence with the layer of a TextCRF expects the same vocabulary and rules on both sides"
        )
    if first.rules.open_ends != second.rules.open_ends:
        raise ValueError("KL divergence expects open_ends on both sides or on neither")
    for model, other in (first, second), (second, first):
        if _covers(model, other):
            return model
    purpose, alphabet = "a KL divergence with a layer that has other patterns or a grammar", first.encoded.alphabet
    own, others = first.encoded.listed(purpose), second.encoded.listed(purpose)
    watched: tuple[Regex | Acceptor, ...]
    if first.rules.open_ends:  # The rules decide only together which windows they allow.
        terms = dict.fromkeys([*own, *others])
        watched = (windows_as_acceptor(second),) if second.is_constrained and first.rules != second.rules else ()
    else:
        terms = dict.fromkeys([*own, *others, *second.table(bans)])
        watched = tuple(rule for rule in second.rules.grammars if rule not in first.rules.grammars)
    patterns = PatternSet(alphabet.labels, [decode(alphabet, term) for term in terms])
    forbidden = [decode(alphabet, term) for term in first.rules.forbidden]
    return label_model(patterns, forbidden, first.rules.grammars, watched, first.rules.open_ends)


def _lifting(model: Model, union: Model) -> Lifting | None:
    if model is union:
        return None
    columns, rules = source_columns(union.encoded, model.encoded).tolist(), label_rules(union)
    if rules.open_ends:
        is_watched = rules.watched and label_rules(model) != rules._replace(watched=())
        return Lifting(columns, [union.num_columns - 1] if is_watched else [])
    unenforced = set(model.table(bans)) - set(label_rules(union).forbidden)
    banned = [column for term in unenforced if (column := union.encoded.column(term)) is not None]
    assert len(banned) == len(unenforced)
    if set(label_rules(model).grammars) - set(label_rules(union).grammars):
        assert label_rules(union).watched
        banned.append(union.num_columns - 1)
    return Lifting(columns, banned)
