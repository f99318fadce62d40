"""Reading input files, and writing them back with predictions.

``lines`` decodes a file, ``detect`` picks its format and ``columns`` picks its columns. Each format then reads and
writes blocks of lines. The readers keep labels as they are written; ``patterncrf_training.labels`` interprets them.
"""

from collections.abc import Collection, Mapping
from dataclasses import replace
from typing import Any, NamedTuple

from ..errors import InputError
from ..options import FileOptions
from .base import Block, Format, Request
from .conllu import ConllU
from .detect import detect_format, table_syntax
from .foreign import check_path
from .jsonl import JsonLines, has_token_list
from .lines import Lookahead, read_lines, source_name
from .offsets import Offsets, text_of
from .records import read_records
from .rows import Delimited
from .table import Table
from .text import PlainText, how_cut


class OpenFile(NamedTuple):
    """A file that is ready to read: the options in force, with the format filled in, and that format's reader."""

    options: FileOptions
    format: Format


class Corpus(NamedTuple):
    """The sentences of a labelled file, and its ``layout`` for a model to remember.

    ``layout["description"]`` says in words how the file was read.
    """

    sentences: list[Block]
    layout: dict[str, Any]


def open_file(request: Request) -> OpenFile:
    """Choose a file's format and columns, reading only as much of the file as that takes."""
    check_path(request)
    lines = Lookahead(read_lines(request.path, request.options.encoding))
    name = detect_format(lines, request) if request.options.format == "auto" else request.options.format

    def named(format: Any) -> Request:
        return replace(request, options=replace(request.options, format=format))

    reader: Format
    if name in ("table", "conll", "csv"):
        syntax = table_syntax(lines, request)
        request = named("csv" if isinstance(syntax, Delimited) else "conll")
        reader = Table(lines, request, syntax)
    elif name in ("jsonl", "offsets"):
        records = Lookahead(read_records(lines))
        sample = request.sample((record for record in records.ahead() if record.fields is not None), lambda _: True)
        first, key = (sample and sample[0].fields) or {}, request.options.token_column
        has_offsets = name == "offsets" or (text_of(first, key) and (key or not has_token_list(first)))
        request = named("offsets" if has_offsets else "jsonl")
        reader = (Offsets if has_offsets else JsonLines)(records, sample, request)
    else:
        request = named(name)
        reader = (ConllU if name == "conllu" else PlainText)(lines, request)
    if name == "text" and request.options.token_column is not None:
        raise InputError(
            "--token-column is for files with columns, but this is plain text; leave it out, or add --format conll"
        )
    return OpenFile(request.options, reader)


def read_labelled(
    path: str, options: FileOptions, trained_on: Mapping[str, Any] | None = None, known: Collection[str] = ()
) -> Corpus:
    """Every sentence of a labelled file, with its labels as they are written."""
    options, reader = open_file(Request(path, options, True, known, trained_on or {}))
    sentences = [block for block in reader.read() if block.tokens]
    if not sentences:
        raise InputError(f"{source_name(path)}: holds no sentence")
    if len(sentences) > 1 and all(set(sentence.tokens) <= {"_", " "} for sentence in sentences):
        raise InputError(f"{source_name(path)}: the tokens are empty or withheld ({reader.layout.description})")
    for sentence in sentences:
        sentence.parsed = None
    chosen = reader.layout
    layout = replace(options, column=chosen.column, token_column=chosen.token_column).layout()
    layout |= {"width": 0, "cut": how_cut(token for sentence in sentences for token in sentence.tokens)}
    return Corpus(sentences, {**layout, **chosen.details, "description": chosen.description})
