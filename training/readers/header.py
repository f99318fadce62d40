"""Whether a table names its columns, and on which row."""

import re
from collections.abc import Sequence
from itertools import takewhile

from .base import Request
from .columns import (
    COMMENT_MARK,
    LABEL_HEADING,
    OTHER_HEADING,
    SENTENCE_HEADING,
    SPAN_LABEL,
    TOKEN_HEADING,
    Column,
    heading,
)
from .rows import Row

TITLE_LINES = 5

_HEADINGS = (TOKEN_HEADING, LABEL_HEADING, SENTENCE_HEADING, OTHER_HEADING)
_MISTYPED_LABEL = re.compile(r".?|.[-_].*")


def _headed(row: Row, request: Request) -> list[int]:
    """The cells that are usual headings, or the names of columns that were asked for."""
    keys = [key for known in (request.options, request.remembered) for key in (known.column, known.token_column)]
    asked = {heading(key) for key in keys if isinstance(key, str) and not key.lstrip("-").isdigit()}
    names = enumerate(map(heading, row.cells))
    return [i for i, name in names if name in asked or any(pattern.fullmatch(name) for pattern in _HEADINGS)]


def _stands_over_labels(row: Row, below: Sequence[Row]) -> bool:
    """Whether some cell of the row looks unlike a label, while the cells below it are span labels."""
    whole = [other.cells for other in below if len(other.cells) == len(row.cells)]
    columns = [Column(i, None, [[cells[i] for cells in whole]]) for i in range(len(row.cells))]
    return any(
        column.has_span_labels and cell not in column.counts and not _MISTYPED_LABEL.fullmatch(cell)
        for cell, column in zip(row.cells, columns, strict=True)
    )


def _has_headings(row: Row, headed: Sequence[int], below: Sequence[Row]) -> bool:
    """Whether the row has two different usual headings, at the indices ``headed``, and is not a token row.

    A row such as "word pos" is a token with its label if other tokens have the label "pos" too.
    """
    if len({heading(row.cells[i]).removesuffix("s") for i in headed}) < 2 or any(map(SPAN_LABEL.fullmatch, row.cells)):
        return False
    last = headed[-1]
    is_fresh = all(other.cells[last : last + 1] != [row.cells[last]] for other in below)
    return is_fresh and all(len(other.cells) <= len(row.cells) + 1 for other in below[:3])


def _could_be_header(comment: Row, plain: Sequence[Row], request: Request) -> bool:
    """Whether a row that starts with ``# `` has headings, and is as wide as the other rows, ``plain``."""
    below = [row for row in plain[:50] if len(row.cells) == len(comment.cells)]
    headed = _headed(comment, request)
    if not headed or 2 * len(below) < len(plain[:50]):
        return False
    if comment.cells[0].strip("#"):
        # Prose, or an opening such as "# columns:", would push the headings after it onto the wrong columns.
        names_tokens = any(TOKEN_HEADING.fullmatch(heading(cell)) for cell in comment.cells[1:])
        num_words = len(comment.cells[0].split()) - 1
        is_prose = (num_words > 1 and ", " in comment.lines[0].text) or (num_words > 2 and names_tokens)
        return 0 in headed or not (is_prose or ":" in comment.cells[0])
    # A "#" by itself must head a column of numbers, or else each word of a comment would name the wrong column.
    return len(headed) > 1 and all(re.search(r"\d", row.cells[0]) for row in below)


def find_header(content: Sequence[Row], request: Request) -> Row | None:
    """The header among a table's first rows that are not blank. Those above it are a title or comments.

    A row that starts with ``# `` can be the header only if no other row is.
    """
    content = content[:1000]
    plain = [row for row in content if not COMMENT_MARK.match(row.lines[0].text)]
    candidates = [
        row for row in content if not COMMENT_MARK.match(row.lines[0].text) or _could_be_header(row, plain, request)
    ]
    return _first_header(plain, request) or _first_header(candidates, request)


def find_doubtful(content: Sequence[Row], header: Row | None, width: int, request: Request) -> Row | None:
    """The row, if any, that could as well be prose as the header, whichever of the two it was taken for.

    Its first cell is no usual heading but a comment or several words, and another cell heads tokens or labels.
    """
    above = takewhile(lambda row: COMMENT_MARK.match(row.lines[0].text), content)
    for row in [header] if header else above:
        is_wordy = COMMENT_MARK.match(row.cells[0]) or len(row.cells[0].split()) > 1
        # Where spaces separate the columns, the "#" of a comment is a cell.
        is_wordy = is_wordy or (row is not header and row.cells[0] == "#")
        chooses = any(pattern.fullmatch(heading(cell)) for cell in row.cells[1:] for pattern in _HEADINGS[:2])
        if is_wordy and chooses and len(row.cells) == width and 0 not in _headed(row, request):
            return row
    return None


def _first_header(content: Sequence[Row], request: Request) -> Row | None:
    is_csv = request.options.format == "csv"
    for index, row in enumerate(content[: TITLE_LINES + 1]):
        below = [other for other in content[index + 1 : index + 200] if other.cells != row.cells]
        headed = _headed(row, request)
        is_under_title = all(len(above.cells) != len(row.cells) for above in content[:index])
        has_label_heading = any(LABEL_HEADING.fullmatch(heading(row.cells[i])) for i in headed)
        if (is_under_title or has_label_heading) and _has_headings(row, headed, below):
            return row
        if is_under_title and len(row.cells) > 1 and (headed or is_csv) and _stands_over_labels(row, below):
            return row
        if is_csv and index == 0 and headed and all(len(other.cells) == 1 for other in (row, *below)):
            return row
    return None
