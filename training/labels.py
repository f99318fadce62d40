"""Turning the gold labels of a file into those that are trained on and scored.

Numbered labels get their names, unlabelled tokens get ``None``, the outside labels become one, and labels that break
the span scheme are repaired.
"""

import logging
import re
from collections import Counter
from collections.abc import Collection, Iterator, Mapping, Sequence
from typing import Any

from .options import FileOptions, split_names, with_value
from .readers import Corpus, read_labelled
from .readers.base import Block
from .readers.header import TITLE_LINES
from .readers.lines import Line
from .schemes import is_readable, repaired, unprefixed_types

_PLACES_SHOWN = 3
# The first label of a span in a scheme that is not read, such as PER-B, b:per or BEGIN_PER.
_OTHER_OPENING = re.compile(r"(b|begin|start)[\W_].+|.+[\W_](b|begin|start)", re.IGNORECASE)
_MOST_OUTSIDE_LABELS = 4  # more labels without a prefix are hardly names for the outside

_log = logging.getLogger(__package__)


def _labelled_tokens(sentences: Sequence[Block]) -> Iterator[tuple[Line, str, str]]:
    """The input line, the text and the label of each token that has a label."""
    for sentence in sentences:
        for line, token, tag in zip(sentence.token_lines, sentence.tokens, sentence.tags, strict=True):
            if tag is not None:
                yield line, token, tag


def outside_label(layout: Mapping[str, Any]) -> str:
    """The label of tokens outside every span, in a file that was read with this layout."""
    return str(next(iter(layout.get("outside_labels") or ()), "O"))


def read_gold(
    path: str, options: FileOptions, trained_on: Mapping[str, Any] | None = None, known: Collection[str] = ()
) -> Corpus:
    """Read a labelled file, and give each token the name of its label, or ``None`` if it is unlabelled.

    ``trained_on`` is the layout of the model's training file. Its label names and its unknown label apply unless
    ``options`` gives others, and its outside label replaces those that ``options`` names.
    ``known`` holds the model's labels, which help to find the label column.
    """
    sentences, layout = read_labelled(path, options, trained_on, known)
    names = options.label_names() or (trained_on or {}).get("labels") or []
    unknown = (trained_on or {}).get("unknown_label") if options.unknown_label is None else options.unknown_label
    outside = split_names(options.outside_label)
    if trained_on:
        outside = list(dict.fromkeys([outside_label(trained_on), *trained_on.get("outside_labels", ()), *outside]))
    meanings: dict[str | None, str | None] = {None: None, unknown: None}
    unnamed: dict[str, Line] = {}
    for line, token, tag in _labelled_tokens(sentences):
        if tag in meanings:
            continue
        if not tag:
            raise line.error(f"{token!r} has no label; fill it in, or take it as unlabelled with --unknown-label ''")
        if re.search(r"[\x00-\x1f]", tag):
            raise line.error(f"the label {tag!r} holds a control character")
        is_number = bool(names) and tag not in names and tag.removeprefix("-").isdecimal()
        name = names[int(tag)] if is_number and tag.isdecimal() and len(tag) < 9 and int(tag) < len(names) else tag
        if name not in (*names, *outside) and (is_number or options.label_names()):
            unnamed[tag] = line
        meanings[tag] = None if name == unknown else outside[0] if outside and name in ("O", *outside) else name
    if unnamed:
        tag, line = next(iter(unnamed.items()))
        cause = f"the label {tag!r} is none of the {len(names)} of --labels, which are numbered from 0; name them all"
        if len(unnamed) == 1 and unknown is None:
            cause += f", or take it as unlabelled with {with_value('unknown_label', tag)}"
        raise line.error(cause)
    first = sentences[0].token_lines[0]
    if not any(meanings.values()):
        raise first.error("no token in this file has a label; choose another --column")
    if outside and not trained_on and outside[0] not in (*meanings, *names):
        raise first.error(f"no token in this file has the outside label {outside[0]!r}; correct --outside-label")
    _warn_of_title(sentences)
    for sentence in sentences:
        sentence.tags = [meanings[tag] for tag in sentence.tags]
    return Corpus(sentences, layout | {"labels": names, "unknown_label": unknown, "outside_labels": outside})


def _warn_of_title(sentences: Sequence[Block]) -> None:
    """Warn if the first line of a table has a label that no other token has.

    There is no warning if a tenth or more of the tokens have a label that occurs only once, as in a very small file.
    """
    first, counts = sentences[0], label_counts(sentences)
    line, tag = first.token_lines[0], first.tags[0]
    if tag is None or counts[tag] > 1 or is_readable(tag, "BIO") or first.token_lines.count(line) > 1:
        return
    if line.number == first.lines[0].number <= TITLE_LINES and 10 * list(counts.values()).count(1) < counts.total():
        cause = f"line {line.number} may be a title or a header, since no other token has its label {tag!r}"
        _log.warning("warning: %s: %s; remove it if so", line.place, cause)


def label_counts(sentences: Sequence[Block]) -> Counter[str]:
    """How often each label occurs, not counting unlabelled tokens."""
    return Counter(tag for sentence in sentences for tag in sentence.tags if tag is not None)


