"""Choosing which column holds the tokens and which holds the labels.

An option decides first, then the columns that the model remembers, then the headings, and last the content. The readers
of tables, of CoNLL-U Plus and of JSON objects with lists all choose this way.
"""

import re
from collections import Counter
from collections.abc import Callable, Collection, Sequence
from functools import cached_property
from itertools import groupby, pairwise

from ..errors import InputError
from ..options import with_value
from .base import Request
from .lines import Line

TOKEN_HEADING = re.compile(r"(token|word|form)s?")
LABEL_HEADING = re.compile(r"((ner?|bio|iob2?|slot|entity|gold)_?)?(tag|label)s?|ner?|bio|iob2?|slots?|entity|[ux]pos")
OTHER_HEADING = re.compile(r"id|text|char(acter)?s?|lemmas?|(pos|chunk)(_?tags?)?")
SENTENCE_HEADING = re.compile(r"(sent|sentence)_?(#|id|idx|index|no|nr|num|number)?")
SPAN_LABEL = re.compile(r"O|[BIESLUM][-_].+")
COMMENT_MARK = re.compile("^#+ ")

_FILLERS = {"", "_", "-", "--", "*"}
_PHRASES = {"NP", "VP", "PP", "NC", "VC", "PC"}  # the chunks of CoNLL-2000 and 2003, in English and German


def heading(name: str) -> str:
    return re.sub(r"[\s_.-]+", "_", COMMENT_MARK.sub("", name.lower())).strip("_")


class Column:
    """A column's values in a sample of sentences, and what they look like."""

    def __init__(self, index: int, name: str | None, sentences: Sequence[Sequence[str]]) -> None:
        self.index, self.name, self.sentences = index, name, sentences
        self.values = [value for sentence in sentences for value in sentence]
        self.counts = Counter(self.values)

    @property
    def key(self) -> int | str:
        return self.name or self.index + 1

    def __str__(self) -> str:
        return f"column {self.key!r}"

    def shown(self) -> str:
        return f"{self} ({', '.join(value[:20] for value, _ in self.counts.most_common(3))})"

    def is_headed(self, pattern: re.Pattern[str]) -> bool:
        return bool(pattern.fullmatch(heading(self.name or "")))

    def share(self, test: Callable[[str], object]) -> float:
        return sum(count for value, count in self.counts.items() if test(value)) / max(1, len(self.values))

    def holds(self, labels: Collection[str]) -> bool:
        """Whether most of the column's values, not counting ``O`` and ``_``, are among these labels."""
        telling = self.counts.keys() - {"O", "_"}
        return self.share((telling & set(labels)).__contains__) > 0.5 * self.share(telling.__contains__)

    @cached_property
    def types(self) -> set[str]:
        return {value[2:] for value in self.counts if value != "O" and SPAN_LABEL.fullmatch(value)}

    @cached_property
    def has_span_labels(self) -> bool:
        """Whether the values are labels such as ``B-PER``.

        The outside label may have any name, and a type may stand without its prefix inside a span.
        """
        if "B" in self.counts and self.counts.keys() <= set("OBIESLUM"):
            return True
        filled = self.share(lambda value: value not in _FILLERS)
        bare = [value for value, _ in self.counts.most_common() if not SPAN_LABEL.fullmatch(value)]
        unprefixed = set(self.types)
        if bare and self.types and "O" not in self.counts and 2 * len(bare) <= len(self.counts) + 1:
            unprefixed.add(bare[0])  # the outside label, under another name
        unprefixed -= _FILLERS
        return self.share(lambda value: value in unprefixed or SPAN_LABEL.fullmatch(value)) > 0.8 * filled

    @property
    def marks_spans(self) -> bool:
        """Whether the values mark spans, either with prefixes such as ``B-`` or as bare types among many ``O``."""
        return self.has_span_labels or self.counts["O"] > 0.3 * len(self.values)

    @property
    def is_filler(self) -> bool:
        return self.share(_FILLERS.__contains__) > 0.5 and not self.has_span_labels

    @cached_property
    def is_counter(self) -> bool:
        """Whether the values are numbers that rise along a sentence, such as token numbers or offsets."""
        found = {value: re.fullmatch(r"(\d{1,12})(?:[-.](\d{1,12}))?", value) for value in self.counts}
        parsed = {value: tuple(int(part) for part in match.groups() if part) for value, match in found.items() if match}
        if self.share(parsed.__contains__) <= 0.8:
            return False
        numbers = [[parsed[value] for value in sentence if value in parsed] for sentence in self.sentences]
        rises = [a < b or (b in ((0,), (1,)) and a > b) for sentence in numbers for a, b in pairwise(sentence)]
        return sum(rises) > 0.8 * len(rises) if rises else self.values[0] in ("0", "1")

    @cached_property
    def names_sentences(self) -> bool:
        """Whether the column has one value for each sentence, on the sentence's first row or on all its rows."""
        if len(self.sentences) > 1:
            alike = all(set(sentence[1:]) <= {sentence[0], ""} for sentence in self.sentences)
            return alike and len(self.values) > len(self.sentences)
        runs = [value for value, _ in groupby(filter(None, self.values))]
        return 0 < len(runs) == len(set(runs)) <= len(self.values) / 2 and self.values[0] != ""

    @property
    def is_open(self) -> bool:
        """Whether the values are too varied to be a set of labels."""
        return len(self.values) >= 50 and len(self.counts) > 0.5 * len(self.values)

    def repeats(self, tokens: "Column") -> bool:
        """Whether the column holds the tokens, or the same again as lemmas or normalised forms."""
        alike = sum(a[:2].lower() == b[:2].lower() for a, b in zip(self.values, tokens.values, strict=False))
        return alike > 0.5 * len(self.values)

    def is_bookkeeping(self, tokens: "Column") -> bool:
        """Whether the column holds filler, numbering, or the tokens again."""
        of_sentences = len(self.sentences) > 1 and self.names_sentences
        return self.is_filler or self.is_counter or of_sentences or self.repeats(tokens)


