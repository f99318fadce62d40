"""The lines of a table cut into cells: at tabs, at spaces, or by the rules of CSV."""

import csv
import io
import re
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

from ..errors import InputError
from .lines import Line

_QUOTED = re.compile(r'"((?:[^"]|"")+)"')


class Row(NamedTuple):
    """One row of a table. ``cells`` ends with the last filled cell, and a quoted CSV cell may span ``lines``."""

    lines: list[Line]
    cells: list[str]

    @property
    def is_blank(self) -> bool:
        return not any(map(str.strip, self.cells))

    def error(self, cause: str) -> InputError:
        return self.lines[0].error(cause)


def has_tabs(line: Line) -> bool:
    return "\t" in line.text.strip(" \t")


def split_columns(line: Line) -> list[str]:
    """Tabs separate if the line has one, else spaces. Other white space, such as U+00A0, belongs to the token."""
    text = line.text.strip(" \t")
    if "\t" in text:
        return [cell for part in text.split("\t") if (cell := part.strip(" "))]
    return re.split(" +", text)


def steady_width(widths: Sequence[int]) -> int:
    """The number of cells that most rows have, else 1."""
    width, count = Counter(widths).most_common(1)[0]
    return width if count > 0.6 * len(widths) else 1


def _trimmed(cells: Iterable[str]) -> list[str]:
    kept = [cell.strip(" \t") for cell in cells]
    while kept and not kept[-1]:
        kept.pop()
    return kept


def _unquoted(cells: list[str]) -> list[str]:
    """Undo a spreadsheet's quoting, which it applies to every text or to those that hold a quotation mark."""
    matches = [_QUOTED.fullmatch(cell) for cell in cells]
    plain = [cell for cell, quoted in zip(cells, matches, strict=True) if not quoted]
    is_quoted = len(cells) > 1 and any(matches) and all(cell.isdigit() or cell == '""' for cell in plain)
    cells = ["" if is_quoted and cell == '""' else cell for cell in cells]
    return [
        quoted[1].replace('""', '"') if quoted and (is_quoted or '""' in quoted[1]) else cell
        for cell, quoted in zip(cells, matches, strict=True)
    ]


class Spaced:
    """CoNLL columns. A run of separators counts as one, unless the row is only whole with empty cells."""

    name = "CoNLL columns"

    def rows(self, lines: Iterable[Line]) -> Iterator[Row]:
        for line in lines:
            cells = split_columns(line)
            yield Row([line], list(filter(None, _unquoted(cells))) if '"' in line.text else cells)

    def headings(self, row: Row) -> list[str]:
        return [""] * row.lines[0].text.startswith("\t") + row.cells

    def fitted(self, row: Row, width: int) -> list[str] | None:
        """Exactly ``width`` cells, if the row can be read so."""
        text = row.lines[0].text
        if len(row.cells) >= width:
            return row.cells if len(row.cells) == width else None
        if text.count("\t") >= width - 1:
            cells = _unquoted(_trimmed(text.split("\t")))
            return cells + [""] * (width - len(cells)) if len(cells) <= width else None
        return ["", *row.cells] if text.startswith(" ") and len(row.cells) == width - 1 else None

    def extended(self, row: Row, width: int, added: Sequence[str]) -> str:
        text = row.lines[0].text.rstrip(" \t")
        if width > 1 and "\t" not in text and (len(row.cells) == width or "\t" not in row.lines[0].text):
            return " ".join([text, *added])
        missing = width - 1 - text.count("\t") if len(row.cells) < width else 0
        return "\t".join([text, *[""] * missing, *added])


class Delimited:
    """CSV, with any delimiter."""

    def __init__(self, delimiter: str) -> None:
        self._delimiter = delimiter
        self.name = f"CSV with {delimiter!r}"

    def _reader(self, texts: Iterable[str]) -> Iterator[list[str]]:
        return csv.reader(texts, delimiter=self._delimiter, skipinitialspace=True)

    def rows(self, lines: Iterable[Line]) -> Iterator[Row]:
        taken: list[Line] = []

        def texts() -> Iterator[str]:
            for line in lines:
                taken.append(line)
                yield line.text + "\n"

        try:
            for cells in self._reader(texts()):
                if len(taken) > 1 and any("\n" in cell and self._is_rows(cell, len(cells)) for cell in cells):
                    raise csv.Error("it takes in the next row")
                yield Row(taken.copy(), _trimmed(cells))
                taken.clear()
        except csv.Error as error:
            raise taken[0].error(f'a cell does not end ({error}); in CSV a quotation mark is written """"') from None

    def _is_rows(self, cell: str, width: int) -> bool:
        return cell.count(self._delimiter) >= max(1, width - 1)

    def headings(self, row: Row) -> list[str]:
        return row.cells

    def fitted(self, row: Row, width: int) -> list[str] | None:
        return row.cells + [""] * (width - len(row.cells)) if len(row.cells) <= width else None

    def extended(self, row: Row, width: int, added: Sequence[str]) -> str:
        """The row's last line, with more cells after the first ``width``."""
        missing = width - len(next(self._reader(line.text + "\n" for line in row.lines)))
        text, output = row.lines[-1].text, io.StringIO()
        for _ in range(-missing):
            text = text.rpartition(self._delimiter)[0]
        csv.writer(output, delimiter=self._delimiter, lineterminator="").writerow(
            [""] * (1 + max(0, missing)) + [*added]
        )
        return text + output.getvalue()
