"""The objects of a JSON file, one at a time: an object on each line, or one array of them.

A pair of a text and an object, as in spaCy's training examples, counts as an object with the key ``text``.
"""

import itertools
import json
import re
from collections import Counter
from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

from .lines import MAX_JSON_LINE, Line

_SPACE = re.compile(r"\s*")
_ARRAY = re.compile(r'\s*\[(?!\s*")')  # a line that opens with [" is a pair


class Record(NamedTuple):
    """One JSON object of a file, with ``fields`` as its content, or ``None`` for a blank line.

    In an array, ``before`` and ``after`` are the brackets and commas around the object.
    """

    line: Line
    fields: dict[str, Any] | None
    before: str = ""
    after: str = ""
    is_pair: bool = False

    def written(self, changes: dict[str, Any]) -> list[str]:
        if self.fields is None or not (changes or self.after):
            return [self.line.text]
        fields = self.fields | changes
        value = [fields.pop("text"), fields] if self.is_pair else fields
        return [self.before + json.dumps(value, ensure_ascii=False) + self.after]


def _unique(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    fields = dict(pairs)
    if len(fields) < len(pairs):
        key, count = Counter(key for key, _ in pairs).most_common(1)[0]
        raise ValueError(f"the key {key!r} appears {count} times")
    return fields


_DECODER = json.JSONDecoder(object_pairs_hook=_unique)


def _record(line: Line, value: Any, before: str = "", after: str = "") -> Record:
    match value:
        case dict():
            return Record(line, value, before, after)
        case [str(text), dict(fields)]:
            return Record(line, fields | {"text": text}, before, after, is_pair=True)
    found = type(value).__name__
    raise line.error(f"expected a JSON object for each sentence, or a pair of a text and an object; found a {found}")


def _one_a_line(lines: Iterable[Line]) -> Iterator[Record]:
    for line in lines:
        try:
            value = None if line.is_blank else _DECODER.decode(line.text)
        except json.JSONDecodeError as error:
            cause = f"{error.msg} (column {error.colno})" if error.pos else "remove this line if it is a title"
            raise line.error(f"expected one JSON object a line, or one array of objects: {cause}") from None
        except (ValueError, RecursionError) as error:
            raise line.error(str(error)) from None
        yield Record(line, None) if line.is_blank else _record(line, value)


class _Array:
    """Parses a JSON array object by object, and holds the text of only about one object at a time."""

    def __init__(self, first: Line, rest: Iterator[Line]) -> None:
        self._line, self._rest = first._replace(text=first.text[:60]), rest
        self._text, self._position = first.text, 0

    def _read_on(self) -> bool:
        """Double what is held, so that an object of many lines is parsed only a few times."""
        parts, wanted = [self._text[self._position :]], len(self._text) - self._position
        if wanted > MAX_JSON_LINE:
            raise self._line.error(f"this object is too long: the limit is {MAX_JSON_LINE:,} characters")
        for line in self._rest:
            parts.append(line.text)
            wanted -= len(line.text) + 1
            if wanted < 0:
                break
        self._text, self._position = "\n".join(parts), 0
        return len(parts) > 1

    def _move(self, position: int) -> None:
        self._line = self._line._replace(number=self._line.number + self._text.count("\n", self._position, position))
        self._position = position

    def _next_character(self) -> str:
        while True:
            self._move(_SPACE.match(self._text, self._position).end())  # type: ignore[union-attr]
            if self._position < len(self._text) or not self._read_on():
                return self._text[self._position : self._position + 1]

    def _take(self, *expected: str) -> str:
        if (found := self._next_character()) not in expected:
            wanted = " or ".join(repr(one) if one else "the end" for one in expected)
            raise self._line.error(f"expected one JSON array of objects: {wanted} is missing here")
        self._move(self._position + len(found))
        return found

    def _value(self) -> Any:
        while True:
            try:
                value, end = _DECODER.raw_decode(self._text, self._position)
            except json.JSONDecodeError as error:
                if error.pos == len(self._text) and self._read_on():
                    continue
                self._move(min(error.pos, len(self._text)))
                raise self._line.error(f"expected one JSON array of objects: {error.msg}") from None
            except (ValueError, RecursionError) as error:
                raise self._line.error(str(error)) from None
            self._move(end)
            return value

    def __iter__(self) -> Iterator[Record]:
        before, after = self._take("["), ""
        if self._next_character() == "]":
            after = self._take("]")
            yield Record(self._line._replace(text="[]"), None)
        while after != "]":
            self._next_character()
            line, value = self._line, self._value()
            after = self._take(",", "]")
            yield _record(line, value, before, after)
            before = ""
        self._take("")


def read_records(lines: Iterable[Line]) -> Iterator[Record]:
    rest = iter(lines)
    for line in rest:
        if line.is_blank:
            yield Record(line, None)
        elif _ARRAY.match(line.text):
            yield from _Array(line, rest)
        else:
            yield from _one_a_line(itertools.chain([line], rest))
