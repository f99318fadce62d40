"""A token on each row: CoNLL columns and CSV.

- Every token row has the same number of columns. A token may be blank, and may hold spaces if its line has tabs. CSV is
  separated by commas, semicolons or bars. A spreadsheet's quotation marks are removed, and so is a language prefix that
  every token has, as in ``en:Oslo``.
- ``-DOCSTART-`` lines are passed over, and so is a header with up to five title lines above it. Under a header, the new
  columns of ``tag`` are headed ``predicted`` and ``confidence``. A header may start with ``#`` and a space, if it is as
  wide as the token rows and has a usual heading. If its first cell is no such heading, the line is a comment in three
  cases: that cell has a colon; it has several words, and the line has a comma followed by a space; or it has three
  words or more, and a later cell is ``token``, ``word``, ``form`` or a plural of one. Whichever way such a line
  is read, a warning says which columns were chosen, unless ``--token-column`` is given.
- A column of flags may end sentences, unless it holds the labels. The flag is on a sentence's last token
  (``EndOfSentence``, ``sent_end``, ``EOS``) or on its first (``StartOfSentence``, ``sent_start``, ``BOS``), alone or
  among others. ``EOS`` and ``BOS`` may be ordinary values, so they count only if most tokens share a stretch between
  blank lines with one, and at least half of the column's other cells hold one value.
- ``#`` can be a token. ``# key = value``, ``# id ...``, ``# newdoc`` and ``# newpar`` are always comments, and so is
  any other such line with other columns or separators than the token rows. Inside a sentence, it is a fault if it ends
  in a label.
- A line such as ``# note``, with a word for each column, is judged by the word in the label column. A span label, or a
  label that other tokens have, makes it a token. Any other word makes it a comment if the labels mark spans or such
  lines have several different words there, and otherwise a token; both get a warning. With tabs between its columns
  ``#`` is a token, and so is ``# 1`` inside a sentence, and any such line in a file that has no label column.
- Markup between sentences, such as ``</s>``, is passed over with a warning. So is a line that has no label or does not
  fit the columns, if it comes before a sentence's first token and has a blank line after it. ``tag`` writes both back
  unchanged.
- A first line with a word for each column is a title if a blank line follows it and its last word has lower-case
  letters, which the labels lack. Otherwise it is a token. If no other token has its label there is a warning, unless a
  tenth or more of the tokens have a label that occurs only once.
- Cells that merely hold a joining mark, as ``walk_up`` does, are read. Such a table is refused as words joined to tags
  only if it has a single column beside its numbering, or if spaces separate its columns and nearly every cell has a
  mark. ``--token-column`` or ``--column`` gets it read then too.
"""

import logging
import re
from collections.abc import Iterable, Iterator

from ..prediction import Prediction
from .base import Block, Layout, Request
from .columns import SENTENCE_HEADING, Column, heading, label_column, token_column
from .foreign import check_one_token_a_row, joiner
from .header import find_header
from .lines import Line, Lookahead
from .rows import Delimited, Row, Spaced
from .sentences import SentenceMarks
from .token_rows import TokenRows, is_content

_LANGUAGE = re.compile(r"[a-z]{2,3}(-[a-z]+)*:(?=.)")  # WikiANN writes en:Oslo
_AS_MARKER = "passed over %d line(s) that look like a title, a comment or a section marker, such as %r"
_AS_COMMENT = "passed over %d line(s) as comments, such as %r; put tabs between the columns where '#' is a token"
_AS_TOKEN = "read %d line(s) as tokens that may be comments, such as %r; remove those that are comments"

_log = logging.getLogger(__package__)


def _language_prefix(tokens: Column) -> str:
    found = _LANGUAGE.match(tokens.values[0]) if len(tokens.counts) > 1 else None
    return found[0] if found and all(token.startswith(found[0]) for token in tokens.counts) else ""


def _warn(line: Line, cause: str) -> None:
    _log.warning("warning: %s: %s", line.place, cause)


