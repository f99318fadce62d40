"""Back-off n-gram models of words or characters."""

from __future__ import annotations

import gzip
import math
import os
from collections.abc import Iterable, Mapping
from functools import cached_property
from pathlib import Path
from typing import Any, Literal, TypeAlias

from .._runtime import warn_user
from .arpa import BEGIN, FINISH, MARKERS, UNKNOWN, Arpa, Grams, as_text, parse, read_file, renamed
from .estimation import backed_off, estimate, prune
from .words import check_count

Unit: TypeAlias = Literal["word", "character"]

LOG_10 = math.log(10)
_SPACES = "<space>", "|"
"""What a file of characters may call the space. If it has both, the second is itself."""
_MAX_ORDER = 20


class NgramModel:
    """A language model that gives each word, or each character, a probability after the few before it.

    Make one with :meth:`from_text` or :meth:`from_arpa`. It never changes, and ``len`` counts its n-grams.
    """

    def __init__(self, arpa: Arpa, unit: Unit = "word") -> None:
        if not isinstance(arpa, Arpa):
            raise TypeError("make an NgramModel with NgramModel.from_arpa(path) or NgramModel.from_text(lines, order)")
        (self._order, self._grams), self._unit = arpa, unit

    @classmethod
    def from_arpa(cls, path: str | os.PathLike[str], *, unit: Unit = "word") -> NgramModel:
        """Read an ARPA file, plain or gzipped. In a model of characters, the space is ``<space>`` or ``|``."""
        _check_unit(unit)
        model = _from_listed(read_file(Path(path)), unit)
        longer = sorted(item for item in model.words if len(item) > 1 and item not in _SPACES)
        if unit == "character" and (longer := [item for item in longer if item[0] + item[-1] not in ("<>", "[]")]):
            raise ValueError(f"{path}: has items of several characters, such as {longer[0]!r}; use unit='word'")
        if unit == "word" and not longer and not model.words.isdisjoint(_SPACES):
            warn_user(f"{path} looks like a model of characters; pass unit='character'")
        return model

    @classmethod
    def from_text(cls, lines: Iterable[str], order: int, *, unit: Unit = "word") -> NgramModel:
        """Estimate a model with Kneser-Ney smoothing. Each line is a sentence, and empty ones are left out."""
        _check_unit(unit)
        if isinstance(lines, str | bytes | os.PathLike) or not isinstance(lines, Iterable):
            raise TypeError(f"lines must be a list of sentences or an open text file, got {lines!r:.80}")
        if (order := check_count("order", order, 1)) > _MAX_ORDER:
            raise ValueError(f"order must be at most {_MAX_ORDER}, got {order}")

        def sentence(line: str) -> list[str]:
            items = _items(line.removeprefix("\ufeff") if isinstance(line, str) else line, unit)
            items = items[items[:1] == [BEGIN] : len(items) - (items[-1:] == [FINISH])]  # Some corpora have them.
            return [UNKNOWN if item in MARKERS else item for item in items]

        also = [UNKNOWN, " "] if unit == "character" else [UNKNOWN]
        return cls(Arpa(order, estimate(filter(None, map(sentence, lines)), order, also)), unit)

    @property
    def order(self) -> int:
        """The most items that an n-gram may have."""
        return self._order

    @property
    def unit(self) -> Unit:
        return self._unit

    @cached_property
    def words(self) -> frozenset[str]:
        """The words, or the characters, that the model knows. ``<s>``, ``</s>`` and ``<unk>`` are not among them."""
        return frozenset(gram[0] for gram in self._grams if len(gram) == 1).difference(MARKERS)

    def __len__(self) -> int:
        return len(self._grams)

    def log_prob(self, text: str) -> float:
        """The natural logarithm of a sentence's probability. An item that the model lacks scores as ``<unk>``."""
        items = (BEGIN, *(item if item in self.words else UNKNOWN for item in _items(text, self._unit)), FINISH)
        stops = range(2, len(items) + 1)
        return LOG_10 * math.fsum(backed_off(self._grams, items[max(0, i - self._order) : i]) for i in stops)

    def pruned(self, size: int) -> NgramModel:
        """A model of at most ``size`` n-grams, single items included. It keeps those that change the scores most."""
        if check_count("size", size, len(MARKERS)) >= len(self):
            return self
        return type(self)(Arpa(self._order, prune(self._grams, size)), self._unit)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write an ARPA file, which is gzipped if its name ends with ``.gz``."""
        # KenLM reads no file without a section of 2-grams, or without <s>.
        data = as_text(max(2, self._order), {(BEGIN,): (-99.0, 0.0)} | self._listed()).encode()
        Path(path).write_bytes(gzip.compress(data) if Path(path).suffix == ".gz" else data)

    def _listed(self) -> Grams:
        """The n-grams as a file lists them."""
        return self._grams if self._unit == "word" else renamed(self._grams, " ", _SPACES[0])

    @cached_property
    def _json(self) -> dict[str, str]:
        return {"unit": self._unit, "arpa": as_text(self._order, self._listed())}

    def __deepcopy__(self, memo: dict[int, Any]) -> NgramModel:
        return self

    def __repr__(self) -> str:
        return f"NgramModel(order={self._order}, unit={self._unit!r}, size={len(self):,})"


def _check_unit(unit: str) -> None:
    if unit not in ("word", "character"):
        raise ValueError(f"unit must be 'word' or 'character', got {unit!r}")


def _items(text: str, unit: Unit) -> list[str]:
    if not isinstance(text, str):
        raise TypeError(f"a sentence must be a string, got {text!r:.80}")
    return text.split() if unit == "word" else list(" ".join(text.split()))


def _from_listed(arpa: Arpa, unit: Unit, spaces: tuple[str, ...] = _SPACES) -> NgramModel:
    names = [name for name in spaces if unit == "character" and (name,) in arpa.grams]
    return NgramModel(arpa._replace(grams=renamed(arpa.grams, names[0], " ")) if names else arpa, unit)


def grams_of(model: NgramModel) -> Grams:
    """For the rest of the package: the n-grams. The space is the item ``" "``."""
    return model._grams  # noqa: SLF001


def ngrams_to_json(model: NgramModel) -> dict[str, str]:
    """The form that dicts, pickles and exported programs hold."""
    return dict(model._json)  # noqa: SLF001


def ngrams_from_json(data: Mapping[str, Any]) -> NgramModel:
    """The inverse of :func:`ngrams_to_json`."""
    _check_unit(data["unit"])
    return _from_listed(parse(data["arpa"].split("\n")), data["unit"], _SPACES[:1])
