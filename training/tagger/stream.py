"""Tagging a file as it is read."""

from collections.abc import Iterable, Iterator

from ..options import FileOptions
from ..readers import open_file
from ..readers.base import Block, Request
from ..readers.lines import is_on_disk
from .tagger import BATCH_TOKENS, Tagger


def _groups(blocks: Iterable[Block], size: int) -> Iterator[list[Block]]:
    group, held = [], 0
    for block in blocks:
        group.append(block)
        held += max(len(block.lines), len(block.tokens))
        if held >= size:
            yield group
            group, held = [], 0
    yield group


def tag_file(tagger: Tagger, path: str, options: FileOptions, confidence: bool) -> Iterator[str]:
    """Pieces of output: the file in its own layout, with the predictions."""
    file = open_file(Request(path, options, False, tagger.labels, tagger._trained_on)).format
    for group in _groups(file.read(), 8 * BATCH_TOKENS if is_on_disk(path) else 1):
        predictions = tagger._tag_blocks(group, confidence)
        written = (file.write(block, prediction) for block, prediction in zip(group, predictions, strict=True))
        yield "".join(line + "\n" for lines in written for line in lines)
