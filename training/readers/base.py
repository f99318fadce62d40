"""What every input format shares."""

import itertools
import re
import unicodedata
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple, Protocol

from ..options import FileOptions
from ..prediction import Prediction
from .lines import Item, Line, is_on_disk

MAX_SENTENCE = 200_000
DOCUMENT_START = "-DOCSTART-"
METADATA = re.compile(
    r"# *(newdoc|newpar|(begin|end) document.*|#+[A-Z]+:[0-9]+|[^\s=]+(?: id)? =( .*)?|id \S+(\s+\w+=\S+)*)\s*$"
)
MARKUP = re.compile(r"</?[A-Za-z][^<>]*>")

_SAMPLE, _LABELLED_SAMPLE = 2000, MAX_SENTENCE // 2
_TOO_LONG = (
    f"this sentence is too long: the limit is {MAX_SENTENCE:,} tokens; are the breaks between sentences missing?"
)


@dataclass(frozen=True)
class Request:
    """A file to read, and what is known beforehand.

    Attributes:
        labelled: Whether its labels are wanted. If not, it is to be tagged.
        known: The labels of the model, if there is one yet.
        trained_on: What that model remembers of its training file.
    """

    path: str
    options: FileOptions
    labelled: bool = True
    known: Collection[str] = ()
    trained_on: Mapping[str, Any] = field(default_factory=dict)

    @property
    def remembered(self) -> FileOptions:
        """Options that name the training file's columns, if that file had the same format as this one."""
        return FileOptions().resolved(self.options.format, self.trained_on)

    @property
    def has_format_1_model(self) -> bool:
        """Whether the model comes from a folder of format 1.

        Such a model remembers only the columns that the user named. Otherwise it read the first column and the last.
        """
        return bool(self.trained_on) and "width" not in self.trained_on

    def sample(self, items: Iterable[Item], completes_sentence: Callable[[Item], bool]) -> list[Item]:
        """The first items of the file, from which its layout is judged.

        The sample is large for a labelled file and smaller for a file to tag. From a pipe to tag, it is one sentence.
        """
        if self.labelled:
            return list(itertools.islice(items, _LABELLED_SAMPLE))
        taken, on_disk = [], is_on_disk(self.path)
        for item in items:
            taken.append(item)
            if len(taken) == _SAMPLE or (not on_disk and completes_sentence(item)):
                break
        return taken


class Layout(NamedTuple):
    """The columns that a reader chose, and a ``description`` of them for the user.

    A column is written as its option would give it, and is ``None`` if it is not worth remembering.
    """

    description: str
    token_column: int | str | None = None
    column: str | None = None
    details: Mapping[str, Any] = {}  # for a model to remember


@dataclass
class Block:
    """Consecutive input lines that hold one sentence, or none. A file's blocks cover all its lines.

    The tag of an unlabelled token is ``None``. ``parsed`` is whatever the format needs to write the block back.
    """

    lines: list[Line]
    tokens: list[str] = field(default_factory=list)
    tags: list[str | None] = field(default_factory=list)
    token_lines: list[Line] = field(default_factory=list)
    parsed: Any = None

    def add(self, line: Line, token: str, tag: str | None = None) -> None:
        if len(self.tokens) == MAX_SENTENCE:
            raise self.token_lines[0].error(_TOO_LONG)
        self.token_lines.append(line)
        self.tokens.append(unicodedata.normalize("NFC", token) or " ")
        self.tags.append(None if tag is None else unicodedata.normalize("NFC", tag.strip()))

    def replacing(self, texts: Mapping[Line, str]) -> list[str]:
        return [texts.get(line, line.text) for line in self.lines]


class Format(Protocol):
    """Reads one file and writes it back with predictions."""

    layout: Layout

    def read(self) -> Iterator[Block]: ...

    def write(self, block: Block, prediction: Prediction) -> list[str]: ...


def paragraphs(items: Iterable[Any]) -> Iterator[list[Any]]:
    """Lines or rows in groups that end with a blank one, each given as soon as that arrives."""
    group = []
    for item in items:
        group.append(item)
        if item.is_blank:
            yield group
            group = []
        elif len(group) > 2 * MAX_SENTENCE:
            raise group[0].error(_TOO_LONG)
    if group:
        yield group