class Table:
    """Reads and writes a table in which every token row has the same number of cells.

    Blank rows separate the sentences, or a column tells them apart.
    """

    def __init__(self, lines: Iterable[Line], request: Request, syntax: Spaced | Delimited) -> None:
        self._syntax, self._rows = syntax, Lookahead(syntax.rows(lines))
        self._token, self._prefix = 0, ""
        self._label: int | None = None
        self._marks = SentenceMarks()
        sample = self._sample(request)
        self._shape = TokenRows(sample, request, syntax)
        self._width = self._shape.width
        sentences = [block.parsed[: len(block.tokens)] for block in self._blocks(Lookahead(sample)) if block.tokens]
        self.layout = self._choose(sentences, request) if sentences or self._shape.header else Layout(syntax.name)

    def _sample(self, request: Request) -> list[Row]:
        started = False

        def is_enough(row: Row) -> bool:
            nonlocal started
            is_first, started = not started, started or (is_content(row) and row.cells[0] != "#")
            has_sentence_heading = is_first and any(
                SENTENCE_HEADING.fullmatch(heading(cell)) for cell in row.cells[:-1]
            )
            return (started and row.is_blank) or (has_sentence_heading and bool(find_header([row], request)))

        return request.sample(self._rows.ahead(), is_enough)

    def _choose(self, sentences: list[list[tuple[Row, list[str]]]], request: Request) -> Layout:
        line, names = (self._shape.header or sentences[0][0][0]).lines[0], self._shape.names
        columns = [
            Column(i, names[i] if names else None, [[cells[i] for _, cells in rows] for rows in sentences])
            for i in range(self._width)
        ]
        check_one_token_a_row(columns, request, line)
        tokens = token_column(columns, request, line)
        self._token, parts = tokens.index, [self._syntax.name, f"tokens in {tokens}"]
        self._prefix = "" if request.has_format_1_model else _language_prefix(tokens)
        if self._prefix:
            parts[-1] += f" after {self._prefix!r}"
        key, labels = None, [column for column in columns if column.holds(request.known)]
        if request.labelled:
            labels = [label_column(columns, tokens, request, line)]
            self._label, key = labels[0].index, labels[0].name or request.options.column
            parts.append(f"labels in {labels[0]}")
        self._shape.set_label_column((labels or columns)[-1].index, has_labels=bool(labels))
        if request.options.token_column is None:
            self._warn_of_doubtful_header(tokens, labels if request.labelled else [])
        marks = self._marks = SentenceMarks.among(columns, tokens, labels)
        parts += [f"sentences by {column}" for column in (marks.naming, marks.flags) if column]
        if request.labelled and (doubt := marks.doubt(columns[0])):
            _warn(sentences[doubt[0]][0][0].lines[0], doubt[1])
        are_words = len(tokens.counts) > min(10, len(tokens.values) / 2)  # not a few symbols such as key_down
        if request.labelled and are_words and not self._prefix and joiner(tokens.values):
            _warn(line, f"the tokens seem to have a tag joined to them, as in {tokens.values[0]!r}, which is kept")
        # A number that was only found is no guide to another file, whose content can be judged afresh.
        token_key = tokens.name or request.options.token_column
        return Layout(", ".join(parts), token_key, key, {"width": self._width})

    def _warn_of_doubtful_header(self, tokens: Column, labels: list[Column]) -> None:
        shape, row = self._shape, self._shape.doubtful
        if row is None or not (row is shape.header or shape.is_comment(row, False) or shape.is_remark(row, False)):
            return
        taken, other = ("the header", "a comment") if row is shape.header else ("a comment", "the header")
        chosen = [f"the tokens are in {tokens.shown()}", *(f"the labels in {column.shown()}" for column in labels)]
        _warn(
            row.lines[0],
            f"read {row.lines[0].text.strip()[:60]!r} as {taken}, though it may be {other}, so {' and '.join(chosen)}; "
            "choose the tokens with --token-column and a number to settle it",
        )

    def _blocks(self, rows: Lookahead[Row]) -> Iterator[Block]:
        """Group the rows into one block for each sentence.

        A block's ``parsed`` holds each token's row and cells, followed by the header if that ended the block.
        """
        shape, marks, block = self._shape, self._marks, Block([], parsed=[])
        self._doubts: dict[str, tuple[int, Line]] = {}
        for row in rows:
            in_sentence = bool(block.tokens)
            if shape.is_break(row):
                block.parsed += [(row, row.cells)] * shape.is_header(row)
                is_end = True
            elif row.is_blank:
                is_end = not in_sentence or marks.naming is None
            elif shape.is_comment(row, in_sentence):
                is_end = not in_sentence
            elif shape.is_remark(row, in_sentence):
                if row is not shape.doubtful:  # That has a warning of its own.
                    self._note(_AS_COMMENT if row.cells[0] == "#" else _AS_MARKER, row)
                is_end = not in_sentence
            elif shape.is_marker(row, in_sentence, rows):
                self._note(_AS_MARKER, row)
                is_end = True
            else:
                if shape.may_be_remark(row):
                    self._note(_AS_TOKEN, row)
                cells = shape.cells(row)
                if in_sentence and marks.opens(cells, block.parsed[0][1]):
                    yield block
                    block = Block([], parsed=[])
                block.parsed.append((row, cells))
                label = None if self._label is None else cells[self._label]
                block.add(row.lines[0], cells[self._token].removeprefix(self._prefix), label)
                is_end = marks.closes(cells)
            block.lines += row.lines
            if is_end:
                yield block
                block = Block([], parsed=[])
        yield block

    def _note(self, doubt: str, row: Row) -> None:
        """Count a row towards the warning ``doubt``, which shows the first such row."""
        count, first = self._doubts.get(doubt, (0, row.lines[0]))
        self._doubts[doubt] = count + 1, first

    def read(self) -> Iterator[Block]:
        yield from self._blocks(self._rows)
        for doubt, (count, line) in self._doubts.items():
            _warn(line, doubt % (count, line.text.strip()[:60]))

    def write(self, block: Block, prediction: Prediction) -> list[str]:
        added, names = [[tag] for tag in prediction.tags], ["predicted"]
        if prediction.confidences is not None:
            added = [[tag, f"{value:.4f}"] for tag, value in zip(prediction.tags, prediction.confidences, strict=True)]
            names.append("confidence")
        rows = zip(block.parsed, [*added, names], strict=False)
        return block.replacing({row.lines[-1]: self._syntax.extended(row, self._width, new) for (row, _), new in rows})
