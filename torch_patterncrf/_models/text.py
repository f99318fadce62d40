"""The models of a ``TextCRF``, whose labels are those of the frames.

The *whole* model has a label for each string of the vocabulary. The *pooled* one has a label for each *pool*: a set of
labels that the rules treat alike. Its size follows the rules, however large the vocabulary is. Over word pieces it may
also have a *twin* of each pool, which ``_circuit/text/ahead.py`` explains.

The columns are those of the labels, the patterns, the hot words, and then one for each row of ``measures_of``.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Literal, NamedTuple

import numpy as np
from numpy.typing import NDArray

from .._circuit import (
    ANY_STEP,
    DEAD,
    Automaton,
    Characters,
    Fit,
    Indices,
    Spellings,
    Tokens,
    Worded,
    character_automaton,
    check_step,
    columns_in,
    frame_automaton,
    label_pools,
    limited_text,
    needs_twins,
    refuse_long_lists,
    spelling_hint,
    token_automaton,
    with_words,
)
from .._language import Alphabet, EncodedPatterns, Expression, Hotword, TextRules, WordRules, pattern_set_of
from .model import Model, alive, as_spec, shared

WITH_TWINS: Literal["twins"] = "twins"
"""The value of ``"pooled"`` in the spec of a pooled model that has twins."""


class Pooling(NamedTuple):
    """A pooled model, and how its labels stand for those of the vocabulary."""

    model: Model
    of_label: Indices
    """``[labels]``: the pool of each label of the vocabulary."""
    twinned: Indices
    """The pools that have a twin. The model's labels are the pools, and then these twins."""
    opens: Indices
    """``[labels]``: 1 if the label must follow a twin, 0 if it must not, and -1 if it spells nothing."""


def text_model(rules: TextRules) -> Model:
    """The whole model of some rules."""
    refuse_long_lists(rules)
    model = _model(rules, len(rules.pieces), _whole_automaton, pooled=False)
    if model.spec not in alive:  # Only the automaton of the words can tell how many columns it needs.
        model.num_columns += len(measures_of(model))
    return shared(model)


def text_rules(model: Model) -> TextRules:
    """The rules that the whole or the pooled model was built from."""
    assert isinstance(model.rules, TextRules)
    return model.rules


def measures_of(whole: Model) -> NDArray[np.float64]:
    """``[columns, 3]``: for each of the last columns, the ``Measures`` that its weight is computed from."""
    return np.zeros((0, 3)) if text_rules(whole).words is None else whole.table(_worded).measures


def pooling(whole: Model, twins: bool | None = None) -> Pooling:
    """The same rules over the pools. By default it has twins if they make it much smaller."""
    return whole.table(_pooling, whole.table(_needs_twins) if twins is None else twins)


def without_words(whole: Model) -> Model:
    """The whole model of the expressions alone."""
    return whole if text_rules(whole).words is None else whole.table(_without_words)


def without_word_scores(whole: Model) -> Model:
    """A whole model that allows the same texts, and that is small even if this one has an n-gram model."""
    return whole if text_rules(whole).words is None else whole.table(_unscored)


def spelling_model(whole: Model, text: str) -> tuple[Model, Indices] | None:
    """The model of the labellings with a text's words, or ``None`` if the expressions allow none.

    It scores only the patterns, and cannot be stored or traced. The second result is the label of the vocabulary that
    each of its own stands for. The first is the blank, which stands for all that spell nothing.
    """
    if (found := without_words(whole).table(_spellings).of(text)) is None:
        return None
    (tokens, used), num_patterns = found, len(text_rules(whole).patterns)
    automaton = frame_automaton(tokens, np.arange(len(used), dtype=np.int64), num_patterns)
    labels = np.append(used, used[tokens.twin_piece != 0])
    return Model(len(labels), len(labels) + num_patterns, True, _read_anywhere, lambda _: automaton), labels


def refuse_large_step(model: Model) -> None:
    """Raise if the model's first call would take well over a gigabyte."""
    automaton = model.automaton
    with limited_text(text_rules(model)):
        check_step(automaton)


def allows_no_frames(whole: Model) -> bool:
    """Whether the empty text is allowed. The engine itself gives an empty row log Z 0 under any rules."""
    tokens = _read_tokens(whole)
    return bool(tokens.closing[tokens.start] != DEAD)


