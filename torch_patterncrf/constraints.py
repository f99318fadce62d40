"""Common rules, as lists of patterns that can be joined with ``+``.

The list of :func:`run_length_bins` is to be scored in a ``PatternSet``. All the others are for ``PatternCRF(...,
forbidden=...)``.
"""

from __future__ import annotations

import itertools
from collections import defaultdict
from collections.abc import Iterable, Mapping
from types import MappingProxyType

from ._circuit import MAX_RULE_STATES
from ._language import (
    END,
    START,
    Alphabet,
    Anchor,
    Label,
    Labels,
    Pattern,
    Regex,
    as_python,
    check_count,
    check_size,
    literal,
    run_expression,
)

__all__ = ["SCHEME_PREFIXES", "max_run_length", "min_run_length", "run_length", "run_length_bins", "tagging_scheme"]

SCHEME_PREFIXES: Mapping[str, tuple[str, str, str, str]] = MappingProxyType(
    {
        "BIO": ("B", "I", "I", "B"),
        "IOB1": ("B", "I", "I", "B"),
        "BIOES": ("B", "I", "E", "S"),
        "BILOU": ("B", "I", "L", "U"),
        "BMES": ("B", "M", "E", "S"),
    }
)
"""For each tagging scheme, the prefixes of a span's first, inner and last label, and that of a span of one label.

IOB1 writes its ``B`` only where a span directly follows another of the same type, and ``I`` elsewhere.
"""
_ALIASES = {"IOB2": "BIO", "IOBES": "BIOES", "BIOUL": "BILOU"}
_MAX_PAIRS = 12_000_000
"""The longest list that :func:`tagging_scheme` makes, which takes most of a gigabyte."""


def tagging_scheme(
    labels: Labels, scheme: str = "BIO", *, outside: Label | Iterable[Label] = (), open_ends: bool = False
) -> list[Pattern]:
    """The pairs, first labels and last labels that a span tagging scheme rules out.

    Args:
        labels: ``O``, or a prefix with an optional type after ``-`` or ``_``, such as ``B-PER`` or ``B``.
        scheme: ``BIO``, ``IOB1``, ``BIOES``, ``BILOU`` or ``BMES``.
        outside: Further labels that behave as ``O``, such as ``<pad>``, ``[CLS]`` or ``X``.
        open_ends: Whether a row may begin and end inside a span, as a window cut from a long document does.
    """
    name = str(scheme).upper()
    prefixes = SCHEME_PREFIXES.get(_ALIASES.get(name, name))
    if prefixes is None:
        raise ValueError(f"scheme must be one of {', '.join(SCHEME_PREFIXES)}, got {scheme!r}")
    opening, inner, last, _ = prefixes
    # A continuing prefix must follow a continuable one of its own type, and an unfinished one must be continued.
    continuing, continuable = (opening,) if name == "IOB1" else (inner, last), (opening, inner)
    unfinished = continuable if last != inner else ()
    # The prefix and the type of each label. The two ends of a row behave as O, since no span reaches past them.
    parts: dict[Label | Anchor, tuple[str, str]] = {START: ("O", ""), END: ("O", "")}
    alphabet = Alphabet(labels)
    names, plain = alphabet.labels, set(_find_all(alphabet, outside))
    for label in names:
        text = "O" if label in plain else str(label)
        if text != "O" and not (text and text[0] in prefixes and text[1:2] in ("", "-", "_")):
            expected = ", ".join(f"{prefix}-TYPE" for prefix in dict.fromkeys(prefixes))
            raise ValueError(
                f"label {label!r} does not follow {name}; expected O, {expected}. "
                f"If it is part of no span, as padding is, list it in outside=[{label!r}]"
            )
        parts[label] = text[0], text[2:]

    firsts, seconds = (names, names) if open_ends else ((START, *names), (*names, END))
    # A label rules out all continuing labels or, if it is unfinished, all labels, except those that continue its span.
    later = [second for second in seconds if parts[second][0] in continuing]
    of_type: defaultdict[str, set[Label | Anchor]] = defaultdict(set)
    for second in later:
        of_type[parts[second][1]].add(second)
    refusals = [
        (first, seconds if prefix in unfinished else later, of_type[kind] if prefix in continuable else set())
        for first in firsts
        for prefix, kind in [parts[first]]
    ]
    if (count := sum(len(refused) - len(excepted) for _, refused, excepted in refusals)) > _MAX_PAIRS:
        raise ValueError(
            f"too many labels: {name} rules out {count:,} pairs of these {len(names):,}, and the limit is "
            f"{_MAX_PAIRS:,}. Tag the spans with fewer types, and choose each span's own type afterwards"
        )
    return [(first, second) for first, refused, excepted in refusals for second in refused if second not in excepted]


