"""CoNLL columns: one token a line, a blank line after each sentence."""

import re
from collections.abc import Iterable, Iterator

from ..errors import InputError
from ..prediction import Prediction
from .base import Block, paragraphs
from .lines import Line

DOCUMENT_START = "-DOCSTART-"
METADATA = re.compile(r"# *(newdoc|newpar|[\w.-]+(?: id)? = .*) *$")
_TOKEN_HEADINGS = {"token", "tokens", "word", "words", "form"}
_LABEL_HEADINGS = {"label", "labels", "tag", "tags", "ner", "ner_tag", "ner_tags", "upos", "xpos", "slot"}
_QUOTED = re.compile(r'"((?:[^"]|"")+)"')


def split_columns(line: Line) -> list[str]:
    """Tabs separate if the line has one, else spaces. Other white space, such as U+00A0, belongs to the token."""
    text = line.text.strip(" \t")
    return re.split(r" *\t[ \t]*" if "\t" in text else " +", text)


def _index(option: str, value: str | int) -> int:
    if not re.fullmatch(r"-?[1-9][0-9]*", str(value)):
        raise InputError(f"{option} {value}: CoNLL columns are numbered from 1, or from -1 for the last")
    return int(value) - (int(value) > 0)


class Columns:
    """By default the token is the first column and the label the last. Every token line has as many columns."""

    def __init__(self, column: str | None, token_column: int | None) -> None:
        self._label = -1 if column is None else _index("--column", column)
        self._token = 0 if token_column is None else _index("--token-column", token_column)
        self._label_is_settled, self._token_is_settled = column is not None, token_column is not None
        self._first: Line | None = None
        self._width = self._rows = 0
        self._tabs = self._all_quoted = False

    def read(self, lines: Iterable[Line], labelled: bool) -> Iterator[Block]:
        for group in paragraphs(lines):
            if self._first is None:
                self._tabs = any("\t" in line.text.strip() for line in group)
            block = Block([])
            for line in group:
                block.lines.append(line)
                if line.is_blank or (not block.tokens and self._is_comment(line, group)):
                    continue
                if split_columns(line)[0] == DOCUMENT_START:
                    yield block
                    block = Block([])
                else:
                    self._add(block, line, labelled)
            self._check_token_column(block)
            yield block

    def _is_comment(self, line: Line, group: list[Line]) -> bool:
        """``#`` is a token too, so a comment must be something that a token line cannot be."""
        if not line.text.startswith("#") or "\t" in line.text.strip():
            return False
        if METADATA.match(line.text):
            return True
        if not self._tabs or not line.text.startswith("# "):
            return False
        width = self._width or next(len(split_columns(other)) for other in group if "\t" in other.text.strip())
        if len(split_columns(line)) == width:
            raise line.error("this is either a comment or the token '#'; remove the comment, or separate with tabs")
        return True

    def _add(self, block: Block, line: Line, labelled: bool) -> None:
        fields = split_columns(line)
        if self._first is None:
            self._first, self._width = line, len(fields)
            self._all_quoted = len(fields) > 1 and all(_QUOTED.fullmatch(field) for field in fields)
        fields = [self._unquoted(field) for field in fields]
        if line is self._first:
            is_header = self._follow_header([field.lower() for field in fields])
            self._check_columns(line, labelled)
            if is_header:
                return
        if len(fields) != self._width:
            raise line.error(
                f"found {len(fields)} column(s) in {line.text[:60]!r}, but line {self._first.number} has {self._width}"
            )
        self._rows += 1
        if self._rows == 2 and "\t" in line.text.strip() and "\t" not in self._first.text.strip():
            raise self._first.error("this line has no tab, unlike the next; remove it if it is a title, or use tabs")
        block.add(line, fields[self._token], fields[self._label] if labelled else None)

    def _unquoted(self, field: str) -> str:
        """Undo a spreadsheet's quoting, which it applies to every field or to those that hold a quotation mark."""
        quoted = _QUOTED.fullmatch(field)
        return quoted[1].replace('""', '"') if quoted and (self._all_quoted or '""' in quoted[1]) else field

    def _follow_header(self, names: list[str]) -> bool:
        """Whether the first row names the columns. If so, its names choose those that the options left open."""
        tokens = [i for i, name in enumerate(names) if name in _TOKEN_HEADINGS]
        labels = [i for i, name in enumerate(names) if name in _LABEL_HEADINGS]
        if not (tokens and labels):
            return False
        self._token = self._token if self._token_is_settled else tokens[0]
        self._label = self._label if self._label_is_settled else labels[-1]
        self._token_is_settled = True
        return True

    def _check_columns(self, line: Line, labelled: bool) -> None:
        if labelled and self._width == 1:
            raise line.error(f"expected a token and a label, separated by a tab or spaces, found {line.text[:60]!r}")
        for index in (self._token, self._label) if labelled else (self._token,):
            if not -self._width <= index < self._width:
                raise line.error(f"there is no column {index + (index >= 0)}: this line has {self._width}")
        if labelled and self._token % self._width == self._label % self._width:
            raise line.error("the token and the label are the same column; set --column and --token-column")

    def _check_token_column(self, block: Block) -> None:
        """Look once for the two usual signs that column 1 does not hold the tokens."""
        tokens = block.tokens
        if self._token_is_settled or self._width < 2 or len(tokens) < 3:
            return
        self._token_is_settled = True
        if self._width > 2 and any(tokens == [str(first + i) for i in range(len(tokens))] for first in (0, 1)):
            raise block.token_lines[0].error("column 1 seems to number the tokens; name theirs with --token-column")
        if all(re.fullmatch(r"O|[BIESLUM]-.+", token) for token in tokens):
            raise block.token_lines[0].error("column 1 seems to hold labels; set --token-column and --column")

    def write(self, block: Block, prediction: Prediction) -> list[str]:
        texts = []
        for position, line in enumerate(block.token_lines):
            text = line.text.rstrip(" \t")
            added = [prediction.tags[position]]
            if prediction.confidences is not None:
                added.append(f"{prediction.confidences[position]:.4f}")
            texts.append((" " if self._width > 1 and "\t" not in text else "\t").join([text, *added]))
        return block.replacing_token_lines(texts)
