"""CoNLL-U, the ten-column format of Universal Dependencies, and CoNLL-U Plus, which names its own columns."""

import re
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence

from ..errors import InputError
from ..prediction import Prediction
from .base import Block, Layout, Request, paragraphs
from .columns import Column, find, label_column, token_column
from .lines import Line, Lookahead

GLOBAL_COLUMNS = re.compile(r"\s*#\s*global\.columns\s*=(.*)", re.IGNORECASE)

_STANDARD = ("ID", "FORM", "LEMMA", "UPOS", "XPOS", "FEATS", "HEAD", "DEPREL", "DEPS", "MISC")
_UNDERSCORE_IS_A_VALUE = ("LEMMA", "FEATS", "DEPS", "MISC")
_MOST_ATTRIBUTES = 30
_MULTIWORD_OR_EMPTY_NODE = re.compile(r"[0-9]+[-.][0-9]+")


def _fields(line: Line) -> list[str]:
    return [field.strip(" ") for field in line.text.strip(" \t").split("\t")]


def _is_content(line: Line) -> bool:
    return not line.is_blank and not line.text.lstrip().startswith("#")


def _attributes(misc: str) -> dict[str, str]:
    return {key: value for key, _, value in (item.partition("=") for item in misc.split("|")) if value}


def _with_attribute(misc: str, key: str, value: str | None) -> str:
    items = [item for item in misc.split("|") if item != "_"]
    place = next((i for i, item in enumerate(items) if item.startswith(f"{key}=")), len(items))
    items[place : place + 1] = [] if value is None else [f"{key}={value}"]
    return "|".join(items) or "_"


def _attribute_columns(columns: Sequence[Column]) -> list[Column]:
    """The commonest attributes in MISC, as if they were columns."""
    if (misc := find(columns, "MISC")) is None:
        return []
    parsed = {value: _attributes(value) for value in misc.counts}
    keys = Counter(key for value in misc.values for key in parsed[value]).most_common(_MOST_ATTRIBUTES)
    return [
        Column(misc.index, key, [[parsed[value].get(key, "_") for value in row] for row in misc.sentences])
        for key, _ in keys
    ]


def _has_several_labels(column: Column) -> bool:
    """Whether a column or an attribute is worth training on. Of an attribute, ``_`` stands for its absence."""
    has_underscore = column.name in _UNDERSCORE_IS_A_VALUE
    return bool(column.types) or len(column.counts.keys() - (set() if has_underscore else {"_"})) > 1


def _choices(columns: Sequence[Column]) -> str:
    """What ``--column`` can name. A flag such as ``BeginSeg=Yes`` is offered as MISC, if that holds nothing else."""
    attributes = _attribute_columns(columns)
    is_flag = len(attributes) == 1 and not _has_several_labels(attributes[0])
    filled = [c for c in columns if c.name not in ("ID", "FORM") and (is_flag or c.name != "MISC")]
    names = [str(column.name).lower() for column in filled if _has_several_labels(column)]
    return ", ".join(names + [str(column.name) for column in attributes if _has_several_labels(column)]) or "none"


def looks_like_conllu(line: Line) -> bool:
    """Whether this could be a first word line, even with its tabs turned into spaces."""
    fields = _fields(line) if "\t" in line.text else line.text.split()
    return len(fields) == len(_STANDARD) and bool(re.fullmatch(r"1|1-[0-9]+|0\.1", fields[0]))


