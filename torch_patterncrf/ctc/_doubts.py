"""The warnings about a new reader whose arguments are valid, but probably not what was meant."""

from __future__ import annotations

import itertools
import re
import unicodedata
from collections.abc import Collection, Iterator
from typing import NamedTuple

from .._language import (
    Chain,
    Character,
    Choice,
    Condition,
    Node,
    Repeat,
    Speller,
    TextRule,
    TextRules,
    WordRules,
    tree_of,
)
from .._models import Model, never_scored, text_rules, unspelled_hint
from .._runtime import warn_user

_BLANK = re.compile(r"[<\[](pad|blank|blk|b|ctc|ctc_blank|eps|epsilon)[>\]]|", re.IGNORECASE)
"""The names that say that a label is the blank."""
_PLACEHOLDERS = ("<s>", "blank", *"-_*#~^ε∅")
"""Further strings that people put in the place of the blank."""
_WITHOUT_SPACES = ("CJK", "HIRAGANA", "KATAKANA", "THAI", "LAO", "KHMER", "MYANMAR", "TIBETAN")
"""How the names of characters begin whose script has no spaces between words."""


def _some(items: Collection[object]) -> str:
    shown = ", ".join(f"{item!r:.60}" for item in itertools.islice(items, 5))
    return shown + (f" and {len(items) - 5:,} more" if len(items) > 5 else "")


def check_vocabulary(rules: TextRules, blank_name: object) -> None:
    """Warn of a blank in the wrong place or of a byte-order mark. ``blank_name`` is what was given for the blank."""
    others = {label: piece for label, piece in enumerate(rules.pieces) if label != rules.blank}
    spells = isinstance(blank_name, str) and not _BLANK.fullmatch(blank_name) and blank_name not in _PLACEHOLDERS
    likelier = [label for label, piece in others.items() if _BLANK.fullmatch(piece)]
    likelier = likelier or [len(others)] * (others.get(len(others)) in _PLACEHOLDERS)
    if spells and likelier:
        warn_user(
            f"label {rules.blank} is the blank, so its string {blank_name!r} is never written, while label "
            f"{likelier[-1]} looks like a blank; pass blank={likelier[-1]}, or put '' in the place of the blank"
        )
    label, piece = next(((label, piece) for label, piece in others.items() if piece), (0, ""))
    if piece.startswith("\ufeff"):
        warn_user(f"label {label}, {piece!r}, begins with a byte-order mark; open its file with encoding='utf-8-sig'")


def check_words(rules: TextRules) -> None:
    """Refuse a model or a lexicon that is of no use with this vocabulary, and warn of words that it cannot spell."""
    lexicon, _, lm = words = rules.words or WordRules()
    spells = Speller(rules.pieces).spells_word
    known = lm.words - {" "} if lm else ()
    for name, given in (
        ("the n-gram model", known),
        ("the lexicon", lexicon or ()),
        ("hotwords", words.hot_vocabulary()),
    ):
        if not (missing := sorted(word for word in given if not spells(word))):
            continue
        cause = f"this vocabulary cannot spell {len(missing):,} of the {len(given):,} words of {name}: {_some(missing)}"
        recased = max(sum(spells(change(word)) for word in missing) for change in (str.upper, str.lower))
        if name != "hotwords" and recased > len(given) - len(missing):
            raise ValueError(f"{cause}. They are in another letter case; change theirs, or that of the vocabulary")
        if name != "hotwords" and len(missing) == len(given):
            raise ValueError(cause)
        # A large model always has some. Many more suggest that its text had punctuation.
        if given is not known or len(missing) > min(len(given) / 2, 20 + len(given) / 10):
            warn_user(cause + " (mind the case)" * bool(recased))
    characters = set("".join(rules.pieces))
    if not any(map(str.isspace, characters)):
        # A lexicon alone is fine without spaces, for pictures of single words.
        if delimiters := [char for char in "|▁" if char in characters and rules.words is not None]:
            warn_user(f"no label spells a space, so each text is one word; write ' ' for {delimiters[0]!r}")
        elif (lm and lm.unit == "word") or (words.hotwords and lexicon is None):
            warn_user("no label spells a space, so each text is one word; use patterns, or a model of characters")
    elif lm and lm.unit == "character" and " " not in lm.words:
        warn_user("the model of characters has no <space> or |, so it takes each space between words for <unk>")


