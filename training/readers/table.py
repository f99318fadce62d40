"""A token on each row: CoNLL columns and CSV."""

import logging
import re
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from typing import Any

from ..prediction import Prediction
from .base import DOCUMENT_START, METADATA, Block, Layout, Request
from .columns import SENTENCE_HEADING, Column, heading, label_column, sentence_column, token_column
from .foreign import check_one_token_a_row
from .header import find_header
from .lines import Line, Lookahead
from .rows import Delimited, Row, Spaced, has_tabs

_LANGUAGE = re.compile(r"[a-z]{2,3}(-[a-z]+)*:(?=.)")  # WikiANN writes en:Oslo

_log = logging.getLogger(__package__)


def _is_content(row: Row) -> bool:
    return not (row.is_blank or DOCUMENT_START in row.cells[:2] or METADATA.match(row.lines[0].text))


def _language_prefix(tokens: Column) -> str:
    found = _LANGUAGE.match(tokens.values[0]) if len(tokens.counts) > 1 else None
    return found[0] if found and all(token.startswith(found[0]) for token in tokens.counts) else ""


def _check_sentences(first: Column, sentence: Column | None, sentences: Sequence[Sequence[tuple[Row, Any]]]) -> None:
    """Warn of the signs that blank rows are missing or astray."""
    place: Row | None
    if len(sentences) == 1 and len(first.values) > 15 and not (sentence and any(sentence.counts)):
        place = sentences[0][0][0]
        cause = "the file is one sentence: no blank row or column of sentence numbers parts it"
    elif first.is_counter and not sentence and 2 * [row[0] for row in first.sentences].count("1") > len(sentences):
        place = next((rows[0][0] for rows in sentences if rows[0][1][0] != "1"), None)
        cause = "a blank row starts a sentence here, though the numbering goes on"
    else:
        return
    if place:
        _log.warning("warning: %s: %s", place.lines[0].place, cause)


