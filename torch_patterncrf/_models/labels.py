"""The model of a ``PatternCRF``: patterns and rules over labels."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from .._circuit import (
    ANY_STEP,
    NONE,
    Automaton,
    Fit,
    Machine,
    ProductTooLargeError,
    TooLargeError,
    can_match,
    chain_automaton,
    chain_fit,
    describe_rules,
    product,
    refuse_early,
    rule_machine,
    scored_ends,
    window_machine,
    window_rules,
    word_automaton,
    word_fit,
)
from .._language import (
    Acceptor,
    Grammar,
    Item,
    PatternLike,
    PatternSet,
    Regex,
    Term,
    Word,
    as_grammars,
    decode,
    encode_all,
    encoded_of,
    rule_from_json,
    terms_from_json,
    to_json,
)
from .model import LabelRules, Model, as_spec, shared

WATCHED = "watched_in_own_column"
"""The key of the watched grammars in a ``spec``."""


def label_model(
    patterns: PatternSet,
    forbidden: Iterable[PatternLike | Regex] = (),
    grammar: Grammar | None = None,
    watched: tuple[Regex | Acceptor, ...] = (),
    open_ends: bool = False,
) -> Model:
    """The model for a layer's arguments. ``watched`` is as in :class:`LabelRules`."""
    if not isinstance(patterns, PatternSet):
        raise TypeError(f"patterns must be a PatternSet, got {type(patterns).__name__}")
    encoded = encoded_of(patterns)
    banned = tuple(dict.fromkeys(encode_all(encoded.alphabet, "forbidden", forbidden)))
    rules = LabelRules(banned, as_grammars(grammar), watched, bool(open_ends))
    if is_constrained := bool(rules.forbidden or rules.grammars):
        encoded.listed("forbidden patterns or a grammar")
    model = shared(
        Model(
            num_labels=patterns.num_labels,
            num_columns=len(patterns) + bool(watched),
            is_constrained=is_constrained,
            build_fit=_fit,
            build_automaton=_automaton,
            spec=as_spec(encoded.to_json(short=True) | rules_to_dict(rules)),
            patterns=patterns,
            rules=rules,
            build_unscored=_unscored,
        )
    )
    if not _is_only_words(model) or (open_ends and is_constrained):
        _ = model.automaton  # Built now, so that a faulty rule raises here and not at the first call.
    return model


def rules_to_dict(rules: LabelRules) -> dict[str, Any]:
    """The rules in a form for JSON, which :func:`label_model_from_dict` reads."""
    named = {"forbidden": rules.forbidden, "grammar": rules.grammars, WATCHED: rules.watched}
    listed = {name: list(map(to_json, given)) for name, given in named.items() if given or name == "forbidden"}
    return listed | {"open_ends": True} if rules.open_ends else listed


def label_model_from_dict(patterns: PatternSet, rules: Mapping[str, Any]) -> Model:
    """The model of the patterns under the rules that :func:`rules_to_dict` described."""
    grammars, watched = (tuple(map(rule_from_json, rules.get(name, ()))) for name in ("grammar", WATCHED))
    forbidden = terms_from_json(encoded_of(patterns).alphabet, rules["forbidden"])
    return label_model(patterns, forbidden, grammars, watched, rules.get("open_ends", False))


def forbidden_patterns(model: Model) -> tuple[Item, ...]:
    """The model's forbidden patterns, in label names."""
    return tuple(decode(model.encoded.alphabet, term) for term in label_rules(model).forbidden)


def label_rules(model: Model) -> LabelRules:
    """The model's rules over labels. A model whose rules are over something else has none."""
    return model.rules if isinstance(model.rules, LabelRules) else LabelRules()


def forbidden_words(model: Model) -> tuple[Word, ...]:
    return tuple(term for term in label_rules(model).forbidden if isinstance(term, tuple))


def _forbidden_expressions(model: Model) -> list[Regex]:
    return [term for term in label_rules(model).forbidden if isinstance(term, Regex)]


def bans(model: Model) -> tuple[Term, ...]:
    """The forbidden terms, without the expressions that can never match and so could not be given a column."""
    alphabet, forbidden = model.encoded.alphabet, label_rules(model).forbidden
    return tuple(term for term in forbidden if not isinstance(term, Regex) or can_match(alphabet, term))


def _is_only_words(model: Model) -> bool:
    rules = model.rules
    if not isinstance(rules, LabelRules):
        return False
    return not (model.encoded.expressions or rules.grammars or rules.watched or _forbidden_expressions(model))


class Words(NamedTuple):
    """A model as the paper's algorithms take it."""

    scored: Any
    """The word of each column."""
    forbidden: tuple[Word, ...]


def words_of(model: Model, who: str = "this algorithm") -> Words:
    """The model as lists of words, or an error if it is more than that. ``who`` names the caller in the error."""
    scored = model.encoded.listed(who)
    if (is_open := label_rules(model).open_ends) or not model.table(_is_only_words):
        what = "whole rows: it takes no open_ends" if is_open else "words: it takes no Regex and no grammar"
        raise ValueError(
            f"{who} runs an algorithm of the paper, which is about {what}. "
            "Use a PatternCRF with backend 'auto', 'numba' or 'torch'"
        )
    return Words(scored, model.table(forbidden_words))