def check_expressions(whole: Model) -> None:
    """Give at most one warning of a rule, a pattern or a hot word that cannot do what it says."""
    rules = text_rules(whole)
    speller, expressions = Speller(rules.pieces), (*rules.grammars, *rules.forbidden, *rules.patterns)
    if hint := unspelled_hint(rules):
        return warn_user(f"part of the rules can never match{hint}")
    places = [_Place(*[index < len(rules.grammars)] * 2) for index in range(len(expressions))]
    stretches = [
        (rule, *one) for rule, own in zip(expressions, places, strict=True) for one in _stretches(tree_of(rule), own)
    ]
    for rule, text, place in stretches:
        for char in text[0] * place.after_border + text[-1] * place.before_border:
            if unicodedata.category(char)[0] == "M" or unicodedata.name(char, "").startswith(_WITHOUT_SPACES):
                return warn_user(
                    rf"in {rule!r:.100}, \b does not find the border of a word at {char!r} of {text!r:.60}: it takes "
                    r"no vowel sign for a letter, and needs spaces between words. "
                    r"Leave \b out, or use hotwords if the text has spaces"
                )
    if missing := [text for _, text, place in stretches if not speller.spells_stretch(text, *place[:2])]:
        bound = set(missing[0]).difference(rules.pieces)
        held = [piece for piece in rules.pieces if not bound.isdisjoint(piece)]
        return warn_user(
            f"part of the rules can never match; no labels in a row spell {_some(missing)}, since a character of "
            f"{missing[0]!r:.60} is only in {_some(held)}"
        )
    unscored = never_scored(whole)
    # A hot word that cannot be spelled has had its own warning.
    if boosts := [
        one for one in unscored if isinstance(one, TextRule) or all(map(speller.spells_word, one.text.split()))
    ]:
        warn_user(f"the rules allow no text that holds {_some(boosts)}, so that weight has no effect")


class _Place(NamedTuple):
    r"""Where a part of an expression stands: whether at the text's start or end, and whether next to a ``\b``."""

    at_start: bool
    at_end: bool
    after_border: bool = False
    before_border: bool = False


def _stretches(node: Node, place: _Place) -> Iterator[tuple[str, _Place]]:
    """Each stretch of plain characters in a part of an expression."""
    if isinstance(node, Choice):
        for option in node.options:
            yield from _stretches(option, place)
    elif isinstance(node, Repeat):
        yield from _stretches(node.body, place if node.most == 1 else place._replace(at_start=False, at_end=False))
    elif letter := _letter(node):
        yield letter, place
    elif isinstance(node, Chain):
        parts: list[Node | str] = []
        for is_plain, group in itertools.groupby(node.parts, lambda part: bool(_letter(part))):
            members = list(group)
            parts += ["".join(map(_letter, members))] if is_plain else members
        borders = [place.after_border, *map(_is_border, parts), place.before_border]
        for index, part in enumerate(parts):
            ends = place.at_start and index == 0, place.at_end and index == len(parts) - 1
            own = _Place(*ends, borders[index], borders[index + 2])
            yield from [(part, own)] if isinstance(part, str) else _stretches(part, own)


def _letter(node: Node) -> str:
    return node.test if isinstance(node, Character) and isinstance(node.test, str) else ""


def _is_border(node: Node | str) -> bool:
    r"""Whether it is ``\b``, the one condition that holds between a letter and a comma but not between two letters."""
    return isinstance(node, Condition) and bool(node.test.match("a,", 1)) and not node.test.match("aa", 1)
