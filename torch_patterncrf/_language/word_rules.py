"""What a reader knows about the words of a text: a lexicon, hot words and an n-gram model."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Set
from typing import Any, NamedTuple

from .expressions import Expression
from .ngrams import NgramModel, ngrams_from_json, ngrams_to_json
from .words import as_python


class Hotword(Expression):
    """A word or a phrase that owns a column. Its ``text`` has single spaces, and is no expression."""

    __slots__ = ()

    def __init__(self, text: str) -> None:
        super().__init__(text, None)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Hotword) and self.text == other.text

    def __hash__(self) -> int:
        return hash((Hotword, self.text))

    def __repr__(self) -> str:
        return f"<hot word {self.text!r}>"


class Measures(NamedTuple):
    """What a reader measures in a text, or in a part of one. Each measure is multiplied by a number of the reader's."""

    log_prob: float = 0.0
    """Under the n-gram model."""
    words: int = 0
    unknown: int = 0
    """The characters of the words that are in neither a model of words nor the hot words."""


class WordRules(NamedTuple):
    """The arguments of ``TextCRF`` that see only the words of a text, and not its spacing."""

    lexicon: tuple[str, ...] | None = None
    """Sorted, and without the words of ``hotwords``, which are allowed too."""
    hotwords: tuple[str, ...] = ()
    lm: NgramModel | None = None

    @classmethod
    def from_arguments(cls, lexicon: Any, hotwords: Any, lm: Any) -> WordRules:
        """Check the arguments of ``TextCRF``. A hot word that is listed again counts once."""
        if lm is not None and not isinstance(lm, NgramModel):
            raise TypeError(f"lm must be an NgramModel, such as NgramModel.from_arpa(path), got {lm!r:.100}")
        phrases = _phrases("hotwords", hotwords)
        if "" in phrases and isinstance(hotwords, Mapping):
            raise ValueError("hotwords has an empty key")
        if isinstance(hotwords, Mapping) and len(set(phrases)) < len(phrases):
            raise ValueError("two keys of hotwords differ only in their spacing, so they are the same hot word")
        if lexicon is not None:
            lexicon = tuple(sorted(set(_phrases("lexicon", lexicon)) - {""}))
            if several := [entry for entry in lexicon if " " in entry]:
                raise ValueError(f"each entry of lexicon must be one word, got {several[0]!r:.100}; split it")
        return cls(lexicon, tuple(dict.fromkeys(filter(None, phrases))), lm)

    def hot_vocabulary(self) -> set[str]:
        """The words of the hot words."""
        return {word for phrase in self.hotwords for word in phrase.split()}

    def allowed(self) -> set[str] | None:
        """The words that a text may have, or ``None`` if it may have any."""
        return None if self.lexicon is None else self.hot_vocabulary().union(self.lexicon)

    def to_json(self) -> dict[str, Any]:
        lexicon, lm = None if self.lexicon is None else list(self.lexicon), self.lm and ngrams_to_json(self.lm)
        return {"lexicon": lexicon, "hotwords": list(self.hotwords), "lm": lm}

    @classmethod
    def from_json(cls, data: Mapping[str, Any]) -> WordRules:
        return cls.from_arguments(data["lexicon"], data["hotwords"], data["lm"] and ngrams_from_json(data["lm"]))


def _phrases(name: str, given: Any) -> list[str]:
    """The strings of the argument ``name``, each with single spaces."""
    given = as_python(given)
    if isinstance(given, str | bytes) or not isinstance(given, Iterable):
        raise TypeError(f"{name} must be a list of strings, got {given!r:.100}")
    phrases = []
    for phrase in given:
        if not isinstance(phrase, str):
            raise TypeError(f"{name} takes plain strings, got {phrase!r:.100}")
        phrases.append(" ".join(phrase.split()))
    return sorted(phrases) if isinstance(given, Set) else phrases  # A set's order changes from process to process.


class WordScorer:
    """Finds in one given text what the automaton finds in every text."""

    def __init__(self, rules: WordRules) -> None:
        self._lm, self._allowed, self._hot_vocabulary = rules.lm, rules.allowed(), rules.hot_vocabulary()
        self._hotwords = {tuple(phrase.split()): index for index, phrase in enumerate(rules.hotwords)}
        self._lengths = set(map(len, self._hotwords))

    def allows(self, text: str) -> bool:
        return self._allowed is None or self._allowed.issuperset(text.split())

    def hotwords(self, text: str) -> list[int]:
        """The index of a hot word for each place where it stands."""
        words = tuple(text.split())
        phrases = (words[start : start + size] for size in self._lengths for start in range(len(words) - size + 1))
        return [self._hotwords[phrase] for phrase in phrases if phrase in self._hotwords]

    def measures(self, text: str) -> Measures:
        words, lm = text.split(), self._lm
        if lm is None:
            return Measures(words=len(words))
        unknown = (word for word in words if word not in lm.words and word not in self._hot_vocabulary)
        return Measures(lm.log_prob(text), len(words), sum(map(len, unknown)) if lm.unit == "word" else 0)
