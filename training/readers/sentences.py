"""Where the sentences of a table end, if its columns say so: by naming them, by numbering tokens, or with a flag."""

import re
from collections.abc import Sequence

from .columns import SENTENCE_HEADING, Column


def _flag(word: str, acronym: str) -> re.Pattern[str]:
    """Matches a cell such as ``EndOfSentence``, ``sent_end=yes`` or ``NoSpaceAfter|EOS``."""
    name = f"(?i:({word})_?of_?sent(ence)?|sent(ence)?_?({word}))|{acronym}"
    return re.compile(rf"(^|[|,; ])({name})(=(?i:yes|true|1))?($|[|,; ])")


_OPENS, _CLOSES = _flag("start|begin|beginning", "BOS"), _flag("end", "EOS")


def _holds_flags(column: Column) -> bool:
    """Whether a column flags sentences. ``EOS`` or ``BOS`` alone may as well be a suffix, a name or a code."""
    flags = {value for value in column.counts if _OPENS.search(value) or _CLOSES.search(value)}
    if any("sent" in flag.lower() for flag in flags):
        return True
    others = [count for value, count in column.counts.items() if value not in flags]
    has_one_default = 2 * max(others, default=0) >= sum(others)
    flagged = sum(len(part) for part in column.sentences if not flags.isdisjoint(part))  # parts between blank rows
    return has_one_default and 2 * flagged > len(column.values)


def _naming_column(columns: Sequence[Column], tokens: Column) -> Column | None:
    """The column that tells sentences apart, if blank lines do not: it names them, or numbers their tokens."""
    for column in columns:
        if column is not tokens and column.is_headed(SENTENCE_HEADING):
            return column
    if len(tokens.sentences) != 1:
        return None
    before = columns[: tokens.index]
    restarting = [column for column in before if column.is_counter and column.counts[column.values[0]] > 1]
    naming = [column for column in before if column.names_sentences and len(column.counts) > 1]
    return next(reversed(restarting or naming), None)


class SentenceMarks:
    """The columns that mark sentences. Either may be ``None``.

    Attributes:
        naming: The column that names the sentences or numbers their tokens. Blank rows then end no sentence.
        flags: The column with a flag on the first or last token of each sentence. Blank rows end sentences too.
    """

    def __init__(self, naming: Column | None = None, flags: Column | None = None) -> None:
        self.naming, self.flags = naming, flags
        self._counts_tokens = bool(naming and naming.is_counter and not naming.is_headed(SENTENCE_HEADING))

    @classmethod
    def among(cls, columns: Sequence[Column], tokens: Column, labels: Sequence[Column]) -> "SentenceMarks":
        """The marks in these columns. Flags that are the ``labels`` are to be predicted, so they end no sentence."""
        free = (column for column in columns if column not in labels and not column.repeats(tokens))
        return cls(_naming_column(columns, tokens), next(filter(_holds_flags, free), None))

    def opens(self, cells: Sequence[str], first: Sequence[str]) -> bool:
        """Whether a row starts a new sentence, after a sentence whose first row was ``first``."""
        if self.flags and _OPENS.search(cells[self.flags.index]):
            return True
        if self.naming is None:
            return False
        mark, first_mark = cells[self.naming.index], first[self.naming.index]
        return mark == first_mark if self._counts_tokens else mark not in ("", first_mark)

    def closes(self, cells: Sequence[str]) -> bool:
        return bool(self.flags and _CLOSES.search(cells[self.flags.index]))

    def doubt(self, first: Column) -> tuple[int, str] | None:
        """A sign in the first column that blank rows are missing or astray: the sentence's index, and a message."""
        if self.flags or (self.naming and any(self.naming.counts)):
            return None
        if len(first.sentences) == 1 and len(first.values) > 15:
            return 0, "the file is one sentence: no blank row or column of sentence numbers parts it"
        starts = [sentence[0] for sentence in first.sentences]
        if first.is_counter and len(starts) < 2 * starts.count("1") < 2 * len(starts):
            index = next(i for i, start in enumerate(starts) if start != "1")
            return index, "a blank row starts a sentence here, though the numbering goes on"
        return None
