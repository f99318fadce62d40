"""A pattern set with its layer's rules: everything about a model but its scores."""

from __future__ import annotations

import json
import weakref
from collections.abc import Iterable, Mapping
from functools import cached_property
from typing import Any, TypeVar

import numpy as np

from .._language import Acceptor, Grammar, Pattern, PatternLike, PatternSet, Regex, Term, Word, as_grammars
from .._language.forms import rule_from_json, terms_from_json, to_json
from .._runtime.derived import HasTables
from .automaton import Automaton
from .chain import chain_automaton, chain_fit
from .circuit import Circuit
from .rules import Machine, can_match, describe_rules, rule_machine, scored_ends
from .word_automaton import ANY_STEP, Fit, word_automaton, word_fit
from .words_and_rules import ProductTooLargeError, product, refuse_early

Rules = tuple[Regex | Acceptor, ...]

WATCHED = "watched_in_own_column"
"""The key of the watched grammars in a ``spec``."""


class Structure(HasTables):
    """What a layer scores and rules out, with the automaton and the circuit that are built from that on first use.

    A structure is immutable, and equal models share one: get it from :func:`structure_of`.

    Attributes:
        patterns: What is scored.
        forbidden: The words and expressions that may occur nowhere in a row.
        grammars: The rules that every row must match as a whole.
        watched: Grammars that are not enforced. A KL divergence watches those of its second distribution.
        watch_column: With watched grammars, one more column after those of the patterns, and otherwise ``None``. It
            scores at the last step of each row that breaks a watched grammar.
        num_patterns: The number of columns, with the watch column if there is one.
        is_constrained: Whether anything is forbidden or there is a grammar.
        has_rules: Whether the model has an expression or an acceptor, and so is more than a list of words.
        spec: The whole definition as text, which is how it travels in pickles and in compiled and exported graphs.
    """

    over_text = False
    """Whether the rules are those of a ``TextCRF``. They are then in neither ``forbidden`` nor ``grammars``."""

    def __init__(self, patterns: PatternSet, forbidden: tuple[Term, ...], grammars: Rules, watched: Rules) -> None:
        self.patterns, self.forbidden, self.grammars, self.watched = patterns, forbidden, grammars, watched
        self.watch_column = len(patterns) if watched else None
        self.num_labels, self.num_patterns = patterns.num_labels, len(patterns) + bool(watched)
        self.forbidden_words = tuple(term for term in forbidden if not isinstance(term, Regex))
        self.is_constrained = bool(forbidden or grammars)
        forbids_expressions = len(self.forbidden_words) < len(forbidden)
        self.has_rules = bool(patterns._expressions or forbids_expressions or grammars or watched)
        self.spec = json.dumps(self._definition(), separators=(",", ":"))

    def _definition(self) -> dict[str, Any]:
        """What ``spec`` holds."""
        return {**self.patterns._to_short_dict(), **self.rules_to_dict()}

    def __deepcopy__(self, memo: dict[int, Any]) -> Structure:
        return self

    def rules_to_dict(self) -> dict[str, Any]:
        """The forbidden patterns and the grammars in a form for JSON, which :func:`structure_from_dict` reads."""
        rules = {"forbidden": self.forbidden, "grammar": self.grammars, WATCHED: self.watched}
        return {name: list(map(to_json, given)) for name, given in rules.items() if given or name == "forbidden"}

    @property
    def words(self) -> tuple[Word, ...]:
        """The word of each column. Call :meth:`refuse_rules` first, which ensures that all the columns have words."""
        return tuple(self.patterns._terms)  # type: ignore[arg-type]

    def pattern(self, word: Word) -> Pattern:
        """A word as a pattern of label names."""
        return self.patterns._alphabet.decode(word)

    @cached_property
    def bans(self) -> tuple[Term, ...]:
        """The forbidden terms, without the expressions that can never match and so could not be given a column."""
        alphabet = self.patterns._alphabet
        return tuple(term for term in self.forbidden if not isinstance(term, Regex) or can_match(alphabet, term))

    def unscored(self) -> Structure:
        """The structure that allows the same rows, and scores only single labels."""
        return structure_of(PatternSet(self.patterns.labels), map(self.patterns._decode, self.forbidden), self.grammars)

    def refuse_rules(self, who: str) -> None:
        """Raise unless the model is a list of words, as the paper's algorithms need. ``who`` names the caller."""
        self.patterns._refuse_long_chain(who)
        if self.has_rules:
            raise ValueError(
                f"{who} runs an algorithm of the paper, which is about words: it takes no Regex and no grammar. "
                "Use a PatternCRF with backend 'auto', 'numba' or 'torch'"
            )

    @cached_property
    def fit(self) -> Fit:
        """The steps at which each column is read."""
        patterns = self.patterns
        if patterns._is_chain:
            fit = chain_fit(self.num_labels)
        else:
            # A single label stands in for each expression, until the loop below writes the expression's own fit.
            fit = word_fit([(0,) if isinstance(term, Regex) else term for term in patterns._terms])
        for column, (first, last, closes) in scored_ends(patterns._alphabet, patterns._expressions).items():
            fit.first[column], fit.last[column], fit.closes[column] = first, ANY_STEP if last is None else last, closes
        if self.watch_column is not None:  # It is read at the last step of a row of any length.
            fit = Fit(
                np.append(fit.first, np.int32(0)), np.append(fit.last, np.int32(ANY_STEP)), np.append(fit.closes, True)
            )
        return fit

    def _word_automaton(self, rules: Machine | None) -> Automaton:
        """The automaton of the words alone. ``rules`` is the machine that it will be multiplied by, if any."""
        if self.patterns._is_chain and not self.forbidden_words:
            return chain_automaton(self.num_labels)
        by_column = {column: term for column, term in enumerate(self.patterns._terms) if not isinstance(term, Regex)}
        if rules is not None:
            refuse_early(by_column, self.forbidden_words, rules)
        return word_automaton(by_column, self.forbidden_words)

    @cached_property
    def automaton(self) -> Automaton:
        """The automaton of the words, times the machine of the rules if there are any."""
        if not self.has_rules:
            return self._word_automaton(None)

        # The rules come first, so that their refusal need not wait for a million words.
        patterns, scored = self.patterns, self.patterns._expressions
        watched = {} if self.watch_column is None else {self.watch_column: self.watched}
        banned = [term for term in self.forbidden if isinstance(term, Regex)]
        machine = rule_machine(patterns._alphabet, scored, banned, self.grammars, watched)
        closing = [column for column in [*scored, *watched] if self.fit.closes[column]]
        others = [column for column in scored if not self.fit.closes[column]]
        try:
            return product(self._word_automaton(machine), machine, others, closing)
        except ProductTooLargeError as limit:
            rules = describe_rules([*self.grammars, *banned, *scored.values()])
            raise ValueError(
                f"the automaton of {rules} together with {self.num_patterns:,} patterns is too large: the limit is "
                f"{limit}. Use fewer patterns, or rules with smaller counts"
            ) from None

    @cached_property
    def circuit(self) -> Circuit:
        """One step of the automaton, as the backends run it."""
        return Circuit(self.automaton, self.num_labels, self.fit)


