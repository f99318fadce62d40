"""Which format a file has, from its name and as few of its lines as will tell."""

import csv
import itertools
import re
from collections.abc import Iterator, Sequence
from pathlib import PurePath

from .base import DOCUMENT_START, MARKUP, METADATA, Request
from .conllu import GLOBAL_COLUMNS, looks_like_conllu
from .foreign import check_lines, check_start
from .header import TITLE_LINES, find_header
from .lines import Line, Lookahead, is_on_disk
from .rows import Delimited, Row, Spaced, has_tabs, split_columns, steady_width
from .text import is_unspaced

_SUFFIXES = {".conllu": "conllu", ".conllup": "conllu", ".jsonl": "jsonl", ".ndjson": "jsonl", ".json": "jsonl"}
_TABLE_SUFFIXES = {".conll", ".tsv", ".csv", ".bio", ".iob", ".iob2", ".bmes", ".bioes"}
_JSON = re.compile(r'\s*((\[\s*){1,2}"([^"\\]|\\.)*"\s*,\s*|\[\s*)?\{\s*"[^"]*"\s*:')  # an object, or a text and one
_DELIMITERS = ",;|"
_LOOK_AHEAD = 50


def _first_lines(lines: Lookahead[Line], request: Request) -> Iterator[Line]:
    """The file's first lines, skipping blank ones, markup such as ``<BODY>`` and those that start with ``#``.

    From a pipe to tag, this reads no more than the first sentence.
    """
    waits, started = not request.labelled and not is_on_disk(request.path), False
    for line in itertools.islice(lines.ahead(), 40 * _LOOK_AHEAD):
        if line.is_blank and started and waits:
            return
        if not line.is_blank and not line.text.startswith("#") and not MARKUP.fullmatch(line.text.strip()):
            started = True
            yield line


def _row(line: Line, delimiter: str) -> Row:
    try:
        return Row([line], [cell.strip() for cell in next(csv.reader([line.text], delimiter=delimiter))])
    except csv.Error:
        return Row([line], [line.text])


def _heads_csv(line: Line, request: Request) -> str | None:
    """The delimiter under which this line is a header."""
    rows = {delimiter: _row(line, delimiter) for delimiter in _DELIMITERS if delimiter in line.text}
    return next((d for d, row in rows.items() if len(row.cells) > 1 and find_header([row], request)), None)


def _delimiter(head: Sequence[Line], request: Request) -> str | None:
    """The CSV delimiter of a file that starts with these lines, or ``None`` if white space separates its columns."""
    if not head or 2 * sum(map(has_tabs, head)) > len(head):
        return None
    for line in head[: TITLE_LINES + 1]:
        if delimiter := _heads_csv(line, request):
            return delimiter
    widths = {delimiter: steady_width([len(_row(line, delimiter).cells) for line in head]) for delimiter in _DELIMITERS}
    delimiter = max(widths, key=widths.__getitem__)
    if widths[delimiter] == 1:
        return None
    spaced = [split_columns(line) for line in head]
    is_spaced = steady_width(list(map(len, spaced))) > 1 and not all(cells[0].endswith(delimiter) for cells in spaced)
    is_csv = request.options.format == "csv" or PurePath(request.path).suffix.lower() == ".csv"
    return delimiter if is_csv or (request.labelled and not is_spaced) else None


def table_syntax(lines: Lookahead[Line], request: Request) -> Spaced | Delimited:
    """How the rows of a table are cut into cells."""
    head = []
    for line in itertools.islice(_first_lines(lines, request), _LOOK_AHEAD):
        head.append(line)
        if _heads_csv(line, request):
            break
    name = request.options.format
    delimiter = None if name == "conll" else _delimiter(head, request)
    if name != "csv" and not delimiter:
        check_lines(head, request)
    if name == "csv" and not delimiter:
        delimiter = "\t" if any(map(has_tabs, head)) else ","
    elif not delimiter and PurePath(request.path).suffix.lower() == ".csv" and name == "auto":
        delimiter = "," if head and all(len(split_columns(line)) == 1 for line in head) else None
    return Delimited(delimiter) if delimiter else Spaced()


def _is_text(first: Line, lines: Lookahead[Line], request: Request) -> bool:
    """Whether a file to tag, with no tab and no telling name, is plain text. It may as well be columns."""
    width, is_ragged = len(split_columns(first)), False
    ends: list[str] = []
    for cells in map(split_columns, itertools.islice(_first_lines(lines, request), _LOOK_AHEAD)):
        is_ragged = len(cells) != width
        if width == 1 and (is_ragged or is_unspaced(cells[0], request)):
            return True
        if is_ragged or (width > 1 and cells[-1] not in request.known):
            if len(ends) < 2:
                return True
            break
        ends.append(cells[-1])
    if width == 1:
        if len(ends) == 1:
            return True
        raise first.error("one word a line: use --format conll if these are tokens, --format text if sentences")
    # A sentence can end in "O" or ".", but hardly in "B-PER" or "NOUN".
    if any(len(end) > 1 and end[0].isalpha() for end in ends):
        return False
    if not any(map(str.isalnum, ends)) or (len(ends) == 1 and width > 2):
        return True
    if len(ends) > 10 or (not is_ragged and width in (2, request.trained_on.get("width"))):
        return False
    raise first.error("each line ends in a label: use --format text if these are sentences, --format conll if tokens")


def detect_format(lines: Lookahead[Line], request: Request) -> str:
    """The file's format: ``conllu``, ``jsonl``, ``text``, or ``table`` for both CoNLL columns and CSV."""
    suffix = PurePath(request.path).suffix.lower()
    if suffix in _SUFFIXES:
        return _SUFFIXES[suffix]
    is_table = request.labelled or suffix in _TABLE_SUFFIXES
    opening = next((line for line in itertools.islice(lines.ahead(), _LOOK_AHEAD) if not line.is_blank), None)
    if opening and GLOBAL_COLUMNS.match(opening.text):
        return "conllu"
    if opening and is_table:
        check_start(opening)
    first = next(_first_lines(lines, request), None)
    if first is None:
        hashes = [line for line in itertools.islice(lines.ahead(), _LOOK_AHEAD) if not METADATA.match(line.text)]
        return "table" if is_table or any(map(has_tabs, hashes)) else "text"
    opens_json = first.text.strip() in ("[", "{", "[{", "[[")
    start = itertools.islice(_first_lines(lines, request), 5 if opens_json else 1)
    if _JSON.match("".join(line.text for line in start)):
        return "jsonl"
    is_table = is_table or has_tabs(first)
    if is_table and looks_like_conllu(first):
        return "conllu"
    if is_table or split_columns(first)[0] == DOCUMENT_START or _heads_csv(first, request):
        return "table"
    return "text" if _is_text(first, lines, request) else "table"
