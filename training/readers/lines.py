"""Decoding a file into numbered lines, and looking ahead at lines without consuming them."""

import codecs
import io
import itertools
import os
import re
import stat
import sys
from collections import deque
from collections.abc import Iterable, Iterator
from contextlib import ExitStack
from typing import Generic, NamedTuple, TypeVar, cast

from ..errors import InputError
from .encodings import advice, encoding_of, why_not_text

STANDARD_INPUT = "-"
MAX_LINE, MAX_JSON_LINE = 1_000_000, 50_000_000

_LEADING_MARKS = re.compile("^\ufeff+(?![ \t])")
_JSON_START = re.compile(r"[\ufeff\s]*[\[{]")

# The decoder works on whole buffers, so raising would lose the line number. No valid text holds a lone surrogate.
_UNDECODABLE = re.compile("[\udc00-\udcff]")


def _escape(error: UnicodeError) -> tuple[str, int]:
    error = cast(UnicodeDecodeError, error)
    return "".join(chr(0xDC00 + byte) for byte in error.object[error.start : error.end]), error.end


codecs.register_error("patterncrf.escape", _escape)

Item = TypeVar("Item")


class Lookahead(Generic[Item]):
    """An iterator whose next items can be seen without taking them. It holds only those that were seen."""

    def __init__(self, items: Iterable[Item]) -> None:
        self._items, self._seen = iter(items), deque[Item]()

    def ahead(self) -> Iterator[Item]:
        yield from tuple(self._seen)
        for item in self._items:
            self._seen.append(item)
            yield item

    def __iter__(self) -> Iterator[Item]:
        while self._seen:
            yield self._seen.popleft()
        for item in self._items:
            yield item
            while self._seen:  # what was looked at meanwhile
                yield self._seen.popleft()


class Line(NamedTuple):
    """A line without its line end."""

    source: str
    number: int
    text: str

    @property
    def is_blank(self) -> bool:
        return not self.text.strip()

    @property
    def place(self) -> str:
        return f"{self.source}:{self.number}"

    def error(self, cause: str) -> InputError:
        return InputError(f"{self.place}: {cause}")


def source_name(path: str) -> str:
    return "<stdin>" if path == STANDARD_INPUT else path


def is_on_disk(path: str) -> bool:
    """Whether the path is a file on disk, which can be read far ahead. The writer of a pipe may await an answer."""
    return stat.S_ISREG(os.fstat(sys.stdin.fileno()).st_mode) if path == STANDARD_INPUT else os.path.isfile(path)


def _undecodable(line: Line, encoding: str, path: str, head: bytes) -> InputError:
    if codecs.lookup(encoding).name.startswith(("utf-16", "utf-32")):
        return line.error(f"not {encoding} text: the file is damaged or cut short here")
    if os.path.isfile(path) and path != STANDARD_INPUT:
        with open(path, "rb") as file:
            way_out = advice(iter(lambda: file.readline(MAX_LINE), b""))
    else:
        way_out = advice([line.text.encode(encoding, "surrogateescape") + b"\n", *head.splitlines(True)[:-1]])
    return line.error(f"not {encoding} text; {way_out}")


def read_lines(path: str, encoding: str | None = None) -> Iterator[Line]:
    """The lines of a file, or of standard input for ``-``, as they arrive."""
    source = source_name(path)
    with ExitStack() as stack:
        try:
            target = sys.stdin.fileno() if path == STANDARD_INPUT else path
            stream = stack.enter_context(open(target, "rb", closefd=path != STANDARD_INPUT))
        except OSError as error:
            raise InputError(f"{source}: {error.strerror or 'cannot be read'}") from None
        head = stream.peek(4)[:4096]
        encoding = encoding_of(head, encoding)
        if cause := why_not_text(head, encoding):
            raise InputError(f"{source}:1: {cause}")
        decoded = io.TextIOWrapper(stream, encoding, errors="patterncrf.escape")
        for number in itertools.count(1):
            text, limit = decoded.readline(MAX_LINE + 1), MAX_LINE
            if not text:
                return
            if len(text) > limit and not text.endswith("\n") and _JSON_START.match(text):
                text, limit = text + decoded.readline(MAX_JSON_LINE - MAX_LINE), MAX_JSON_LINE
            text = text.removesuffix("\n")
            # Files joined with cat keep their marks, and DOS tools close a file with Ctrl-Z.
            unmarked = text.lstrip("\ufeff") if number == 1 else _LEADING_MARKS.sub("", text)
            line = Line(source, number, unmarked.rstrip("\x1a"))
            if "\0" in text:
                raise line.error("holds a NUL byte: the file is damaged, is not text, or needs its --encoding named")
            if len(text) > limit:
                raise line.error(f"this line is too long: the limit is {limit:,} characters")
            if _UNDECODABLE.search(text):
                raise _undecodable(line, encoding, path, head)
            yield line
