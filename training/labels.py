"""Turning the gold labels of a file into those that are trained on and scored.

Numbered labels get their names, unlabelled tokens get ``None``, and labels that break the span scheme are repaired.
"""

import logging
import re
from collections import Counter
from collections.abc import Collection, Iterator, Mapping, Sequence
from typing import Any

from .options import FileOptions
from .readers import Corpus, read_labelled
from .readers.base import Block
from .readers.lines import Line
from .schemes import is_readable, repaired

_PLACES_SHOWN = 3

_log = logging.getLogger(__package__)


def _labelled_tokens(sentences: Sequence[Block]) -> Iterator[tuple[Line, str, str]]:
    """The input line, the text and the label of each token that has a label."""
    for sentence in sentences:
        for line, token, tag in zip(sentence.token_lines, sentence.tokens, sentence.tags, strict=True):
            if tag is not None:
                yield line, token, tag


def read_gold(
    path: str, options: FileOptions, trained_on: Mapping[str, Any] | None = None, known: Collection[str] = ()
) -> Corpus:
    """Read a labelled file, and give each token the name of its label, or ``None`` if it is unlabelled.

    ``trained_on`` is the layout of the model's training file. Its label names and its unknown label apply unless
    ``options`` gives others. ``known`` holds the model's labels, which help to find the label column.
    """
    sentences, layout = read_labelled(path, options, trained_on, known)
    names = options.label_names() or (trained_on or {}).get("labels") or []
    unknown = (trained_on or {}).get("unknown_label") if options.unknown_label is None else options.unknown_label
    meanings: dict[str | None, str | None] = {None: None, unknown: None}
    for line, token, tag in _labelled_tokens(sentences):
        if tag in meanings:
            continue
        if not tag:
            raise line.error(f"{token!r} has no label; fill it in, or take it as unlabelled with --unknown-label ''")
        if re.search(r"[\x00-\x1f]", tag):
            raise line.error(f"the label {tag!r} holds a control character")
        is_number = bool(names) and tag not in names and tag.removeprefix("-").isdecimal()
        name = names[int(tag)] if is_number and tag.isdecimal() and len(tag) < 9 and int(tag) < len(names) else tag
        if name not in names and (is_number or options.label_names()):
            raise line.error(
                f"the label {tag!r} is none of the {len(names)} of --labels, which are numbered from 0; "
                "name them all, or take it as unlabelled with --unknown-label"
            )
        meanings[tag] = None if name == unknown else name
    for sentence in sentences:
        sentence.tags = [meanings[tag] for tag in sentence.tags]
    if not any(meanings.values()):
        raise sentences[0].token_lines[0].error("no token in this file has a label; choose another --column")
    return Corpus(sentences, layout | {"labels": names, "unknown_label": unknown})


def label_counts(sentences: Sequence[Block]) -> Counter[str]:
    """How often each label occurs, not counting unlabelled tokens."""
    return Counter(tag for sentence in sentences for tag in sentence.tags if tag is not None)


def repair(sentences: Sequence[Block], scheme: str | None, strict: bool, *, way_out: str = "") -> None:
    """Rewrite in place the labels that break the scheme, so that they mark the same spans, and warn once.

    With ``strict``, the first such label raises an error instead. ``way_out`` is appended to the error messages, for
    advice about an option that only some commands have.
    """
    if scheme is None:
        return
    if unreadable := {label for label in label_counts(sentences) if not is_readable(label, scheme)}:
        line, _, tag = next(item for item in _labelled_tokens(sentences) if item[2] in unreadable)
        title = "remove the line if it is a title, " if line == sentences[0].token_lines[0] else ""
        raise line.error(
            f"{tag!r} is not a {scheme} label; {title}correct it, "
            f"or take it as unlabelled with --unknown-label{way_out}"
        )
    changes = {}  # keyed by place, so that a file that serves for both training and dev counts once
    for sentence in sentences:
        written, sentence.tags = sentence.tags, repaired(sentence.tags, scheme)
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


def check_seen(sentences: Sequence[Block], labels: Collection[str], scheme: str | None) -> None:
    """Raise for the first gold label that is not in ``labels``, either as it is written or after repair."""
    known = set(labels)
    for sentence in sentences:
        mended = repaired(sentence.tags, scheme) if scheme else sentence.tags
        for line, tag, other in zip(sentence.token_lines, sentence.tags, mended, strict=True):
            if tag is not None and tag not in known and other not in known:
                numbers = "name the numbers with --labels, " if tag.isdecimal() else ""
                raise line.error(
                    f"the label {tag!r} does not occur in the training data; {numbers}"
                    "correct it, choose another --column, or count it as a mistake with --allow-unseen-labels"
                )


def warn_of_unscored_spans(counts: Counter[str]) -> None:
    """Warn if labels that follow no scheme may still mark spans: all are numbers, or ``O`` is the commonest."""
    if all(label.isdecimal() for label in counts):
        _log.warning("warning: the labels are numbers, so no spans are scored; name them with --labels O,B-PER,...")
    elif counts.most_common(1)[0][0] == "O":
        _log.warning("warning: no spans are scored; if each run of one label is a span, add --scheme IO")
