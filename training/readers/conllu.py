"""CoNLL-U, the ten-column format of Universal Dependencies."""

import re
from collections.abc import Iterable, Iterator

from ..errors import InputError
from ..prediction import Prediction
from .base import Block, paragraphs
from .lines import Line

_COLUMNS = ("id", "form", "lemma", "upos", "xpos", "feats", "head", "deprel", "deps", "misc")
_MAY_BE_UNDERSCORE = ("lemma", "feats", "deps", "misc")
_MULTIWORD_OR_EMPTY_NODE = re.compile(r"[0-9]+[-.][0-9]+")


def _fields(line: Line) -> list[str]:
    return [field.strip(" ") for field in line.text.strip(" \t").split("\t")]


def looks_like_conllu(line: Line) -> bool:
    """Whether this could be a first word line, even with its tabs turned into spaces."""
    fields = _fields(line) if "\t" in line.text else line.text.split()
    return len(fields) == len(_COLUMNS) and bool(re.fullmatch(r"1|1-[0-9]+|0\.1", fields[0]))


class ConllU:
    """Syntactic words are the tokens. Comments, multiword tokens and empty nodes pass through."""

    def __init__(self, column: str | None) -> None:
        names = {name: i for i, known in enumerate(_COLUMNS) if i >= 2 for name in (known, str(i + 1))}
        index = names.get((column or "upos").lower())
        if index is None:
            raise InputError(f"--column {column}: a CoNLL-U column is one of {', '.join(_COLUMNS[2:])}, or 3 to 10")
        self._index = index

    def read(self, lines: Iterable[Line], labelled: bool) -> Iterator[Block]:
        for group in paragraphs(lines):
            block = Block(group)
            for line in group:
                if not line.is_blank and not line.text.lstrip().startswith("#"):
                    self._add(block, line, labelled)
            yield block

    def _add(self, block: Block, line: Line, labelled: bool) -> None:
        fields = _fields(line)
        if len(fields) != len(_COLUMNS):
            raise line.error(f"CoNLL-U has 10 tab-separated columns, this line has {len(fields)}")
        if _MULTIWORD_OR_EMPTY_NODE.fullmatch(fields[0]):
            return
        expected = len(block.tokens) + 1
        if fields[0] != str(expected):
            hint = "; is the blank line before this sentence missing?" if fields[0] == "1" else ""
            raise line.error(f"expected word ID {expected}, found {fields[0]!r}{hint}")
        if not fields[1]:
            raise line.error("the FORM column is empty")
        name, tag = _COLUMNS[self._index], fields[self._index]
        if labelled and (not tag.strip() or (tag == "_" and name not in _MAY_BE_UNDERSCORE)):
            raise line.error(f"{fields[1]!r} has no {name.upper()} label; fill it in, or choose another --column")
        block.add(line, fields[1], tag if labelled else None)

    def write(self, block: Block, prediction: Prediction) -> list[str]:
        rows = [_fields(line) for line in block.token_lines]
        for position, row in enumerate(rows):
            row[self._index] = prediction.tags[position]
            # A confidence left by an earlier run would describe another label.
            misc = [item for item in row[-1].split("|") if item != "_" and not item.startswith("Confidence=")]
            if prediction.confidences is not None:
                misc.append(f"Confidence={prediction.confidences[position]:.4f}")
            row[-1] = "|".join(misc) or "_"
        return block.replacing_token_lines("\t".join(row) for row in rows)
