"""Which labels a name in an expression stands for, and how to write any label as one."""

from __future__ import annotations

import re
import warnings
import weakref
from collections.abc import Callable

from .syntax import Atom, Name, Node, Range, error_at, leaves
from .words import Alphabet, Anchor, Label

MAX_BACKTRACKING = 50_000_000
"""The most ways that Python's ``re`` may have to try for one ``<...>``, over all labels."""

_WAYS_PER_WORK = 20
"""How many of those ways ``re`` tries in the time of one unit of work, which is a turn of a short Python loop."""
_SPECIAL = re.compile(r"[\\.^$*+?{}\[\]|()<>\s]")
_PYTHON_TOKEN = re.compile(r"\\.|\[\^?\]?(?:\\.|[^\]\\])*\]|\(\??|\{[0-9,]+\}\??|[*+?]\??|.", re.DOTALL)
_MOST_WORK = 10**7
"""The most work for one name while :meth:`Names.check` runs, which has no budget to charge."""


def literal(label: Label) -> str:
    """An atom of an expression that stands for this label alone, also inside ``[ ]``."""
    name = str(label)
    return name if len(name) == 1 and name.isalnum() else f"<{_escape(name)}>"


def _escape(name: str) -> str:
    return _SPECIAL.sub(r"\\\g<0>", name)


class Names:
    """Finds the labels of one alphabet that the atoms of an expression name.

    The methods call ``spend`` with the units of work that they are about to do, so that it can raise in time.
    """

    def __init__(self, alphabet: Alphabet) -> None:
        self._labels = alphabet.labels  # Not the alphabet itself, which names_of must be able to free.
        self._indices: dict[str, list[int]] = {}
        self._last_checked: dict[int, Node] = {}
        for index, label in enumerate(alphabet.labels):
            self._indices.setdefault(str(label), []).append(index)

    def resolve(self, text: str, atom: Node, spend: Callable[[int], None]) -> frozenset[int]:
        """The indices of the labels that an atom lists. For a negated atom, these are the labels that it excludes.

        ``text`` is the whole expression, which an error shows.
        """
        if not isinstance(atom, Atom):
            raise TypeError(f"{text!r:.100} is a pattern of a TextCRF, which is over text and not over labels")
        labels: set[int] = set()
        for member in atom.members:
            try:
                labels.update(self._range(member, spend) if isinstance(member, Range) else self._name(member, spend))
            except ValueError as error:
                raise error_at(text, member.offset, str(error)) from None
        return frozenset(labels)

    def check(self, text: str, tree: Node) -> None:
        """Refuse an expression that names a label which is not there."""

        def spend(work: int) -> None:
            if work > _MOST_WORK:
                raise ValueError("it could take too long to match this against the names")

        # An expression shares its equal atoms, and the runs of one label share theirs with each other.
        atoms, checked = {id(leaf): leaf for leaf in leaves(tree)}, self._last_checked
        for key, leaf in atoms.items():
            if key not in checked and not isinstance(leaf, Anchor):
                self.resolve(text, leaf, spend)
        self._last_checked = atoms

    def _range(self, member: Range, spend: Callable[[int], None]) -> list[int]:
        """The labels of one character that lie in a range such as ``a-f``. There must be at least one."""
        spend(len(self._indices))
        if labels := self._where(lambda name: len(name) == 1 and member.first <= name <= member.last):
            return labels
        raise self._unknown(f"the range {member.first}-{member.last} holds no label")

    def _name(self, member: Name, spend: Callable[[int], None]) -> list[int]:
        """The labels that a character or a ``<name>`` stands for. A label's own name wins over a Python expression."""
        if not member.bracketed:
            if labels := self._exactly(member.text):
                return labels
            raise self._unknown(f"unknown label {member.text!r}")
        # White space is ignored here too, unless it belongs to a name.
        for text in dict.fromkeys([member.text, re.sub(r"(?s)(\\.)|\s", r"\1", member.text)]):
            plain = re.sub(r"(?s)\\(.)", r"\1", text)
            if _escape(plain) == text and (labels := self._exactly(plain)):  # The text is as literal() writes it.
                return labels
            if labels := self._exactly(text) or self._matching(text, spend):
                return labels
        written = f"<{member.text}>"
        hint = f" (the label {written!r} is written <{written}>)" if written in self._indices else ""
        raise self._unknown(f"{written[:100]} matches no label{hint}")

    def _exactly(self, name: str) -> list[int]:
        """The label that has this name, as a list of one index, or an empty list."""
        labels = self._indices.get(name, [])
        if len(labels) > 1:
            raise ValueError(f"{name!r} names both an integer and a string among the labels; rename one")
        return labels

    def _matching(self, text: str, spend: Callable[[int], None]) -> list[int]:
        """The labels whose whole names match ``text`` as a Python expression, unless matching could take too long."""
        spend(10 * len(text) + len(self._indices))
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")
                pattern = re.compile(text)
        except (re.error, OverflowError, RecursionError) as error:
            raise self._unknown(f"<{text[:100]}> is neither a label nor a Python expression ({error})") from None
        ways = _backtracking(text, max(map(len, self._indices))) * len(self._indices)
        if ways > MAX_BACKTRACKING:
            raise ValueError(f"<{text[:100]}> could take too long to match; write it with fewer or no nested repeats")
        spend(ways // _WAYS_PER_WORK)
        return self._where(pattern.fullmatch)

    def _where(self, holds: Callable[[str], object]) -> list[int]:
        """The labels for whose names ``holds`` is true."""
        return [label for name, labels in self._indices.items() if holds(name) for label in labels]

    def _unknown(self, problem: str) -> ValueError:
        """The error for a name that stands for no label. It lists the labels that there are."""
        labels = self._labels
        known = ", ".join(map(repr, labels[:20])) + (", ..." if len(labels) > 20 else "")
        hint = " (longer names are written <name>)" if any(len(name) > 1 for name in self._indices) else ""
        return ValueError(f"{problem}; the labels are {known}{hint}")


_names_by_alphabet: weakref.WeakKeyDictionary[Alphabet, Names] = weakref.WeakKeyDictionary()


def names_of(alphabet: Alphabet) -> Names:
    """The alphabet's :class:`Names`, which are built once for all its expressions and are freed with it."""
    if alphabet not in _names_by_alphabet:
        _names_by_alphabet[alphabet] = Names(alphabet)
    return _names_by_alphabet[alphabet]


def _backtracking(text: str, length: int) -> int:
    """A generous estimate of the ways in which a Python expression can match a name of ``length`` characters."""
    # The ways of the finished options of this group, of the current option up to its last item, and of that item.
    options, before, last = 0, 1, 1
    outer: list[tuple[int, int]] = []
    for token in _PYTHON_TOKEN.findall(text):
        if token[0] == "(":
            outer.append((options, before * last))
            options, before, last = 0, 1, 1
        elif token == ")" and outer:
            last = options + before * last
            options, before = outer.pop()
        elif token == "|":
            options, before, last = options + before * last, 1, 1
        elif token[0] == "?":
            last += 1
        elif token[0] in "*+{":
            times = max([length, 1, *map(int, re.findall("[0-9]+", token))])
            last = (times + 1) * last ** min(times, MAX_BACKTRACKING.bit_length())
        else:
            before, last = before * last, 1
        if before * last > MAX_BACKTRACKING:
            break
    return options + before * last
