"""Span schemes such as BIO: reading spans from labels, and writing those spans in a scheme's valid labels.

Labels are read as the CoNLL scorer, conlleval, reads them, so even an invalid sequence marks definite spans. A label of
``None`` stands for an unlabelled token. The label of the tokens outside every span is ``outside``, which is usually
``O``; the private functions know it only as ``O``.
"""

from collections import Counter
from collections.abc import Collection, Iterable, Iterator, Sequence
from typing import Any

from torch_patterncrf import END, START, constraints

from .prediction import Span
from .readers.base import Block

_PREFIXES = constraints.SCHEME_PREFIXES
_ALL_PREFIXES = {prefix for prefixes in _PREFIXES.values() for prefix in prefixes}
_OPENING = {prefix for first, _, _, only in _PREFIXES.values() for prefix in (first, only)}
_CLOSING = {prefix for _, inner, last, only in _PREFIXES.values() if last != inner for prefix in (last, only)}


def _has_prefix(label: str, prefixes: Collection[str]) -> bool:
    """Whether the label is ``O``, or one of the ``prefixes`` with an optional type after ``-`` or ``_``."""
    return label == "O" or (label[0] in prefixes and label[1:2] in ("", "-", "_"))


def fits(label: str, scheme: str) -> bool:
    """Whether the scheme has a label of this form, as BIOES has ``S-PER`` and BIO does not."""
    return is_readable(label, scheme) if scheme == "IO" else _has_prefix(label, _PREFIXES[scheme])


def is_readable(label: str, scheme: str) -> bool:
    """Whether the label can be converted to the scheme, because it is ``O`` or has the prefix of any scheme.

    The labels of IO are bare types, so for IO every label is readable unless it has the prefix ``B``.
    """
    return not label.startswith(("B-", "B_")) if scheme == "IO" else _has_prefix(label, _ALL_PREFIXES)


def unprefixed_types(labels: Collection[str]) -> set[str]:
    """The labels that also occur behind a prefix, as ``date`` does where ``I-date`` marks only a span's first token."""
    return {label[2:] for label in labels if _has_prefix(label, _ALL_PREFIXES)} & set(labels)


def _continues(before: str, tag: str) -> bool:
    """Whether the label ``tag`` continues the span that the previous label, ``before``, belongs to."""
    return "O" not in (before, tag) and before[2:] == tag[2:] and before[0] not in _CLOSING and tag[0] not in _OPENING


def spans(tags: Iterable[str], scheme: str | None = None, outside: str = "O") -> list[Span]:
    """The spans that the labels mark, in any scheme. An inside label with no span to continue opens one."""
    found: list[Span] = []
    before = "O"
    for position, tag in enumerate("O" if tag == outside else tag for tag in tags):
        if tag != "O":
            if scheme == "IO" and not tag.startswith(("I-", "I_")):
                tag = f"I-{tag}"
            found.append(Span(found.pop().start if _continues(before, tag) else position, position + 1, tag[2:]))
        before = tag
    return found


def _rewritten(before: str | None, tag: str | None, after: str | None, scheme: str) -> str | None:
    """The valid label of ``scheme`` for a token labelled ``tag``, between the labels ``before`` and ``after``.

    If a neighbour is unlabelled, the prefix of ``tag`` alone says whether the span opens or closes on that side.
    """
    if tag is None or tag == "O" or scheme == "IO":
        return tag
    opens = tag[0] in _OPENING if before is None else not _continues(before, tag)
    closes = tag[0] in _CLOSING if after is None else not _continues(tag, after)
    if scheme == "IOB1":
        opens = opens and (before is None or (before != "O" and before[2:] == tag[2:]))
    first, inner, last, only = _PREFIXES[scheme]
    return ((only if closes else first) if opens else (last if closes else inner)) + tag[1:]


def _contexts(tags: Sequence[str | None], outside: str) -> Iterator[tuple[str | None, str | None, str | None]]:
    """Each label as a triple (previous, own, next), with ``O`` beyond the ends of the sentence."""
    tags = ["O" if tag == outside else tag for tag in tags]
    return zip(["O", *tags], tags, [*tags[1:], "O"], strict=False)


def repaired(tags: Sequence[str | None], scheme: str, outside: str = "O") -> list[str | None]:
    """Labels that are valid in the scheme and mark the same spans as ``tags``."""
    return [outside if context[1] == "O" else _rewritten(*context, scheme) for context in _contexts(tags, outside)]


def forbidden_pairs(labels: Sequence[str], scheme: str, outside: str = "O") -> list[Any]:
    """The pairs of labels that the scheme rules out, including pairs with ``START`` or ``END``."""
    if scheme == "IO":
        return []
    return list(constraints.tagging_scheme(labels, scheme, outside=[outside] if outside in labels else []))


def is_valid(tags: Sequence[str], forbidden: Collection[Any]) -> bool:
    """Whether the labels hold none of the ``forbidden`` pairs, at the ends of the sentence too."""
    return not any(pair in forbidden for pair in zip([START, *tags], [*tags, END], strict=True))


def _candidates(labels: Counter[str], outside: str) -> list[str]:
    """The schemes whose prefixes these labels use."""
    counts = Counter({label: count for label, count in labels.items() if label != outside})
    if all(len(label) == 1 for label in counts):
        # Bare letters are more often classes (E for strand, S for bend) than a scheme, unless they spell one out.
        return [scheme for scheme, prefixes in _PREFIXES.items() if counts.keys() == set(prefixes)]
    bare = {label for label in counts if not _has_prefix(label, _ALL_PREFIXES)} - unprefixed_types(counts)
    if "O" not in labels and 2 * len(bare) <= len(counts) and any(label[:2] in ("B-", "B_") for label in counts):
        # Any of these may be the outside label, so however common they are, they do not speak against a scheme.
        counts = Counter({label: count for label, count in counts.items() if label not in bare})
    # A few mistyped labels must be reported, not turn the scheme off.
    return [
        scheme
        for scheme, prefixes in _PREFIXES.items()
        if 2 * sum(count for label, count in counts.items() if _has_prefix(label, prefixes)) > counts.total()
    ]


def find_outside(counts: Counter[str], asked: str) -> str:
    """The outside label of a file with these labels: ``O``, or else the only label without a prefix in a scheme."""
    bare = [label for label in counts if not _has_prefix(label, _ALL_PREFIXES)]
    # A label that occurs once is more likely a typing mistake or a word of a title.
    if "O" in counts or asked in ("none", "IO") or len(bare) != 1 or counts[bare[0]] == 1 or unprefixed_types(counts):
        return "O"
    return bare[0] if asked != "auto" or _candidates(counts, bare[0]) else "O"


def choose_scheme(sentences: Sequence[Block], asked: str, outside: str = "O") -> str | None:
    """The scheme that ``asked`` names, or ``None`` if the labels are plain classes.

    For ``auto``, the candidates are the schemes whose prefixes the labels use, and the one that needs the fewest
    repairs is chosen.
    """
    if asked != "auto":
        return None if asked == "none" else asked
    counts = Counter(tag for sentence in sentences for tag in sentence.tags if tag is not None)
    contexts = Counter(context for sentence in sentences for context in _contexts(sentence.tags, outside))

    def repairs(scheme: str) -> int:
        return sum(count for context, count in contexts.items() if _rewritten(*context, scheme) != context[1])

    return min(_candidates(counts, outside), key=repairs, default=None)