class ConllU:
    """Syntactic words are the tokens. Comments, multiword tokens and empty nodes pass through.

    The labels are a column, or an attribute in MISC.
    """

    def __init__(self, lines: Iterable[Line], request: Request) -> None:
        self._groups, self._labelled = Lookahead(paragraphs(lines)), request.labelled
        groups = request.sample(self._groups.ahead(), lambda group: any(map(_is_content, group)))
        first = next((line for group in groups for line in group if not line.is_blank), Line(request.path, 1, ""))
        declared = GLOBAL_COLUMNS.match(first.text)
        self._names = (declared[1].upper().split() if declared else []) or list(_STANDARD)
        sentences = [[fields for _, fields in words] for words in map(self._words, groups) if words]
        columns = [
            Column(i, name, [[fields[i] for fields in words] for words in sentences])
            for i, name in enumerate(self._names)
        ]
        tokens = token_column(columns, request, first)
        self._token = tokens.index
        self._attribute: str | None = None
        self._missing: str | None = None  # the label of a word without that attribute
        attributes = _attribute_columns(columns)
        labels = self._choose(columns, attributes, tokens, request, first)
        self._label = labels.name or ""
        if request.labelled and labels.values:
            self._check_filled(labels, columns, first)
        where = f"the MISC attribute {self._attribute!r}" if self._attribute else str(labels)
        description = f"CoNLL-U{' Plus' if declared else ''}, tokens in {tokens}, labels in {where}"
        if spans := [column.name for column in attributes if column.types and not self._attribute]:
            description += f" (MISC has spans too, for --column {spans[0]})"
        self.layout = Layout(description, tokens.name, self._attribute or self._label)

    def _choose(
        self, columns: Sequence[Column], attributes: Sequence[Column], tokens: Column, request: Request, line: Line
    ) -> Column:
        key = request.options.column or request.remembered.column
        if not key and not request.has_format_1_model:
            alike = [other for other in (*columns, *attributes) if other is not tokens and other.holds(request.known)]
            key = alike[0].name if len(alike) == 1 else None
        column, misc, upos = (find(columns, name) for name in (key, "MISC", "UPOS"))
        own = [column for column in columns if column.name not in _STANDARD]
        if column is tokens or (column and column.name == "ID") or (key and not column and key.lstrip("-").isdigit()):
            raise InputError(f"--column {key}: the labels are one of {_choices(columns)}")
        if column:
            return column
        if key and misc:
            found = find(attributes, key) or Column(misc.index, key, [["_"] * len(row) for row in misc.sentences])
            self._attribute, labels = found.name, Column(misc.index, "MISC", found.sentences)
            # Some treebanks write the attribute only inside a span.
            self._missing = "O" if labels.types and "O" not in labels.counts else None
            return labels
        if not request.labelled:
            name = key or (own[0].name if len(own) == 1 else None if own or not upos else "UPOS") or "PREDICTED"
            return find(columns, name) or Column(len(columns), name.upper(), [])
        if request.options.column is None and upos and all(column.is_filler for column in own):
            return upos
        return label_column([tokens, *filter(None, [upos]), *own] if own else columns, tokens, request, line)

    def _check_filled(self, labels: Column, columns: Sequence[Column], line: Line) -> None:
        if labels.counts.keys() == {"_"}:
            cause = f"there is no column or MISC attribute {self._attribute}"
            cause = cause if self._attribute else f"the {labels.name} column is empty: it holds only '_'"
            raise line.error(f"{cause}; choose another --column, of those that are filled: {_choices(columns)}")

    def _is_row(self, line: Line) -> bool:
        """Where the words come first, ``#`` can be one."""
        is_word = self._names[0] != "ID" and len(_fields(line)) == len(self._names) > 1
        return is_word or _is_content(line)

    def _words(self, group: Sequence[Line]) -> list[tuple[Line, list[str]]]:
        words: list[tuple[Line, list[str]]] = []
        for line in filter(self._is_row, group):
            fields = _fields(line)
            if len(fields) != len(self._names):
                advice = "correct it, or remove it if it is a title"
                # Reading the file as other columns helps only if its rows agree with each other.
                widths = {len(_fields(row)) for row in group if self._is_row(row)}
                if len(widths) == 1 and len(line.text.split()) > 1:
                    advice += ", or read other columns with --format conll"
                raise line.error(
                    f"expected {len(self._names)} tab-separated columns of CoNLL-U, but this line has {len(fields)}; "
                    f"{advice}"
                )
            if "ID" in self._names:
                number, expected = fields[self._names.index("ID")], len(words) + 1
                if _MULTIWORD_OR_EMPTY_NODE.fullmatch(number):
                    continue
                if number != str(expected):
                    hint = "; is the blank line before this sentence missing?" if number == "1" else ""
                    raise line.error(f"expected word ID {expected}, found {number!r}{hint}")
            words.append((line, fields))
        return words

    def _tag(self, fields: Sequence[str]) -> str | None:
        value = fields[self._names.index(self._label)]
        if self._attribute:
            return _attributes(value).get(self._attribute, self._missing)
        return None if value == "_" and self._label not in _UNDERSCORE_IS_A_VALUE else value

    def read(self) -> Iterator[Block]:
        for group in self._groups:
            block = Block(group)
            for line, fields in self._words(group):
                if not fields[self._token]:
                    raise line.error(f"the {self._names[self._token]} column is empty")
                block.add(line, fields[self._token], self._tag(fields) if self._labelled else None)
            yield block

    def write(self, block: Block, prediction: Prediction) -> list[str]:
        """CoNLL-U Plus gains a column where it has none for the labels or the confidences."""
        needed = [self._label, *(["MISC"] if prediction.confidences is not None else [])]
        added = [name for name in dict.fromkeys(needed) if name not in self._names]
        names, positions = self._names + added, {line: i for i, line in enumerate(block.token_lines)}
        texts = {}
        for line in block.lines:
            if added and GLOBAL_COLUMNS.match(line.text):
                texts[line] = " ".join([line.text.rstrip(), *added])
            elif line in positions or (added and self._is_row(line)):
                row = _fields(line) + ["_"] * len(added)
                if line in positions:
                    self._fill(row, names, prediction, positions[line])
                texts[line] = "\t".join(row)
        return block.replacing(texts)

    def _fill(self, row: list[str], names: list[str], prediction: Prediction, position: int) -> None:
        index, tag = names.index(self._label), prediction.tags[position]
        row[index] = _with_attribute(row[index], self._attribute, tag) if self._attribute else tag
        if "MISC" in names:
            # A confidence left by an earlier run would describe another label.
            sure = None if prediction.confidences is None else f"{prediction.confidences[position]:.4f}"
            row[names.index("MISC")] = _with_attribute(row[names.index("MISC")], "Confidence", sure)