def check_readable(corpus: Corpus, scheme: str | None, *, way_out: str = "") -> None:
    """Raise if a label has no place in the scheme, and advise only what would deal with all such labels.

    ``way_out`` is appended to the message, for advice about an option that only some commands have.
    """
    counts, outside = label_counts(corpus.sentences), outside_label(corpus.layout)
    odd = [label for label, _ in counts.most_common() if scheme and label != outside and not is_readable(label, scheme)]
    if not odd:
        return
    line, _, tag = next(item for item in _labelled_tokens(corpus.sentences) if item[2] in odd)
    types = [label for label in odd if label in unprefixed_types(counts) and counts[label] > 1]
    if 2 * len(types) > len(odd):
        prefixed = next(label for label in counts if label[2:] == types[0])
        raise line.error(
            f"both {prefixed!r} and {types[0]!r} occur, as when only a span's first token has a prefix; "
            f"that scheme is not read, so rewrite the labels in BIO{way_out}"
        )
    others = [label for label in odd if label != tag]
    cause = f"{tag!r} is not a {scheme} label"
    if others:
        cause += f", nor is {others[0]!r}" + f" or {len(others) - 1} more" * (len(others) > 1)
    them = "them" if others else "it"
    ways = [f"correct {them}"]
    if line == corpus.sentences[0].token_lines[0] and counts[tag] == 1 and not others:
        ways.append("remove the line if it is a title")
    if all(label.isdecimal() for label in counts):
        ways.append("name the numbers with --labels")
    elif len(odd) == len(counts) > _MOST_OUTSIDE_LABELS:
        ways.append("choose another --column")
    elif len(odd) <= _MOST_OUTSIDE_LABELS and not any(map(_cannot_be_outside, odd)):
        names = ",".join([*(corpus.layout["outside_labels"] or ["O"] * ("O" in counts)), *odd])
        ways.append(f"read {them} as outside every span with {with_value('outside_label', names)}")
    if not others and 2 * counts[tag] < counts.total() and corpus.layout["unknown_label"] is None:
        ways.append(f"take it as unlabelled with {with_value('unknown_label', tag)}")
    raise line.error(f"{cause}; {', or '.join(ways)}{way_out}")


def _cannot_be_outside(label: str) -> bool:
    """Whether the label seems to mark a span, or has a comma, which ``--outside-label`` would split it at."""
    return bool(re.match(r".[-_].|.*,", label) or _OTHER_OPENING.fullmatch(label))


def repair(
    sentences: Sequence[Block], scheme: str | None, strict: bool, *, outside: str = "O", way_out: str = ""
) -> None:
    """Rewrite in place the readable labels that break the scheme, so that they mark the same spans, and warn once.

    With ``strict``, the first such label raises an error instead, whose message ends with ``way_out``.
    """
    if scheme is None:
        return
    changes = {}  # keyed by place, so that a file that serves for both training and dev counts once
    for sentence in sentences:
        written, sentence.tags = sentence.tags, repaired(sentence.tags, scheme, outside)
        for position, (old, new) in enumerate(zip(written, sentence.tags, strict=True)):
            if old == new:
                continue
            line = sentence.token_lines[position]
            if strict:
                raise line.error(
                    f"{old!r} on {sentence.tokens[position]!r} breaks {scheme}, which has {new!r} there; "
                    f"correct it, or leave out --strict-labels{way_out}"
                )
            changes[line, position] = f"{line.place} ({old} as {new})"
    if changes:
        places = ", ".join(list(changes.values())[:_PLACES_SHOWN]) + (", ..." if len(changes) > _PLACES_SHOWN else "")
        _log.warning(
            "warning: repaired %d label(s) that break %s, as conlleval reads them: %s; --strict-labels stops instead",
            *(len(changes), scheme, places),
        )


def check_seen(sentences: Sequence[Block], labels: Collection[str], scheme: str | None, outside: str) -> None:
    """Raise for the first gold label that is not in ``labels``, either as it is written or after repair."""
    known = set(labels)
    for sentence in sentences:
        mended = repaired(sentence.tags, scheme, outside) if scheme else sentence.tags
        for line, tag, other in zip(sentence.token_lines, sentence.tags, mended, strict=True):
            if tag is not None and tag not in known and other not in known:
                numbers = "name the numbers with --labels, " if tag.isdecimal() else ""
                raise line.error(
                    f"the label {tag!r} does not occur in the training data; {numbers}"
                    "correct it, choose another --column, or count it as a mistake with --allow-unseen-labels"
                )


def warn_of_unscored_spans(counts: Counter[str], outside: str) -> None:
    """Warn if labels that follow no scheme may still mark spans."""
    has_outside = outside != "O" or counts.most_common(1)[0][0] == "O"
    marks = [label for label in counts if re.fullmatch(r"[BI][-_].+|\(.+\*", label)]
    marks += [label for label in counts if has_outside and _OTHER_OPENING.fullmatch(label)]
    if all(label.isdecimal() for label in counts):
        _log.warning("warning: the labels are numbers, so no spans are scored; name them with --labels O,B-PER,...")
    elif marks:
        _log.warning(
            "warning: labels such as %r seem to mark spans, but in no scheme that is read, so no spans are scored; "
            "rewrite the labels in BIO, or accept plain classes with --scheme none",
            marks[0],
        )
    elif has_outside:
        _log.warning("warning: no spans are scored; if each run of one label is a span, add --scheme IO")