def find(columns: Sequence[Column], key: int | str | None) -> Column | None:
    """The column with this name or number, or ``None``. Numbers count from 1 for the first, or -1 for the last."""
    if key is None:
        return None
    if re.fullmatch(r"-?[1-9][0-9]{0,8}", str(key)):
        index = int(key) - (int(key) > 0)
        return columns[index] if -len(columns) <= index < len(columns) else None
    named = [column for column in columns if column.name and heading(column.name) == heading(str(key))]
    return next((column for column in named if column.name == key), named[0] if named else None)


def _asked(columns: Sequence[Column], option: str, key: int | str, line: Line) -> Column:
    if column := find(columns, key):
        return column
    names = ", ".join(column.name for column in columns if column.name)
    there = f"this file has {names}" if names else f"the {len(columns)} here are numbered from 1, or from -1"
    raise line.error(f"{option}: there is no column {key}; {there}")


def _remembered(columns: Sequence[Column], key: int | str | None, request: Request, lacking: int) -> Column | None:
    """The column that the model remembers as ``key``, if that applies to this file.

    A name applies wherever it occurs. A number applies only to a file without headings that has as many columns as the
    training file, or up to ``lacking`` fewer.
    """
    column = find(columns, key)
    if column is None or request.has_format_1_model or not str(key).lstrip("-").isdigit():
        return column
    same_shape = 0 <= request.trained_on["width"] - len(columns) <= lacking
    return column if same_shape and not column.name else None


def _tie(line: Line, columns: Sequence[Column], what: str, option: str) -> InputError:
    shown = " and ".join([column.shown() for column in columns[:6]] + [f"{len(columns) - 6} more"] * (len(columns) > 6))
    choices = " or ".join(with_value(option, column.key) for column in columns[:6])
    return line.error(f"{shown} could each hold the {what}; choose with {choices}")