class Table:
    """Reads and writes a table in which every token row has the same number of cells.

    Blank rows separate the sentences or, if there are none, a column tells them apart.
    """

    def __init__(self, lines: Iterable[Line], request: Request, syntax: Spaced | Delimited) -> None:
        self._syntax, self._rows = syntax, Lookahead(syntax.rows(lines))
        self._labelled = request.labelled
        self._token, self._prefix = 0, ""
        self._label: int | None = None
        self._sentence: int | None = None
        self._sentence_counts_tokens = False
        sample = self._sample(request)
        self._measure([row for row in sample if _is_content(row)], request)
        sentences = [block.parsed[: len(block.tokens)] for block in self._blocks(sample) if block.tokens]
        self.layout = self._choose(sentences, request) if sentences or self._header else Layout(syntax.name)

    def _sample(self, request: Request) -> list[Row]:
        started = False

        def is_enough(row: Row) -> bool:
            nonlocal started
            is_first, started = not started, started or (_is_content(row) and row.cells[0] != "#")
            has_sentence_heading = is_first and any(
                SENTENCE_HEADING.fullmatch(heading(cell)) for cell in row.cells[:-1]
            )
            return (started and row.is_blank) or (has_sentence_heading and bool(find_header([row], request)))

        return request.sample(self._rows.ahead(), is_enough)

    def _measure(self, content: Sequence[Row], request: Request) -> None:
        """Find the header, and what a token row looks like."""
        self._header = find_header(content, request)
        self._names = self._syntax.headings(self._header) if self._header else None
        self._start = self._header.lines[0].number if self._header else 0
        rows = [row for row in content if row.lines[0].number > self._start]
        plain = [row for row in rows if not row.cells[0].startswith("#")] or rows
        widths = Counter(len(row.cells) for row in plain)
        # Cells may be empty, so a wider first row may be the only whole one.
        width = max(widths, key=widths.__getitem__, default=1)
        if plain and all(self._syntax.fitted(row, len(plain[0].cells)) for row in plain[:50]):
            width = len(plain[0].cells)
        self._width = len(self._names) if self._names else width
        self._model = self._header or next((row for row in plain if len(row.cells) == width), None)
        self._tabs = 2 * sum(has_tabs(row.lines[0]) for row in plain[:50]) >= len(plain[:50]) > 0
        self._numbered = self._width > 2 and bool(plain) and all(row.cells[0].isdigit() for row in plain)
        self._first = None if self._header or not rows else rows[0]

    def _choose(self, sentences: list[list[tuple[Row, list[str]]]], request: Request) -> Layout:
        line = (self._header or sentences[0][0][0]).lines[0]
        columns = [
            Column(i, self._names[i] if self._names else None, [[cells[i] for _, cells in rows] for rows in sentences])
            for i in range(self._width)
        ]
        check_one_token_a_row(columns, request, line)
        tokens = token_column(columns, request, line)
        self._token, parts = tokens.index, [self._syntax.name, f"tokens in {tokens}"]
        self._prefix = "" if request.has_format_1_model else _language_prefix(tokens)
        if self._prefix:
            parts[-1] += f" after {self._prefix!r}"
        if sentence := sentence_column(columns, tokens):
            self._sentence = sentence.index
            self._sentence_counts_tokens = sentence.is_counter and not sentence.is_headed(SENTENCE_HEADING)
            parts.append(f"sentences by {sentence}")
        key = None
        if request.labelled:
            _check_sentences(columns[0], sentence, sentences)
            labels = label_column(columns, tokens, request, line)
            self._label, key = labels.index, labels.name or request.options.column
            parts.insert(2, f"labels in {labels}")
        # A number that was only found is no guide to another file, whose content can be judged afresh.
        token_key = tokens.name or request.options.token_column
        return Layout(", ".join(parts), token_key, key, {"width": self._width})

    def _is_comment(self, row: Row) -> bool:
        """Whether the row is a comment. ``#`` can be a token too, so a comment must not fit as a token row."""
        line = row.lines[0]
        if not row.cells[0].startswith("#"):
            return False
        if METADATA.match(line.text):
            return True
        if not re.match(r"#+\s+\S", " ".join(row.cells)):
            return False
        if self._numbered:
            return True
        if isinstance(self._syntax, Delimited):
            return len(row.cells) != self._width
        if self._tabs and not has_tabs(line) and len(row.cells) == self._width:
            raise row.error("this is either a comment or the token '#'; remove the comment, or separate with tabs")
        return self._syntax.fitted(row, self._width) is None

    def _is_header(self, row: Row) -> bool:
        """Whether the row repeats the header, as it does in files that were joined."""
        return self._header is not None and row.cells == self._header.cells

    def _cells(self, row: Row) -> list[str]:
        cells, line = self._syntax.fitted(row, self._width), row.lines[0]
        if row is self._first and self._tabs and "\t" not in line.text:
            raise row.error("this line has no tab, unlike the next; remove it if it is a title, or use tabs")
        is_title = row is self._first or (self._labelled and self._width > 2)
        is_title &= len(row.cells) == 1 < self._width and line.text[0] not in " \t,;"
        if cells is None or is_title:
            other = f"line {self._model.lines[0].number}" if self._model else "the start of the file"
            hint = "; remove this line if it is a title" if is_title or row is self._first else ""
            found = f"found {len(row.cells)} column(s) in {line.text[:60]!r}"
            raise row.error(f"{found}, but {other} has {self._width}{hint}")
        return cells

    def _starts_sentence(self, cells: list[str], first: list[str]) -> bool:
        if self._sentence is None:
            return False
        mark, first_mark = cells[self._sentence], first[self._sentence]
        return mark == first_mark if self._sentence_counts_tokens else mark not in ("", first_mark)

    def _blocks(self, rows: Iterable[Row]) -> Iterator[Block]:
        """Group the rows into one block for each sentence.

        A block's ``parsed`` holds each token's row and cells, followed by the header if that ended the block.
        """
        block = Block([], parsed=[])
        for row in rows:
            line = row.lines[0]
            is_break = DOCUMENT_START in row.cells[:2] or self._is_header(row) or line.number < self._start
            if is_break or row.is_blank or (not block.tokens and self._is_comment(row)):
                block.lines += row.lines
                if self._is_header(row):
                    block.parsed.append((row, row.cells))
                if is_break or not block.tokens or self._sentence is None:
                    yield block
                    block = Block([], parsed=[])
                continue
            cells = self._cells(row)
            if block.tokens and self._starts_sentence(cells, block.parsed[0][1]):
                yield block
                block = Block([], parsed=[])
            block.lines += row.lines
            block.parsed.append((row, cells))
            label = None if self._label is None else cells[self._label]
            block.add(line, cells[self._token].removeprefix(self._prefix), label)
        yield block

    def read(self) -> Iterator[Block]:
        return self._blocks(self._rows)

    def write(self, block: Block, prediction: Prediction) -> list[str]:
        added, names = [[tag] for tag in prediction.tags], ["predicted"]
        if prediction.confidences is not None:
            added = [[tag, f"{value:.4f}"] for tag, value in zip(prediction.tags, prediction.confidences, strict=True)]
            names.append("confidence")
        rows = zip(block.parsed, [*added, names], strict=False)
        return block.replacing({row.lines[-1]: self._syntax.extended(row, self._width, new) for (row, _), new in rows})
