"""The two models of a ``TextCRF``, whose labels are those of the frames.

The *whole* model has a label for each string of the vocabulary. The *pooled* one has a label for each *pool*: a set of
labels that the rules treat alike. Its size follows the rules, however large the vocabulary is.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from .._circuit import (
    ANY_STEP,
    DEAD,
    Automaton,
    Fit,
    Indices,
    Tokens,
    check_step,
    frame_automaton,
    label_pools,
    limited,
    spelling_hint,
    token_automaton,
)
from .._language import Alphabet, EncodedPatterns, TextRule, TextRules, pattern_set_of
from .model import Model, as_spec, shared


def text_model(rules: TextRules) -> Model:
    """The whole model of some rules."""
    return _model(rules, len(rules.pieces), _whole_automaton, pooled=False)


def text_rules(model: Model) -> TextRules:
    """The rules that either model was built from."""
    assert isinstance(model.rules, TextRules)
    return model.rules


def pool_of_label(whole: Model) -> Indices:
    """``[labels]``: the label of the pooled model that each label of the whole one belongs to."""
    return label_pools(whole.table(_tokens))


def pooled_model(whole: Model) -> Model:
    """The same rules over the pools. Get it as ``whole.table(pooled_model)``, which keeps it."""
    tokens = whole.table(_tokens)
    firsts = np.unique(whole.table(pool_of_label), return_index=True)[1]  # The first label of each pool stands for it.
    pieces = tokens.label_piece[firsts]
    return _model(text_rules(whole), len(firsts), lambda pooled: _over_frames(pooled, tokens, pieces), pooled=True)


def refuse_large_step(model: Model) -> None:
    """Raise if the model's first call would take well over a gigabyte."""
    automaton = model.automaton
    with limited(_expressions(text_rules(model))):
        check_step(automaton)


def allows_no_frames(whole: Model) -> bool:
    """Whether the empty text is allowed. The engine itself gives an empty row log Z 0 under any rules."""
    tokens = whole.table(_tokens)
    return bool(tokens.closing[tokens.start] != DEAD)


def unspelled_hint(rules: TextRules) -> str:
    """The end of a message, which names the characters that a rule holds and no label spells."""
    return spelling_hint(rules, _expressions(rules))


def _expressions(rules: TextRules) -> list[TextRule]:
    return [*rules.grammars, *rules.forbidden, *rules.patterns]


def _model(rules: TextRules, num_labels: int, build_automaton: Callable[[Model], Automaton], pooled: bool) -> Model:
    return shared(
        Model(
            num_labels=num_labels,
            num_columns=num_labels + len(rules.patterns),
            is_constrained=bool(rules.grammars or rules.forbidden),
            build_fit=_read_anywhere,
            build_automaton=build_automaton,
            spec=as_spec({"text": rules.to_json(), "pooled": pooled}),
            patterns=pattern_set_of(EncodedPatterns.of(Alphabet(num_labels), rules.patterns)),
            rules=rules,
            build_unscored=lambda _: text_model(rules._replace(patterns=())),
        )
    )


def _read_anywhere(model: Model) -> Fit:
    count = model.num_columns
    return Fit(np.zeros(count, np.int32), np.full(count, ANY_STEP, np.int32), np.zeros(count, bool))


def _tokens(whole: Model) -> Tokens:
    return token_automaton(text_rules(whole))


def _whole_automaton(whole: Model) -> Automaton:
    tokens = whole.table(_tokens)
    return _over_frames(whole, tokens, tokens.label_piece)


def _over_frames(model: Model, tokens: Tokens, label_piece: Indices) -> Automaton:
    """The automaton for labels that stand for the given ``[labels]`` pieces of the tokens' automaton."""
    rules = text_rules(model)
    with limited(_expressions(rules)):
        return frame_automaton(tokens, label_piece, len(rules.patterns))