def token_column(columns: Sequence[Column], request: Request, line: Line) -> Column:
    """The column that holds the tokens. An error message points at ``line``."""
    if request.options.token_column is not None:
        return _asked(columns, "--token-column", request.options.token_column, line)
    remembered = _remembered(columns, request.remembered.token_column, request, lacking=not request.labelled)
    free = [column for column in columns if column is not find(columns, request.options.column)] or list(columns)
    if headed := [column for column in free if column.is_headed(TOKEN_HEADING)]:
        return remembered or headed[0]
    usable = [column for column in free if not (column.has_span_labels or column.is_filler)] or free
    spare = len(columns) - 1 - request.labelled
    while spare > 0 and len(usable) > 1 and (usable[0].is_counter or usable[0].names_sentences):
        usable, spare = usable[1:], spare - 1
    first = usable[0]
    if remembered in usable and (remembered.index < len(columns) - 1 or not _are_tags(remembered, first)):
        return remembered
    if spare > 0 and first.is_counter and len(first.values) > 10 and any(column.is_filler for column in free):
        raise line.error(f"{first} numbers the tokens and no other seems to hold them; name it with --token-column")
    richest = max(usable, key=lambda column: len(column.counts) * (column.share(str.isalpha) > 0.5))
    if len(richest.counts) > len(first.counts) and _are_tags(first, richest):
        return richest
    if len(richest.counts) > max(20, 3 * len(first.counts)):
        raise _tie(line, [first, richest], "tokens", "token_column")
    return first


def _are_tags(column: Column, words: Column) -> bool:
    """Whether a column looks like parts of speech beside those ``words``."""
    return column.share(lambda value: len(value) > 1 and value.isupper()) > 0.6 and words.share(str.isupper) < 0.4


def label_column(columns: Sequence[Column], tokens: Column, request: Request, line: Line) -> Column:
    """The column that holds the labels. An error message points at ``line``."""
    if request.options.column is not None:
        if (column := _asked(columns, "--column", request.options.column, line)) is tokens:
            raise line.error("the token and the label are the same column; set --column and --token-column")
        return column
    others = [column for column in columns if column is not tokens and not column.is_headed(SENTENCE_HEADING)]
    if not others:
        raise line.error(f"expected a token and a label, in columns of their own, found {line.text[:60]!r}")
    remembered = _remembered(columns, request.remembered.column, request, lacking=0)
    best = _likeliest(others, tokens, request)
    # A file of the same width may still be another corpus.
    is_elsewhere = any(column.holds(request.known) for column in best) and not request.has_format_1_model
    if remembered in others and (remembered.name or remembered.holds(request.known) or not is_elsewhere):
        return remembered
    if len(best) > 1 and not request.has_format_1_model:
        raise _tie(line, best, "labels", "column")
    if not best:
        shown = ", ".join(column.shown() for column in others[:6])
        raise line.error(f"no column looks like labels, one for each token: {shown}; name it with --column")
    return max(best, key=lambda column: column.index)


def _likeliest(others: Sequence[Column], tokens: Column, request: Request) -> list[Column]:
    """The columns that fit best as labels: several if they fit equally, in the order in which to offer them."""
    closed = [column for column in others if not column.is_open or column.has_span_labels]
    if len(others) == 1:
        return closed
    known = [column for column in closed if column.holds(request.known)]
    if len(known) == 1:
        return known
    fitting = known or [
        column
        for column in closed
        if len(column.counts) > 1 or column.types
        if column.has_span_labels or not column.is_bookkeeping(tokens)
    ]
    spans = [column for column in fitting if column.marks_spans]
    if headed := [column for column in closed if column.is_headed(LABEL_HEADING)]:
        headed = [column for column in headed if column in fitting] or headed
        return [column for column in headed if column in spans] or sorted(headed + spans, key=lambda c: c.index)
    if others[-1].counts.keys() == {"O"} and all(column.types & _PHRASES for column in spans):
        return [others[-1]]  # entities of which this file happens to have none
    if not spans:
        numbered = [column for column in fitting if column.counts["0"] > 0.5 * len(column.values)]
        if numbered and numbered == fitting[-1:]:
            return numbered  # 0 is O
        if len(fitting) > 2:
            return [fitting[-1], *fitting[:-1]]  # features, and then the labels
        return fitting or [column for column in closed if len(column.counts) == 1][-1:]
    # By custom the labels come last, after the parts of speech and phrases that help to find them.
    rivals = [column for column in spans[:-1] if not column.types & _PHRASES]
    # A last column with gaps, such as who marked each span, is a remark.
    last = [column for column in fitting[-1:] if column not in spans and column.share(_FILLERS.__contains__) < 0.1]
    return [*rivals, spans[-1], *last]