def never_scored(whole: Model) -> list[Expression]:
    """The patterns and the hot words that no allowed text holds."""
    tokens, rules = _read_tokens(whole), text_rules(whole)
    hotwords = columns_in(tokens.tallies, np.append(tokens.runs.tally, tokens.closing_tally[tokens.closing != DEAD]))
    scored = tokens.matched() | {len(rules.patterns) + column for column in hotwords}
    return [term for column, term in whole.encoded.expressions.items() if column - whole.num_labels not in scored]


def unspelled_hint(rules: TextRules) -> str:
    """The end of a message, which names the characters that a rule holds and no label spells."""
    return spelling_hint(rules, [*rules.grammars, *rules.forbidden, *rules.patterns])


def _model(rules: TextRules, num_labels: int, build: Callable[[Model], Automaton], pooled: bool | str) -> Model:
    words = rules.words or WordRules()
    terms = (*rules.patterns, *map(Hotword, words.hotwords))
    return Model(
        num_labels=num_labels,
        num_columns=num_labels + len(terms),
        is_constrained=bool(rules.grammars or rules.forbidden or words.lexicon is not None),
        build_fit=_read_anywhere,
        build_automaton=build,
        spec=as_spec({"text": rules.to_json(), "pooled": pooled}),
        patterns=pattern_set_of(EncodedPatterns.of(Alphabet(num_labels), terms)),
        rules=rules,
        build_unscored=_unscored,
    )


def _unscored(model: Model) -> Model:
    allowed = ((rules := text_rules(model)).words or WordRules()).allowed()
    return text_model(rules._replace(patterns=(), words=None if allowed is None else WordRules(tuple(sorted(allowed)))))


def _without_words(whole: Model) -> Model:
    return text_model(text_rules(whole)._replace(words=None))


def _read_anywhere(model: Model) -> Fit:
    count = model.num_columns
    return Fit(np.zeros(count, np.int32), np.full(count, ANY_STEP, np.int32), np.zeros(count, bool))


def _characters(whole: Model) -> Characters:
    with limited_text(rules := text_rules(whole)):
        return character_automaton(rules)


def _worded(whole: Model) -> Worded:
    return with_words(without_words(whole).table(_characters), text_rules(whole))


def _needs_twins(whole: Model) -> bool:
    rules = text_rules(whole)
    return needs_twins(whole.table(_worded).characters, rules.pieces, rules.words is not None)


def _tokens(whole: Model, twins: bool) -> Tokens:
    if text_rules(whole).words is not None:  # Given targets need this one too, so whatever refuses it must do so now.
        _read_tokens(without_words(whole))
    return token_automaton(whole.table(_worded), text_rules(whole), twins)


def _read_tokens(whole: Model) -> Tokens:
    """The automaton over tokens that the reader's own methods run."""
    return whole.table(_tokens, whole.table(_needs_twins))


def _spellings(whole: Model) -> Spellings:
    rules = text_rules(whole)
    return Spellings(_read_tokens(whole), rules.pieces, rules.blank)


def _pooling(whole: Model, twins: bool) -> Pooling:
    tokens = whole.table(_tokens, twins)
    of_label = label_pools(tokens)
    firsts = np.unique(of_label, return_index=True)[1]  # The first label of each pool stands for it.
    twinned = np.flatnonzero(tokens.twin_piece[firsts])

    def build(pooled: Model) -> Automaton:
        return _over_frames(pooled, tokens, firsts)

    model = _model(text_rules(whole), len(firsts) + len(twinned), build, WITH_TWINS if twins else True)
    model.num_columns += len(measures_of(whole))
    classes = whole.table(_worded).characters.classes  # The rules may treat other characters as they do the space.
    opens = [classes[piece[0]] == classes.get(" ") if piece else -1 for piece in text_rules(whole).pieces]
    return Pooling(shared(model), of_label, twinned, np.array(opens, np.int64))


def _whole_automaton(whole: Model) -> Automaton:
    try:
        return _over_frames(whole, whole.table(_tokens, False), np.arange(whole.num_labels, dtype=np.int64))
    except ValueError as error:  # The reader was built, so its own model is within the limits.
        raise ValueError(f"{error}. This holds only for reader.crf; the reader's own methods work") from None


def _over_frames(model: Model, tokens: Tokens, labels: Indices) -> Automaton:
    rules = text_rules(model)
    with limited_text(rules):
        return frame_automaton(tokens, labels, len(rules.patterns))
