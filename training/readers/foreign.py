"""Recognising layouts that are not read, which would otherwise be misread or be taken for a broken table."""

import re
from collections import Counter
from collections.abc import Sequence
from pathlib import Path

from ..errors import InputError
from .base import Request
from .columns import LABEL_HEADING, SENTENCE_HEADING, TOKEN_HEADING, Column
from .lines import Line
from .rows import has_tabs, split_columns

_PARALLEL = "tokens and labels in parallel files, such as seq.in and seq.out"
_STARTS = {
    r"<\?xml|<!DOCTYPE|<html|<TEI": "XML or HTML",
    r"#FORMAT=WebAnno": "WebAnno TSV",
    r"T[0-9]+\t\S+ [0-9]+ [0-9]+[\t;]": "brat's standoff annotation",
    r"[0-9]+\|t\|": "PubTator",
}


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


def check_lines(lines: Sequence[Line], request: Request) -> None:
    """Raise if a file that would be read as CoNLL columns has another layout.

    ``lines`` are the file's first lines, without blank lines and comments.
    """
    if not lines:
        return
    if 2 * sum(map(_has_attributes, lines)) > len(lines):
        raise lines[0].error(_not_read("CRFsuite's attributes, a label and its features on each line"))
    rows = [line.text.split() for line in lines if not has_tabs(line)]
    if not request.labelled or 2 * len(rows) <= len(lines):
        return
    words = [word for row in rows for word in row]
    if len(words) > len(rows) and sum(bool(re.fullmatch(r".+[/|_][\w$.,:-]+", word)) for word in words) > 0.9 * len(
        words
    ):
        raise lines[0].error(_not_read("text with its labels inline, as in Ada/NNP"))
    widths = Counter(map(len, rows))
    if len(widths) > 2 and max(widths.values()) < 0.6 * len(rows):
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
            raise line.error(f"{cause}; if each cell is one token, name --token-column{text}")
