"""Input files. ``lines`` decodes, ``detect`` picks the format, and each format reads and writes blocks of lines."""

import itertools
from collections.abc import Collection, Iterator, Mapping
from typing import NamedTuple

from ..errors import InputError
from ..options import FileOptions
from .base import Block, Format
from .columns import Columns
from .conllu import ConllU
from .detect import detect_format
from .jsonl import JsonLines
from .lines import read_lines, source_name
from .text import PlainText


class OpenFile(NamedTuple):
    """``options`` are the ones in force, with the format filled in."""

    options: FileOptions
    format: Format
    blocks: Iterator[Block]


def open_file(
    path: str,
    options: FileOptions,
    *,
    labels: Collection[str] | None = None,
    trained_on: Mapping[str, str | int | None] | None = None,
) -> OpenFile:
    """Start reading a file: a labelled one, or, given a model's ``labels``, one to be tagged.

    ``trained_on`` is the layout of the training file, whose columns are the default for files of the same format.
    """
    lines = read_lines(path, options.encoding)
    name: str = options.format
    if name == "auto":
        ahead, lines = itertools.tee(lines)
        name = detect_format(path, ahead, labels)
    options = options.resolved(name, trained_on or {})
    reader: Format
    if name == "conll":
        reader = Columns(options.column, options.token_column)
    elif name == "conllu":
        reader = ConllU(options.column)
    else:
        reader = JsonLines(options.column) if name == "jsonl" else PlainText()
    return OpenFile(options, reader, reader.read(lines, labels is None))


def read_labelled(
    path: str, options: FileOptions, trained_on: Mapping[str, str | int | None] | None = None
) -> tuple[list[Block], FileOptions]:
    """Every sentence of a labelled file, and the options in force."""
    file = open_file(path, options, trained_on=trained_on)
    sentences = [block for block in file.blocks if block.tokens]
    if not sentences:
        raise InputError(f"{source_name(path)}: holds no sentence")
    return sentences, file.options
