"""What every input format shares."""

import unicodedata
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from typing import Protocol

from ..prediction import Prediction
from .lines import Line


@dataclass
class Block:
    """Consecutive input lines that hold one sentence, or none. A file's blocks cover all its lines."""

    lines: list[Line]
    tokens: list[str] = field(default_factory=list)
    tags: list[str] = field(default_factory=list)
    token_lines: list[Line] = field(default_factory=list)

    def add(self, line: Line, token: str, tag: str | None) -> None:
        self.token_lines.append(line)
        self.tokens.append(unicodedata.normalize("NFC", token))
        if tag is not None:
            self.tags.append(unicodedata.normalize("NFC", tag.strip()))

    def replacing_token_lines(self, texts: Iterable[str]) -> list[str]:
        replacements = dict(zip(self.token_lines, texts, strict=True))
        return [replacements.get(line, line.text) for line in self.lines]


class Format(Protocol):
    """Reads one file and writes it back with predictions."""

    def read(self, lines: Iterable[Line], labelled: bool) -> Iterator[Block]: ...

    def write(self, block: Block, prediction: Prediction) -> list[str]: ...


def paragraphs(lines: Iterable[Line]) -> Iterator[list[Line]]:
    """Groups that end with a blank line, each given as soon as that line arrives."""
    group: list[Line] = []
    for line in lines:
        group.append(line)
        if line.is_blank:
            yield group
            group = []
    if group:
        yield group
