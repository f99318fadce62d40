"""Tagging a file as it is read."""

import os
import stat
import sys
from collections.abc import Iterable, Iterator

from ..options import FileOptions
from ..readers import open_file
from ..readers.base import Block
from ..readers.lines import STANDARD_INPUT
from .tagger import BATCH_TOKENS, Tagger


def _groups(blocks: Iterable[Block], size: int) -> Iterator[list[Block]]:
    group, held = [], 0
    for block in blocks:
        group.append(block)
        held += max(1, len(block.tokens))
        if held >= size:
            yield group
            group, held = [], 0
    yield group


def tag_file(tagger: Tagger, path: str, options: FileOptions, confidence: bool) -> Iterator[str]:
    """Pieces of output, with one line for every input line."""
    file = open_file(path, options, labels=tagger.labels, trained_on=tagger._trained_on)
    # Whoever writes to a pipe may be waiting for the answer, so only a file on disk is read ahead.
    on_disk = stat.S_ISREG(os.fstat(sys.stdin.fileno()).st_mode) if path == STANDARD_INPUT else os.path.isfile(path)
    for group in _groups(file.blocks, 8 * BATCH_TOKENS if on_disk else 1):
        predictions = tagger.tag((block.tokens for block in group), confidence=confidence)
        lines = []
        for block, prediction in zip(group, predictions, strict=True):
            lines += file.format.write(block, prediction) if block.tokens else [line.text for line in block.lines]
        yield "".join(line + "\n" for line in lines)
