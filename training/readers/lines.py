"""Bytes to numbered lines: the only place that knows about encodings and line ends."""

import codecs
import io
import re
import sys
from collections.abc import Iterator
from contextlib import ExitStack
from typing import NamedTuple, cast

from ..errors import InputError

STANDARD_INPUT = "-"

# UTF-32 first: its little-endian mark starts with that of UTF-16.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32-le",
    codecs.BOM_UTF32_BE: "utf-32-be",
    codecs.BOM_UTF8: "utf-8",
    codecs.BOM_UTF16_LE: "utf-16-le",
    codecs.BOM_UTF16_BE: "utf-16-be",
}
_COMPRESSED = (b"\x1f\x8b", b"PK\x03\x04", b"\xfd7zXZ", b"\x28\xb5\x2f\xfd")
_LEADING_MARKS = re.compile("^\ufeff+(?![ \t])")

# The decoder works on whole buffers, so raising would lose the line number. No valid text holds a lone surrogate.
_UNDECODABLE = "\udcff"
codecs.register_error("patterncrf.mark", lambda error: (_UNDECODABLE, cast(UnicodeDecodeError, error).end))


class Line(NamedTuple):
    """A line without its line end."""

    source: str
    number: int
    text: str

    @property
    def is_blank(self) -> bool:
        return not self.text.strip()

    def error(self, cause: str) -> InputError:
        return InputError(f"{self.source}:{self.number}: {cause}")


def source_name(path: str) -> str:
    return "<stdin>" if path == STANDARD_INPUT else path


def _encoding(head: bytes, declared: str | None) -> str:
    for mark, name in _MARKS.items():
        if head.startswith(mark):
            return name
    if declared:
        try:
            "".encode(declared)
        except LookupError:
            raise InputError(f"unknown encoding {declared!r}; try utf-8, utf-16-le or cp1252") from None
        return declared
    # Without a mark, UTF-16 shows in the zero byte of every space, tab and line end.
    even, odd = head[0::2].count(0), head[1::2].count(0)
    if abs(even - odd) > len(head) // 16:
        return "utf-16-le" if odd > even else "utf-16-be"
    return "utf-8"


def read_lines(path: str, encoding: str | None = None) -> Iterator[Line]:
    """The lines of a file, or of standard input for ``-``, as they arrive. A byte-order mark beats ``encoding``."""
    source = source_name(path)
    with ExitStack() as stack:
        try:
            target = sys.stdin.fileno() if path == STANDARD_INPUT else path
            stream = stack.enter_context(open(target, "rb", closefd=path != STANDARD_INPUT))
        except OSError as error:
            raise InputError(f"{source}: {error.strerror or 'cannot be read'}") from None
        head = stream.peek(4)[:1024]
        if head.startswith(_COMPRESSED):
            raise InputError(f"{source}:1: this is a compressed file or a spreadsheet; unpack it or save it as text")
        encoding = _encoding(head, encoding)
        for number, text in enumerate(io.TextIOWrapper(stream, encoding, errors="patterncrf.mark"), 1):
            text = text.removesuffix("\n")
            # Files joined with cat keep their marks, and DOS tools close a file with Ctrl-Z.
            text = text.lstrip("\ufeff") if number == 1 else _LEADING_MARKS.sub("", text)
            line = Line(source, number, text.rstrip("\x1a"))
            if _UNDECODABLE in text or "\0" in text:
                raise line.error(f"not {encoding} text; name the file's encoding, for example --encoding cp1252")
            yield line