alive: weakref.WeakValueDictionary[str, Structure] = weakref.WeakValueDictionary()
"""Every structure that is in use, by its ``spec``. This keeps none of them alive."""

Kind = TypeVar("Kind", bound=Structure)


def shared(structure: Kind) -> Kind:
    """The equal structure that is in use already, or else this one."""
    return alive.setdefault(structure.spec, structure)  # type: ignore[return-value]


def structure_of(
    patterns: PatternSet,
    forbidden: Iterable[PatternLike | Regex] = (),
    grammar: Grammar | None = None,
    watched: Rules = (),
) -> Structure:
    """The structure of a model, from the layer's arguments. Equal models share one, and with it their tables."""
    if not isinstance(patterns, PatternSet):
        raise TypeError(f"patterns must be a PatternSet, got {type(patterns).__name__}")
    terms = tuple(dict.fromkeys(patterns._encode_all("forbidden", forbidden)))
    structure = Structure(patterns, terms, as_grammars(grammar), watched)
    if structure.is_constrained:
        patterns._refuse_long_chain("forbidden patterns or a grammar")
    structure = shared(structure)
    if structure.has_rules:
        _ = structure.automaton  # Built now, so that a faulty rule raises here and not at the first call.
    return structure


def structure_from_dict(patterns: PatternSet, rules: Mapping[str, Any]) -> Structure:
    """The structure of the patterns under the rules that :meth:`Structure.rules_to_dict` described."""
    grammars, watched = (tuple(map(rule_from_json, rules.get(name, ()))) for name in ("grammar", WATCHED))
    return structure_of(patterns, terms_from_json(patterns._alphabet, rules["forbidden"]), grammars, watched)
