"""Recognising layouts that are not read, which would otherwise be misread or be taken for a broken table."""

import re
import string
from collections import Counter
from collections.abc import Sequence
from pathlib import Path

from ..errors import InputError
from ..options import with_value
from .base import Request
from .columns import LABEL_HEADING, SENTENCE_HEADING, SPAN_LABEL, TOKEN_HEADING, Column
from .lines import Line
from .rows import has_tabs, split_columns, steady_width

_PARALLEL = "tokens and labels in parallel files, such as seq.in and seq.out"
_STARTS = {
    r"<\?xml|<!DOCTYPE|<html|<TEI": "XML or HTML",
    r"#FORMAT=WebAnno": "WebAnno TSV",
    r"T[0-9]+\t\S+ [0-9]+ [0-9]+[\t;]": "brat's standoff annotation",
    r"[0-9]+\|t\|": "PubTator",
}
_BRACKETS = re.compile(r"(\([^()*]+)*\*\)*|\([A-Z][\w-]*\)")  # (NP(NP*, *, *)) or (PERSON)


def _not_read(what: str) -> str:
    return f"this looks like {what}, a layout that is not read; convert it to a token and its label on each line"


def check_path(request: Request) -> None:
    path = Path(request.path)
    if (request.labelled and path.name in ("seq.in", "seq.out")) or (path.is_dir() and (path / "seq.in").exists()):
        raise InputError(f"{path}: {_not_read(_PARALLEL)}")


def _has_attributes(line: Line) -> bool:
    """Whether the line is in CRFsuite's layout: a label, then features such as ``w[0]=Ada`` or ``pos=NNP:1``."""
    features = split_columns(line)[1:]
    marked = [bool(re.match(r"[^=]+=.|__[BE]OS__", feature)) for feature in features]
    return bool(marked) and marked[-1] and 2 * sum(marked) > len(marked) and (sum(marked) > 1 or "]=" in features[0])


def joiner(words: Sequence[str]) -> str | None:
    """The punctuation mark that joins a tag to most of these words, as ``/`` does in ``Ada/NNP``."""
    words = [word for word in words[:1000] if not word.isdigit()]
    for mark in string.punctuation:
        parts = [word.rpartition(mark) for word in words if not SPAN_LABEL.fullmatch(word)]
        joined = [(word, tag) for word, _, tag in parts if word and tag and not tag.isdigit()]
        if len(joined) > 0.7 * len(words):
            return mark
    return None


def _check_brackets(rows: Sequence[list[str]], request: Request, line: Line) -> None:
    """Raise for spans in brackets, unless the rows are all as wide and another column is known to be the labels."""
    marked = [[cell for cell in row[1:] if _BRACKETS.fullmatch(cell)] for row in rows]
    opening = next((cell for cells in marked for cell in cells if cell[0] == "("), None)
    if not opening or sum(map(bool, marked)) < 0.8 * len(rows):
        return
    cause = _not_read(f"columns that mark spans with brackets, as in {opening!r} (CoNLL-2005 and 2012, OntoNotes)")
    if len(set(map(len, rows))) > 1:
        raise line.error(cause)
    has_others = any(cell != "O" and SPAN_LABEL.fullmatch(cell) for row in rows for cell in row[-1:])
    if request.labelled and not (request.options.column or request.trained_on or has_others):
        raise line.error(f"{cause}, or name a column of plain labels with --column")


def _is_numbering(column: Column) -> bool:
    """Whether a column counts its rows or names their sentences, as ``1, 2, 3`` or ``s1, s1, s2`` do."""
    numbers = Column(column.index, None, [[re.sub(r"^[A-Za-z]+[-_]?(?=\d+$)", "", value) for value in column.values]])
    return numbers.is_counter or (numbers.names_sentences and numbers.share(str.isdigit) > 0.9)


def _check_inline(lines: Sequence[Line], request: Request) -> None:
    """Raise for words with their tags joined on, unless the lines are a table whose cells merely hold such a mark."""
    words = [word for line in lines for word in line.text.split()]
    rows, mark = [split_columns(line) for line in lines], joiner(words)
    is_named = request.options.column is not None or request.options.token_column is not None
    if not mark or is_named or all(SPAN_LABEL.fullmatch(row[-1]) for row in rows):
        return
    example = next(word for word in words if mark in word[1:-1])
    cause = _not_read(f"text with its labels inline, each joined to its word as in {example[:40]!r}")
    width = steady_width([len(row) for row in rows])
    if width == 1:
        raise lines[0].error(cause)
    columns = [Column(i, None, [[row[i] for row in rows if len(row) == width]]) for i in range(width)]
    # A few sentences can be equally long by chance, so spaces and a usual mark in nearly every word still mean text.
    is_text = mark in "/|_" and not any(map(has_tabs, lines)) and sum(mark in w for w in words) > 0.9 * len(words)
    num_content = sum(not _is_numbering(column) for column in columns[:-1]) + (not columns[-1].is_counter)
    is_table = num_content > 1 and not is_text
    if not is_table and width != request.trained_on.get("width"):
        raise lines[0].error(f"{cause}, or add --token-column 1 if it is a table with its tokens first")


def check_lines(lines: Sequence[Line], request: Request) -> None:
    """Raise if a file that would be read as CoNLL columns has another layout.

    ``lines`` are the file's first lines, without blank lines and comments.
    """
    if not lines:
        return
    if 2 * sum(map(_has_attributes, lines)) > len(lines):
        raise lines[0].error(_not_read("CRFsuite's attributes, a label and its features on each line"))
    rows = [line.text.split() for line in lines]
    _check_brackets(rows, request, lines[0])
    if not request.labelled:
        return
    _check_inline(lines, request)
    rows = [row for row, line in zip(rows, lines, strict=True) if not has_tabs(line)]
    widths = Counter(map(len, rows))
    if 2 * len(rows) > len(lines) and len(widths) > 2 and max(widths.values()) < 0.6 * len(rows):
        raise lines[0].error(_not_read(f"a sentence on each line, as in plain text or {_PARALLEL}"))


def check_start(line: Line) -> None:
    for start, what in _STARTS.items():
        if re.match(start, line.text):
            raise line.error(_not_read(what))


def _is_sentence(cell: str) -> bool:
    return " " in cell or len(cell) > 60 or bool(re.fullmatch(r"\[.+,.+\]", cell))


def check_one_token_a_row(columns: Sequence[Column], request: Request, line: Line) -> None:
    if request.options.token_column is not None:
        return
    texts = [column for column in columns if column.share(str.isdigit) < 0.9 and not column.names_sentences]
    # A sentence may stand beside each of its tokens, and so may a remark.
    tokens = [column for column in texts if column.is_headed(TOKEN_HEADING)]
    tokens = tokens or [column for column in texts if len(texts) < 3 or not column.is_headed(SENTENCE_HEADING)]
    for column in tokens[:1] + [column for column in texts if column.is_headed(LABEL_HEADING)]:
        if column.share(_is_sentence) > 0.6 and (len(column.values) > 4 or " ".join(column.values).count(" ") > 6):
            text = "" if request.labelled else ", and for plain text use --format text"
            cause = _not_read(f"a whole sentence on each row, in {column.shown()}")
            if tokens and len(columns) > request.labelled:
                cause += f"; if each cell is one token, add {with_value('token_column', tokens[0].key)}"
            raise line.error(cause + text)
