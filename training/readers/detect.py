"""Which format a file has, from its name and as few of its lines as will tell."""

import itertools
import re
from collections.abc import Collection, Iterable
from pathlib import PurePath

from .columns import DOCUMENT_START, METADATA, split_columns
from .conllu import looks_like_conllu
from .lines import Line

_CERTAIN_SUFFIXES = {".conllu": "conllu", ".jsonl": "jsonl", ".ndjson": "jsonl", ".json": "jsonl"}
_COLUMN_SUFFIXES = {".conll", ".tsv", ".bio", ".iob", ".iob2", ".bmes"}
_LOOK_AHEAD = 20


def _ends_with_label(line: Line, labels: Collection[str]) -> bool:
    fields = split_columns(line)
    return len(fields) > 1 and fields[-1] in labels


def detect_format(path: str, lines: Iterable[Line], labels: Collection[str] | None) -> str:
    """The format's name. ``labels`` are a model's, when the file is to be tagged and so may be plain text."""
    suffix = PurePath(path).suffix.lower()
    if suffix in _CERTAIN_SUFFIXES:
        return _CERTAIN_SUFFIXES[suffix]
    content = (line for line in lines if not line.is_blank and not METADATA.match(line.text))
    hashes = []  # comments, the token "#", or text
    for first in content:
        if not first.text.startswith("#"):
            break
        hashes.append(first)
    else:
        if not hashes:
            return "conll" if labels is None else "text"
        first = hashes.pop()
    if re.match(r'\s*(\[\s*)?\{\s*"[^"]*"\s*:', first.text):
        return "jsonl"
    columns = labels is None or suffix in _COLUMN_SUFFIXES or "\t" in first.text.strip()
    if columns and looks_like_conllu(first):
        return "conllu"
    if labels is None or columns or split_columns(first)[0] == DOCUMENT_START:
        return "conll"
    if _ends_with_label(first, labels):
        return "conll" if _ends_with_label(next(content, first), labels) else "text"
    single_words = 0
    for line in itertools.islice(itertools.chain([first], content), _LOOK_AHEAD):
        if len(line.text.split()) > 1:
            return "text"
        single_words += 1
    if single_words > 1:
        raise first.error("one word a line: use --format conll if these are tokens, --format text if sentences")
    return "text"
