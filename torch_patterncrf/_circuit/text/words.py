"""Adds a lexicon, hot words and an n-gram model to the automaton over characters. They never become expressions."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..._language import Speller, TextRules, WordRules
from ..automaton import NO_COLUMN, ColumnSets
from ..rules import Budget, TooLargeError, limited
from .characters import Characters, characters_of
from .contexts import check_states, hotword_contexts, model_contexts
from .spelled import character_model_automaton, lexicon_automaton, word_automaton
from .tallies import Ledger, Tallies
from .together import together

_PRACTICAL_SIZE = {"word": 100_000, "character": 300_000}
"""The most n-grams that an error advises."""


class Worded(NamedTuple):
    """The automaton over characters with all that a reader scores."""

    characters: Characters
    tallies: ColumnSets = ColumnSets(np.zeros(1, np.int64), np.full(1, NO_COLUMN, np.int64))
    measures: NDArray[np.float64] = np.zeros((0, 3))
    """``[columns, 3]``: the ``Measures`` of each column that follows those of the hot words."""


@contextmanager
def limited_text(rules: TextRules) -> Iterator[None]:
    """Turn a ``TooLargeError`` into the ``ValueError`` for users, which names what the reader was given."""
    expressions = [*rules.grammars, *rules.forbidden, *rules.patterns]
    with limited(expressions):
        try:
            yield
        except TooLargeError as limit:
            if rules.words is None or rules.words == WordRules():
                raise
            raise _too_large(rules.words, len(expressions), limit) from None


def _too_large(words: WordRules, num_expressions: int, limit: TooLargeError) -> ValueError:
    lexicon, hotwords, lm = words
    fitting = 0 if lm is None else min(len(lm) // 2, _PRACTICAL_SIZE[lm.unit])
    parts = [
        (f"a model of {len(lm or ()):,} n-grams", f"pass lm.pruned({fitting:_}) or a smaller one", lm),
        (f"a lexicon of {len(lexicon or ()):,} words", "keep the frequent words of the lexicon", lexicon),
        (f"{len(hotwords):,} hot words", "use fewer hot words", hotwords),
        (f"{num_expressions:,} expression{'s' * (num_expressions > 1)}", "use simpler rules", num_expressions),
    ]
    names, advice = zip(*((name, way) for name, way, given in parts if given), strict=True)
    return ValueError(
        f"the automaton of {' and '.join(names)}{' together' * (len(names) > 1)} is too large: the limit is {limit}. "
        f"To stay exact, {', or '.join(advice)}. At this size a decoder with a beam may be the better tool"
    )


def refuse_long_lists(rules: TextRules) -> None:
    """Refuse at once a model or a list that has more entries than an automaton may have states."""
    lexicon, hotwords, lm = rules.words or WordRules()
    with limited_text(rules):
        check_states(max(len(lexicon or ()), len(hotwords), len(lm or ())))


def with_words(expressions: Characters, rules: TextRules) -> Worded:
    """Multiply the automaton of the expressions by those of the words."""
    if rules.words is None:
        return Worded(expressions)
    with limited_text(rules):
        ledger, budget = Ledger(len(rules.words.hotwords)), Budget()
        product, *others = _automata(rules, rules.words, ledger)
        tallies = Tallies(ledger.sets())
        for other in [*others, expressions] if rules.grammars or rules.forbidden or rules.patterns else others:
            product = together(product, other, tallies, budget)
    return Worded(product, tallies.sets, np.array(list(ledger.measures), np.float64).reshape(-1, 3))


def _automata(rules: TextRules, words: WordRules, ledger: Ledger) -> list[Characters]:
    """An automaton for each argument that was given, or else one that only counts the words. The first counts them."""
    characters, spells, lm = characters_of(rules), Speller(rules.pieces).spells_word, words.lm
    allowed, hot = words.allowed(), set(filter(spells, words.hot_vocabulary()))
    automata = [] if allowed is None else [lexicon_automaton(set(filter(spells, allowed)), characters, ledger, True)]
    if words.hotwords or not (automata or lm):
        phrases = {tuple(phrase.split()): column for column, phrase in enumerate(words.hotwords)}
        contexts = hotword_contexts({phrase: column for phrase, column in phrases.items() if hot.issuperset(phrase)})
        automata.append(word_automaton(contexts, 0, characters, ledger, not automata, penalises=False))
    if lm is not None and lm.unit == "word":
        known = {word for word in lm.words if (allowed is None or word in allowed) and _is_word(word) and spells(word)}
        contexts, start = model_contexts(lm, known | hot)
        automata.append(word_automaton(contexts, start, characters, ledger, not automata, penalises=True))
    elif lm is not None:
        contexts, start = model_contexts(lm, lm.words & {" ", *filter(_is_word, characters)})
        automata.append(character_model_automaton(contexts, start, characters, ledger, not automata))
    return automata


def _is_word(item: str) -> bool:
    """A file may have items with white space in them, such as a no-break space, which no text has as one word."""
    return item.split() == [item]