def min_run_length(labels: Labels, label: Label, length: int) -> list[Pattern]:
    """The words to forbid so that no run of ``label`` is shorter than ``length``, at the ends of a row too."""
    alphabet = Alphabet(labels)
    label = _find(alphabet, label)
    length = check_count("length", length, 1)
    others = [other for other in alphabet.labels if other != label]
    count = len(alphabet.labels) ** 2 * (length - 1)
    check_size(count, count * (length + 4) // 2)
    return [
        (before, *[label] * run, after)
        for run in range(1, length)
        for before in (START, *others)
        for after in (*others, END)
    ]


def max_run_length(labels: Labels, label: Label, length: int) -> list[Pattern]:
    """The word to forbid so that no run of ``label`` is longer than ``length``. A length of 0 bans the label."""
    label = _find(Alphabet(labels), label)
    length = check_count("length", length, 0)
    check_size(1, length + 1)
    return [(label,) * (length + 1)]


def run_length(
    labels: Labels, label: Label | Iterable[Label], *, at_least: int = 1, at_most: int | None = None
) -> list[Regex]:
    """The expressions to forbid so that every run of ``label`` has from ``at_least`` to ``at_most`` labels.

    This holds at the ends of a row too. The expressions cost one state per unit of length.

    Args:
        label: The label that runs, or a list of labels that may mix within a run.
    """
    inside, shortest = _members(labels, label), check_count("at_least", at_least, 1)
    too_short = [run_expression(inside, 1, shortest - 1)] if shortest > 1 else []
    if at_most is None:
        return too_short
    return [*too_short, Regex(f"[{inside}]{{{check_count('at_most', at_most, shortest) + 1}}}")]


def run_length_bins(labels: Labels, label: Label | Iterable[Label], edges: Iterable[int]) -> list[Regex]:
    """Expressions that score the runs of ``label`` by their length, one for each edge.

    An edge's expression matches a whole run that is at least that long, and shorter than the next edge if there is one.
    The match ends at the label after the run or, if the run ends the row, at the run's last label.

    Args:
        label: The label that runs, or a list of labels that may mix within a run.
        edges: Increasing lengths. A run shorter than the first is not scored.
    """
    inside, given = _members(labels, label), list(itertools.islice(edges, MAX_RULE_STATES + 1))
    if len(given) > MAX_RULE_STATES:
        raise ValueError(
            f"the automaton of these bins would be too large: each edge needs a state, and the limit is "
            f"{MAX_RULE_STATES:,} states. Use fewer and smaller edges; the last bin takes all longer runs"
        )
    lengths = [check_count("an edge", edge, 1) for edge in given]
    if not lengths or lengths != sorted(set(lengths)):
        raise ValueError(f"edges must be one or more increasing lengths, got {lengths!r:.200}")
    longest = [*(edge - 1 for edge in lengths[1:]), None]
    return [run_expression(inside, *bounds) for bounds in zip(lengths, longest, strict=True)]


def _members(labels: Labels, label: Label | Iterable[Label]) -> str:
    """One label or several as the text that stands between ``[`` and ``]`` in an expression."""
    members = _find_all(Alphabet(labels), label)
    if not members:
        raise ValueError("expected a label or a list of labels, got an empty list")
    return "".join(map(literal, members))


def _find_all(alphabet: Alphabet, labels: Label | Iterable[Label]) -> list[Label]:
    """One label or several, as a list without repeats.

    The list is in label order, so that a Python ``set`` gives the same expression, and with it the same column, in
    every process.
    """
    given = as_python(labels)
    members = [given] if isinstance(given, str) or not isinstance(given, Iterable) else given
    return sorted({_find(alphabet, member) for member in members}, key=alphabet.symbol)


def _find(alphabet: Alphabet, label: Label) -> Label:
    """A label as the alphabet holds it, or an error if it is unknown or is an anchor."""
    index = alphabet.symbol(label)
    if index < 0:
        raise ValueError(f"expected a label, got the anchor {label!r}")
    return alphabet.labels[index]