def rules_alone(model: Model, open_ends: bool) -> Model:
    """The model with the same rules, with open or closed ends, that scores only single labels."""
    labels = PatternSet(model.encoded.alphabet.labels)
    return label_model(labels, forbidden_patterns(model), label_rules(model).grammars, open_ends=open_ends)


def _unscored(model: Model) -> Model:
    return rules_alone(model, label_rules(model).open_ends)


def _windows(model: Model, open_start: bool = True, open_end: bool = True) -> Machine:
    """The machine of the rows that the model's rules allow under open ends. Get it with ``model.table``."""
    rules = label_rules(model)
    try:
        return window_machine(rules_alone(model, open_ends=False).automaton, model.num_labels, open_start, open_end)
    except TooLargeError as limit:
        named = describe_rules([*rules.grammars, *_forbidden_expressions(model)]) or "the forbidden patterns"
        raise ValueError(
            f"with open_ends=True, the automaton of {named} is too large: the limit is {limit}. It must follow every "
            "place in the rules at which a row could have begun, so use smaller counts, or fewer rules"
        ) from None


def windows_as_acceptor(model: Model, open_start: bool = True, open_end: bool = True) -> Acceptor:
    """A grammar that allows the windows of the model's rows. A side that is not open must be that of the row."""
    windows, labels = _windows(model, open_start, open_end), model.encoded.alphabet.labels
    table = windows.target[:, windows.label_class].tolist()
    arcs = [(state, labels[k], to) for state, row in enumerate(table) for k, to in enumerate(row) if to != NONE]
    return Acceptor(arcs, 0, np.flatnonzero(windows.closing != NONE).tolist())


def beyond_free_positions(model: Model, steps: int, cut_start: bool, cut_end: bool) -> Acceptor | None:
    """The grammar for windows that have ``steps`` free positions in place of a longer stretch that was cut off.

    A side that was cut is open, unless its free positions reach every state that more of them would. If neither side
    is open, the result is ``None``.
    """
    rows = model.table(_windows, False, False)
    source, read = np.nonzero(rows.target != NONE)
    target, states = rows.target[source, read], np.arange(len(rows.target))

    def needs_more(reached: NDArray[np.bool_], before: NDArray[Any], after: NDArray[Any]) -> bool:
        for _ in range(steps + 1):
            earlier, reached = reached, np.isin(states, after[reached[before]])
        return bool((reached & ~earlier).any())

    open_start = cut_start and needs_more(states == 0, source, target)
    open_end = cut_end and needs_more(rows.closing != NONE, target, source)
    return windows_as_acceptor(model, open_start, open_end) if open_start or open_end else None


def _fit(model: Model) -> Fit:
    encoded = model.encoded
    if encoded.is_chain:
        fit = chain_fit(model.num_labels)
    else:
        # A single label stands in for each expression, until the loop below writes the expression's own fit.
        fit = word_fit([term if isinstance(term, tuple) else (0,) for term in encoded.terms])
    if open_ends := label_rules(model).open_ends:  # What needs an anchor is never read.
        fit.first[fit.closes | (fit.last != ANY_STEP)] = ANY_STEP
        fit.first[list(encoded.expressions)] = ANY_STEP
    for column, (first, last, closes) in scored_ends(encoded.alphabet, encoded.expressions, open_ends).items():
        fit.first[column], fit.last[column], fit.closes[column] = first, ANY_STEP if last is None else last, closes
    if label_rules(model).watched:  # The watch column is read at the last step of a row of any length.
        fit = Fit(
            np.append(fit.first, np.int32(0)), np.append(fit.last, np.int32(ANY_STEP)), np.append(fit.closes, True)
        )
    return fit


def _word_automaton(model: Model, rules: Machine | None) -> Automaton:
    """The automaton of the words alone. ``rules`` is the machine that it will be multiplied by, if any."""
    encoded, anchors = model.encoded, not label_rules(model).open_ends
    banned = forbidden_words(model) if anchors else ()  # With open ends they are part of the rules.
    if encoded.is_chain and not banned:
        return chain_automaton(model.num_labels, anchors)
    by_column = {column: term for column, term in enumerate(encoded.terms) if isinstance(term, tuple)}
    if rules is not None:
        refuse_early(by_column, banned, rules)
    return word_automaton(by_column, banned, anchors)


def _automaton(model: Model) -> Automaton:
    """The automaton of the words, times the machine of the rules if there are any."""
    if _is_only_words(model) and not (label_rules(model).open_ends and model.is_constrained):
        return _word_automaton(model, None)

    # The rules come first, so that their refusal need not wait for a million words.
    encoded, rules, banned = model.encoded, label_rules(model), _forbidden_expressions(model)
    scored, watched = encoded.expressions, {len(encoded.terms): rules.watched} if rules.watched else {}
    if rules.open_ends:
        windows = model.table(_windows) if model.is_constrained else None
        machine = window_rules(encoded.alphabet, scored, windows, watched)
    else:
        machine = rule_machine(encoded.alphabet, scored, banned, rules.grammars, watched)
    closing = [column for column in [*scored, *watched] if model.fit.closes[column]]
    others = [column for column in scored if not model.fit.closes[column]]
    try:
        return product(_word_automaton(model, machine), machine, others, closing)
    except ProductTooLargeError as limit:
        named = describe_rules([*rules.grammars, *banned, *scored.values()])
        raise ValueError(
            f"the automaton of {named} together with {model.num_columns:,} patterns is too large: the limit is "
            f"{limit}. Use fewer patterns, or rules with smaller counts"
        ) from None
