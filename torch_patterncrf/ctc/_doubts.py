"""The warnings about a new reader whose arguments are valid, but probably not what was meant."""

from __future__ import annotations

import itertools
import re
import unicodedata
from collections.abc import Collection, Iterator

from .._language import (
    Chain,
    Character,
    Choice,
    Condition,
    Node,
    Repeat,
    Speller,
    TextRules,
    WordRules,
    tree_of,
)
from .._models import Model, never_scored, text_rules, unspelled_hint
from .._runtime import warn_user

_BLANK = re.compile(r"[<\[](pad|blank|blk|ctc_blank|eps|epsilon)[>\]]|blank|", re.IGNORECASE)
"""The names that say that a label is the blank."""
_PLACEHOLDERS = ("<s>", *"-_*#~^ε∅")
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
    if spells and (likelier := [label for label, piece in others.items() if _BLANK.fullmatch(piece)]):
        warn_user(
            f"label {rules.blank} is the blank, so its string {blank_name!r} is never written, while label "
            f"{likelier[-1]} looks like a blank; pass blank={likelier[-1]}, or put '' in the place of the blank"
        )
    label, piece = next(((label, piece) for label, piece in others.items() if piece), (0, ""))
    if piece.startswith("\ufeff"):
        warn_user(f"label {label}, {piece!r}, begins with a byte-order mark; open its file with encoding='utf-8-sig'")


def check_words(rules: TextRules) -> None:
    """Refuse a model or a lexicon that is of no use with this vocabulary, and warn of words that it cannot spell."""
    (lexicon, _, lm), words = rules.words or WordRules(), rules.words or WordRules()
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
        if given is not known or 2 * len(missing) > len(given):  # A large model always has some.
            warn_user(cause + " (mind the case)" * bool(recased))
    if lm and lm.unit == "word" and not any(char.isspace() for char in "".join(rules.pieces)):
        warn_user("no label spells a space, so each text is one word; write ' ' for a delimiter such as '|' or '▁'")


def check_expressions(whole: Model) -> None:
    """Give at most one warning of a rule, a pattern or a hot word that cannot do what it says."""
    rules = text_rules(whole)
    speller, expressions = Speller(rules.pieces), (*rules.grammars, *rules.forbidden, *rules.patterns)
    if hint := unspelled_hint(rules):
        return warn_user(f"part of the rules can never match{hint}")
    stretches = [
        (rule, stretch)
        for index, rule in enumerate(expressions)
        for stretch in _stretches(tree_of(rule), *[index < len(rules.grammars)] * 2)
    ]
    for rule, (text, _, _, borders) in stretches:
        for char in borders:
            if unicodedata.category(char)[0] == "M" or unicodedata.name(char, "").startswith(_WITHOUT_SPACES):
                return warn_user(
                    rf"in {rule!r:.100}, \b does not find the border of a word at {char!r} of {text!r:.60}: Python takes "
                    r"no vowel sign for a letter, and needs spaces between words. Use hotwords, or leave \b out"
                )
    if missing := [stretch[0] for _, stretch in stretches if not speller.spells_stretch(*stretch[:3])]:
        held = [
            piece for piece in rules.pieces if any(char not in rules.pieces for char in set(piece) & set(missing[0]))
        ]
        return warn_user(
            f"part of the rules can never match; no labels in a row spell {_some(missing)}, since a character of "
            f"{missing[0]!r:.60} is only in {_some(held)}"
        )
    terms = whole.encoded.terms[whole.num_labels :]
    unscored = [terms[index] for index in never_scored(whole)]
    # A hot word that cannot be spelled has had its own warning.
    if boosts := [one for one in unscored if one in rules.patterns or all(map(speller.spells_word, one.text.split()))]:
        warn_user(f"the rules allow no text that holds {_some(boosts)}, so that weight has no effect")


def _stretches(node: Node, at_start: bool, at_end: bool) -> Iterator[tuple[str, bool, bool, str]]:
    r"""Each stretch of plain characters in an expression.

    With it come whether it must open the text, whether it must end it, and those of its ends that touch a ``\b``.
    """
    yield from _within(node, at_start, at_end, False, False)


def _within(
    node: Node, at_start: bool, at_end: bool, after: bool, before: bool
) -> Iterator[tuple[str, bool, bool, str]]:
    """As :func:`_stretches`, for a node that may stand ``after`` a word border and ``before`` one."""
    if isinstance(node, Choice):
        for option in node.options:
            yield from _within(option, at_start, at_end, after, before)
    elif isinstance(node, Repeat):
        yield from _within(node.body, at_start and node.most == 1, at_end and node.most == 1, after, before)
    elif isinstance(node, Chain) or _is_plain(node):
        parts = node.parts if isinstance(node, Chain) else (node,)
        borders = [after, *(isinstance(part, Condition) and _is_border(part) for part in parts), before]
        first = 0
        for is_plain, group in itertools.groupby(parts, _is_plain):
            members = list(group)
            for size in [len(members)] if is_plain else [1] * len(members):
                stop = first + size
                place = at_start and first == 0, at_end and stop == len(parts), borders[first], borders[stop + 1]
                if is_plain:
                    text = "".join(str(member[0]) for member in members)  # type: ignore[index]
                    yield text, place[0], place[1], text[0] * place[2] + text[-1] * place[3]
                else:
                    yield from _within(parts[first], *place)
                first = stop


def _is_plain(node: Node) -> bool:
    return isinstance(node, Character) and isinstance(node.test, str)


def _is_border(condition: Condition) -> bool:
    r"""Whether it is ``\b``, the one condition that holds between a letter and a comma but not between two letters."""
    return bool(condition.test.match("a,", 1)) and not condition.test.match("aa", 1)
