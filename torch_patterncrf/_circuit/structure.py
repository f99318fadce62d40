"""A pattern set with its layer's rules: everything about a model but its scores."""

from __future__ import annotations

import json
import weakref
from collections.abc import Iterable, Mapping
from functools import cached_property, lru_cache
from typing import Any

from .._language import Acceptor, Grammar, Pattern, PatternLike, PatternSet, Regex, Term, Word, as_grammars
from .._language.forms import rule_from_json, terms_from_json, to_json
from .._runtime.derived import HasTables
from .automaton import Automaton
from .chain import chain_automaton, chain_fit
from .circuit import Circuit
from .rules import can_match, describe_rules, regex_fit, rule_machine
from .word_automaton import ANY_STEP, Fit, word_automaton, word_fit
from .words_and_rules import ProductTooLargeError, product

Rules = tuple[Regex | Acceptor, ...]


class Structure(HasTables):
    """Immutable, and shared by equal models.

    Attributes:
        watched: Grammars that are not enforced. The last column scores at the end of a row that breaks one.
        spec: The whole definition as text, which is how it travels in pickles and in compiled and exported graphs.
    """

    def __init__(self, patterns: PatternSet, forbidden: tuple[Term, ...], grammars: Rules, watched: Rules) -> None:
        self.patterns, self.forbidden, self.grammars, self.watched = patterns, forbidden, grammars, watched
        self.num_labels, self.num_patterns = patterns.num_labels, len(patterns)
        self.forbidden_words = tuple(term for term in forbidden if not isinstance(term, Regex))
        self.is_constrained = bool(forbidden or grammars)
        self.has_rules = bool(patterns._expressions or grammars) or len(self.forbidden_words) < len(forbidden)
        self.spec = json.dumps({**patterns._to_short_dict(), **self.rules_to_dict()}, separators=(",", ":"))

    def __deepcopy__(self, memo: dict[int, Any]) -> Structure:
        return self

    def rules_to_dict(self) -> dict[str, Any]:
        """For JSON. The inverse is :func:`structure_from_dict`."""
        rules = {"forbidden": self.forbidden, "grammar": self.grammars, "watched": self.watched}
        return {name: list(map(to_json, given)) for name, given in rules.items() if given or name == "forbidden"}

    @property
    def words(self) -> tuple[Word, ...]:
        """The patterns in column order, of a structure without rules."""
        return tuple(self.patterns._terms)  # type: ignore[arg-type]

    def pattern(self, word: Word) -> Pattern:
        """A word in label names."""
        return self.patterns._alphabet.decode(word)

    @cached_property
    def bans(self) -> tuple[Term, ...]:
        """What is forbidden and could otherwise occur."""
        alphabet = self.patterns._alphabet
        return tuple(term for term in self.forbidden if not isinstance(term, Regex) or can_match(alphabet, term))

    def refuse_rules(self, who: str) -> None:
        """Raise unless the model is a list of words, as the paper's algorithms need. ``who`` names the caller."""
        self.patterns._refuse_long_chain(who)
        if self.has_rules:
            raise ValueError(
                f"{who} is the paper's, which is about words: it takes no Regex and no grammar. "
                "Use a PatternCRF with backend 'auto', 'numba' or 'torch'"
            )

    @cached_property
    def fit(self) -> Fit:
        patterns = self.patterns
        if patterns._is_chain:
            return chain_fit(self.num_labels)
        fit = word_fit([(0,) if isinstance(term, Regex) else term for term in patterns._terms])
        for column, regex in patterns._expressions.items():
            fit.first[column], last, fit.closes[column] = regex_fit(patterns._alphabet, regex)
            fit.last[column] = ANY_STEP if last is None else last
        return fit

    @cached_property
    def automaton(self) -> Automaton:
        patterns, scored = self.patterns, dict(self.patterns._expressions)
        if patterns._is_chain and not self.forbidden_words:
            words = chain_automaton(self.num_labels)
        else:
            by_column = {column: term for column, term in enumerate(patterns._terms) if not isinstance(term, Regex)}
            words = word_automaton(by_column, self.forbidden_words)
        if not self.has_rules:
            return words

        watched = {scored.popitem()[0]: self.watched} if self.watched else {}
        banned = [term for term in self.forbidden if isinstance(term, Regex)]
        machine = rule_machine(patterns._alphabet, scored, banned, self.grammars, watched)
        # Only now: the fit compiles each expression alone, under no limit on their work together.
        closing = [column for column in patterns._expressions if self.fit.closes[column]]
        others = [column for column in patterns._expressions if not self.fit.closes[column]]
        try:
            return product(words, machine, others, closing)
        except ProductTooLargeError as limit:
            rules = describe_rules([*self.grammars, *banned, *scored.values()])
            raise ValueError(
                f"the automaton of {rules} together with {self.num_patterns:,} patterns is too large: the limit is "
                f"{limit}. Use fewer patterns, or rules with smaller counts"
            ) from None

    @cached_property
    def circuit(self) -> Circuit:
        return Circuit(self.automaton, self.num_labels, self.fit)


_alive: weakref.WeakValueDictionary[str, Structure] = weakref.WeakValueDictionary()


def structure_of(
    patterns: PatternSet,
    forbidden: Iterable[PatternLike | Regex] = (),
    grammar: Grammar | None = None,
    watched: Rules = (),
) -> Structure:
    """The structure of a model. Equal models share one, and with it their tables."""
    if not isinstance(patterns, PatternSet):
        raise TypeError(f"patterns must be a PatternSet, got {type(patterns).__name__}")
    terms = tuple(dict.fromkeys(patterns._encode_all("forbidden", forbidden)))
    structure = Structure(patterns, terms, as_grammars(grammar), watched)
    if structure.is_constrained:
        patterns._refuse_long_chain("forbidden patterns or a grammar")
    structure = _alive.setdefault(structure.spec, structure)
    if structure.has_rules:
        _ = structure.automaton  # What is wrong with a rule is said now, and not at the first call.
    return structure


def structure_from_dict(patterns: PatternSet, rules: Mapping[str, Any]) -> Structure:
    """From what :meth:`Structure.rules_to_dict` gave."""
    grammars, watched = (tuple(map(rule_from_json, rules.get(name, ()))) for name in ("grammar", "watched"))
    return structure_of(patterns, terms_from_json(patterns._alphabet, rules["forbidden"]), grammars, watched)


@lru_cache(maxsize=8)  # An exported program has no layer to keep its structure alive.
def structure_from_spec(spec: str) -> Structure:
    """The structure with the given :attr:`Structure.spec`."""
    if (structure := _alive.get(spec)) is not None:
        return structure
    data = json.loads(spec)
    return structure_from_dict(PatternSet.from_dict(data), data)
