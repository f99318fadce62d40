"""Plain text: one sentence a line, tokens separated by white space."""

from collections.abc import Iterable, Iterator

from ..prediction import Prediction
from .base import Block
from .lines import Line


class PlainText:
    """Written back as ``token/LABEL`` or ``token/LABEL/confidence``, line for line."""

    def read(self, lines: Iterable[Line], labelled: bool) -> Iterator[Block]:
        for line in lines:
            if labelled:
                raise line.error("plain text has no labels; use CoNLL columns, CoNLL-U or JSON Lines")
            block = Block([line])
            for token in line.text.split():
                block.add(line, token, None)
            yield block

    def write(self, block: Block, prediction: Prediction) -> list[str]:
        columns = [block.lines[0].text.split(), prediction.tags]
        if prediction.confidences is not None:
            columns.append([f"{confidence:.4f}" for confidence in prediction.confidences])
        return [" ".join("/".join(parts) for parts in zip(*columns, strict=True))]
