"""Telling the token rows of a table from its header, its comments, and the titles and markers between its sentences.

The token rows of a sample show how wide a row is and what stands at its end. A line that is unlike them is passed over
if it starts with ``#`` or stands apart from the sentences. Any other such line is a fault.

A *remark* is a comment that has a word for each column, as ``# note`` has among two columns. Only the word in the label
column tells it from the token ``#``.
"""

import re
from collections import Counter
from collections.abc import Sequence

from .base import DOCUMENT_START, MARKUP, METADATA, Request
from .columns import SPAN_LABEL, Column
from .header import find_doubtful, find_header
from .lines import Lookahead
from .rows import Delimited, Row, Spaced, has_tabs

_HASH_AND_TEXT = re.compile(r"#+ +\S")


def is_content(row: Row) -> bool:
    """Whether the row could be a header or a token row, judged without the rest of the table."""
    text = row.lines[0].text
    return not (row.is_blank or DOCUMENT_START in row.cells[:2] or METADATA.match(text) or _is_markup(row))


def _is_markup(row: Row) -> bool:
    return row.cells[0].startswith("<") and bool(MARKUP.fullmatch(" ".join(row.cells)))


def _has_lower_case(text: str) -> bool:
    return text != text.upper()


class TokenRows:
    """What the token rows of one table look like.

    Attributes:
        header: The row that names the columns, if there is one, and ``names`` its headings.
        width: The number of cells in a token row.
        doubtful: A row that could as well be prose as the header.
    """

    def __init__(self, sample: Sequence[Row], request: Request, syntax: Spaced | Delimited) -> None:
        content = [row for row in sample if is_content(row)]
        self._syntax, self._labelled = syntax, request.labelled
        # An empty label may be declared to mean "unlabelled", and a file to tag needs no labels at all.
        unknown = request.options.unknown_label, request.trained_on.get("unknown_label")
        self._needs_label = request.labelled and "" not in unknown
        self.header = find_header(content, request)
        self.names = syntax.headings(self.header) if self.header else None
        self._start = self.header.lines[0].number if self.header else 0
        rows = [row for row in content if row.lines[0].number > self._start]
        plain = [row for row in rows if not row.cells[0].startswith("#")] or rows
        widths = Counter(len(row.cells) for row in plain)
        # Cells may be empty, so a wider first row may be the only whole one.
        width = max(widths, key=widths.__getitem__, default=1)
        if plain and all(syntax.fitted(row, len(plain[0].cells)) for row in plain[:50]):
            width = len(plain[0].cells)
        self.width = len(self.names) if self.names else width
        self.doubtful = find_doubtful(content, self.header, self.width, request)
        self._tabs = 2 * sum(has_tabs(row.lines[0]) for row in plain[:50]) >= len(plain[:50]) > 0
        self._numbered = self.width > 2 and bool(plain) and all(row.cells[0].isdigit() for row in plain)
        self._first = None if self.header or not rows else rows[0]
        whole = [row for row in plain if len(row.cells) == width and self._is_cut_alike(row)]
        self._model = self.header or next(iter(whole), None)
        self._ends = {row.cells[-1] for row in whole if row is not self._first} | set(request.known)
        self._misfits = sum(syntax.fitted(row, self.width) is None for row in plain)
        self._rows = rows
        self._known = {*request.known, *request.options.label_names(), *filter(None, unknown)}
        self.set_label_column(self.width - 1, has_labels=True)
        self._has_remarks = True  # until the columns are chosen, so that no remark sways that choice

    def set_label_column(self, index: int, has_labels: bool) -> None:
        """Choose the column that tells a remark from the token ``#``.

        If the table has no labels, no row is taken for a remark, and the column only decides which get a warning.
        """
        self._label_index = index
        hashed = {label for row in self._rows if (label := self._label_after_hash(row)) is not None}
        others = (self._syntax.fitted(row, self.width) for row in self._rows if self._label_after_hash(row) is None)
        labels = Column(index, None, [[cells[index] for cells in others if cells]])
        self._labels = self._known | labels.counts.keys()
        self._odd_labels = hashed - self._labels
        # The token "#" may have a class to itself, but hardly several, and none among labels that mark spans.
        self._has_remarks = has_labels and (len(self._odd_labels) > 1 or labels.has_span_labels)

    def _label_after_hash(self, row: Row) -> str | None:
        """The label of a row that could be a remark or the token ``#``, and ``None`` for any other row."""
        if self.width == 1 or not _HASH_AND_TEXT.match(row.lines[0].text) or self.is_comment(row, in_sentence=False):
            return None
        cells = self._syntax.fitted(row, self.width)
        return cells[self._label_index] if cells and not SPAN_LABEL.fullmatch(cells[self._label_index]) else None

    def _is_cut_alike(self, row: Row) -> bool:
        return not self._tabs or "\t" in row.lines[0].text

    def _ends_in_label(self, row: Row) -> bool:
        """Whether the row ends as other token rows do, or in a label that marks a span."""
        return len(row.cells) > 1 and (row.cells[-1] in self._ends or bool(SPAN_LABEL.fullmatch(row.cells[-1])))

    def _is_whole(self, row: Row) -> bool:
        """Whether the row has the cells of a token row, and the same separator unless it ends in a label."""
        fits = self._syntax.fitted(row, self.width) is not None
        return fits and (self._is_cut_alike(row) or self._ends_in_label(row))

    def is_header(self, row: Row) -> bool:
        """Whether the row is the header, or repeats it as in files that were joined."""
        return self.header is not None and row.cells == self.header.cells

    def is_break(self, row: Row) -> bool:
        """Whether the row is the start of a document, a header, or a title above the first header."""
        return DOCUMENT_START in row.cells[:2] or self.is_header(row) or row.lines[0].number < self._start

    def is_comment(self, row: Row, in_sentence: bool) -> bool:
        """Whether the row is surely a comment. ``#`` can be a token too, and so can a word that starts with it."""
        if not row.cells[0].startswith("#"):
            return False
        if self._numbered or METADATA.match(row.lines[0].text):
            return True
        has_space = bool(re.match(r"#+\s+\S", " ".join(row.cells)))
        # A line that could be a faulty token row must be reported as one: a hashtag, or a line that ends in a label.
        could_be_token = self._ends_in_label(row) or re.fullmatch(r"#\w+", " ".join(row.cells))
        if (in_sentence or could_be_token) and not has_space:
            return False
        if in_sentence and could_be_token:
            return False
        is_padded = isinstance(self._syntax, Delimited) and has_space and len(row.cells) < self.width
        return not self._is_whole(row) or (is_padded and (not in_sentence or " " in row.cells[0]))

    def is_remark(self, row: Row, in_sentence: bool) -> bool:
        """Whether the row is likely a remark: no token has its label, and the file seems to have remarks."""
        if in_sentence and has_tabs(row.lines[0]):
            return False
        label = self._label_after_hash(row)
        return self._has_remarks and label is not None and label not in self._labels

    def may_be_remark(self, row: Row) -> bool:
        """Whether a row that is read as a token could as well be a remark."""
        label = self._label_after_hash(row)
        if label is None:
            return False
        return label not in self._labels or bool(self._odd_labels) or not self._is_cut_alike(row)

    def is_marker(self, row: Row, in_sentence: bool, rest: Lookahead[Row]) -> bool:
        """Whether the row is a title or marks a section: it is markup such as ``<BODY>``, or stands by itself."""
        if self.width > 1 and _is_markup(row):
            return not in_sentence or row.cells[0].startswith("</")
        if in_sentence or self._ends_in_label(row):
            return False
        filled = sum(map(bool, self._syntax.fitted(row, self.width) or ()))
        lacks_label = self._needs_label and filled == 1 < self.width
        # A title with a word for each column shows only in its lower case, where the labels have none.
        is_prose = self._labelled and row is self._first and _has_lower_case(row.cells[-1]) and len(self._ends) > 1
        is_prose = is_prose and not any(_has_lower_case(end) for end in self._ends if not SPAN_LABEL.fullmatch(end))
        if self._is_whole(row) and not lacks_label and not is_prose:
            return False
        following = next(rest.ahead(), None)
        return following is not None and following.is_blank

    def cells(self, row: Row) -> list[str]:
        """The cells of a row that must be a token row."""
        cells, line = self._syntax.fitted(row, self.width), row.lines[0]
        if row is self._first and not self._is_cut_alike(row):
            raise row.error("this line has no tab, unlike the next; remove it if it is a title, or use tabs")
        is_title = row is self._first or (self._needs_label and self.width > 2)
        is_title &= len(row.cells) == 1 < self.width and line.text[0] not in " \t,;"
        if cells is None or is_title:
            other = f"line {self._model.lines[0].number}" if self._model else "the start of the file"
            found = f"found {len(row.cells)} column(s) in {line.text[:60]!r}, but {other} has {self.width}"
            if self._misfits > 1:
                raise row.error(
                    f"{found}; correct or remove all such lines, of which there are {self._misfits} or more"
                )
            raise row.error(f"{found}; correct this line, or remove it if it is a title")
        return cells
