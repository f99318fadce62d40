"""Which strings the pieces of a vocabulary can spell."""

from __future__ import annotations

import re
from collections.abc import Iterable
from functools import cached_property

_WHITE_SPACE = re.compile(r"\s+")


def single_spaced(text: str) -> str:
    """The text with one space for each stretch of white space, also at its ends."""
    return _WHITE_SPACE.sub(" ", text)


class Speller:
    """Tells whether some tokens of a vocabulary hold a given string."""

    def __init__(self, pieces: Iterable[str]) -> None:
        self._pieces = set(pieces) - {""}
        self._characters = set("".join(self._pieces))
        self._singles = {piece for piece in self._pieces if len(piece) == 1}
        self._longest = max(map(len, self._pieces), default=0)
        # For words: what a piece has after its last white space, before its first, and between two.
        parts = [_WHITE_SPACE.split(piece) for piece in self._pieces]
        self._heads = {"", *(own[-1] for own in parts)}
        self._tails = {"", *(own[0] for own in parts)}
        self._inner = {word for own in parts for word in own[1:-1]}

    def spells_word(self, word: str) -> bool:
        """Whether a text can have the word."""
        return self._singles.issuperset(word) or word in self._inner or self._joins(word, self._heads, self._tails)

    def spells_stretch(self, text: str, at_start: bool, at_end: bool) -> bool:
        """Whether a text can hold this one, where it must be at the start or at the end if those flags say so."""
        if self._singles.issuperset(text):
            return True
        heads, tails = {""} if at_start else self._suffixes, {""} if at_end else self._prefixes
        if self._joins(text, heads, tails):
            return True
        return not (at_start or at_end) and any(text in piece for piece in self._pieces)

    @cached_property
    def _suffixes(self) -> set[str]:
        return {piece[cut:] for piece in self._pieces for cut in range(len(piece) + 1)}

    @cached_property
    def _prefixes(self) -> set[str]:
        return {piece[:cut] for piece in self._pieces for cut in range(len(piece) + 1)}

    def _joins(self, text: str, heads: set[str], tails: set[str]) -> bool:
        """Whether the text is one of the ``heads``, then whole pieces, and then one of the ``tails``."""
        if not self._characters.issuperset(text):
            return False
        reached = [stop <= self._longest and text[:stop] in heads for stop in range(len(text) + 1)]
        for start in range(len(text) + 1):
            if reached[start]:
                if len(text) - start <= self._longest and text[start:] in tails:
                    return True
                for stop in range(start + 1, min(len(text), start + self._longest) + 1):
                    reached[stop] = reached[stop] or text[start:stop] in self._pieces
        return False
