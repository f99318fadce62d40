"""Plain text, one sentence a line, and the ways to cut text into tokens."""

import logging
import re
import unicodedata
from collections import Counter
from collections.abc import Collection, Iterable, Iterator

from ..prediction import Prediction
from .base import Block, Layout, Request
from .lines import Line

# Thai, Lao, Myanmar, Khmer, kana and the Chinese characters: scripts that put no space between words.
_UNSPACED = re.compile(
    "[\u0e00-\u0eff\u1000-\u109f\u1780-\u17ff\u3040-\u30ff\u3400-\u9fff\uf900-\ufaff\U00020000-\U0003ffff]"
)

_log = logging.getLogger(__package__)


def cut(text: str, how: str, borders: Collection[int] = ()) -> Iterator[tuple[int, int]]:
    """The start and end of each token.

    Args:
        how: At ``"spaces"``; also at ``"punctuation"`` and between the characters of unspaced scripts; or into
            ``"characters"``. An accent stays with its letter.
        borders: Further places to cut.
    """

    def stands_alone(character: str) -> bool:
        return how == "characters" or not character.isalnum() or bool(_UNSPACED.match(character))

    for word in re.finditer(r"\S+", text):
        start, after_lone = word.start(), stands_alone(word[0][0])
        for position in range(start + 1, word.end()) if how != "spaces" else ():
            is_attached = unicodedata.category(text[position]) in ("Mn", "Mc", "Me", "Cf")
            is_lone = after_lone if is_attached else stands_alone(text[position])
            if position in borders or (not is_attached and (is_lone or after_lone)):
                yield start, position
                start = position
            after_lone = is_lone
        yield start, word.end()


def how_cut(tokens: Iterable[str]) -> str:
    """The ``how`` for which :func:`cut` would give tokens like these."""
    counts = Counter(tokens)
    unspaced = Counter({token: count for token, count in counts.items() if _UNSPACED.search(token)})

    def are_single(some: Counter[str]) -> bool:
        return sum(count for token, count in some.items() if len(token) == 1) > 0.98 * some.total()

    if are_single(counts):
        return "characters"
    return "punctuation" if 2 * unspaced.total() > counts.total() and are_single(unspaced) else "spaces"


def is_unspaced(word: str, request: Request) -> bool:
    """Whether this is a run of what the model takes one by one."""
    how = request.trained_on.get("cut", "spaces")
    return len(word) > 1 and (how == "characters" or (how == "punctuation" and len(_UNSPACED.findall(word)) > 1))


class PlainText:
    """Reads a sentence on each line, and cuts it into tokens as the training data was cut.

    Each token is written back as ``token/LABEL`` or ``token/LABEL/confidence``.
    """

    layout = Layout("plain text")

    def __init__(self, lines: Iterable[Line], request: Request) -> None:
        self._lines, self._request = lines, request

    def read(self) -> Iterator[Block]:
        how, warned = self._request.trained_on.get("cut", "spaces"), False
        for line in self._lines:
            if self._request.labelled:
                raise line.error("plain text has no labels; use CoNLL columns, CoNLL-U, CSV or JSON Lines")
            block = Block([line], parsed=[])
            for start, end in cut(line.text, how):
                block.parsed.append(line.text[start:end])
                block.add(line, block.parsed[-1])
            if not warned and len(block.tokens) == 1 and len(_UNSPACED.findall(line.text)) > 7:
                _log.warning("warning: %s is one token: this model knows words, so put spaces between them", line.place)
                warned = True
            yield block

    def write(self, block: Block, prediction: Prediction) -> list[str]:
        if not block.tokens:
            return block.replacing({})
        columns = [block.parsed, prediction.tags]
        if prediction.confidences is not None:
            columns.append([f"{confidence:.4f}" for confidence in prediction.confidences])
        return [" ".join("/".join(parts) for parts in zip(*columns, strict=True))]
