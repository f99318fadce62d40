"""Refusals that follow from the text and the trees of some expressions, before any automaton is built.

Reaching a limit takes seconds, and these take a small part of that. Each refuses only what is past the limit.
"""

from __future__ import annotations

import itertools
from collections.abc import Iterable, Sequence

from ..._language import Alphabet, Atom, Chain, Character, Choice, Name, Node, Regex, Repeat, as_run, leaves, literal
from .machine import Budget, check_table

_WORK_PER_BIN = 80
_WORK_PER_BIN_AND_LABEL = 8


def foresee_bins(alphabet: Alphabet, scored: Sequence[Regex], budget: Budget) -> None:
    """Refuse one machine for the scored expressions if those that are runs of one label are too many or too long.

    Such a run needs a state for each length up to its shortest. From the last, each other label that runs has a move.
    """
    shortest: dict[str, set[int]] = {literal(label): set() for label in alphabet.labels}
    for regex in scored:
        if (run := as_run(regex.text)) is not None and run.inside in shortest:
            shortest[run.inside].add(run.shortest)
    bins = [lengths for lengths in shortest.values() if lengths]
    if len(alphabet.labels) > 1:
        check_table(sum(map(max, bins)), len(bins))
        budget.foresee(sum(map(len, bins)) * (_WORK_PER_BIN + _WORK_PER_BIN_AND_LABEL * (len(bins) - 1)))


def check_length(tree: Node, must_match: bool) -> None:
    """Refuse an expression whose shortest match is longer than a machine has states to count.

    Args:
        must_match: Whether one that can never match would be refused anyway. If not, it may have a small machine, so
            the expression is judged only if it has nothing that can rule a match out.
    """
    if must_match or all(isinstance(leaf, Atom) and not (leaf.negated and leaf.members) for leaf in leaves(tree)):
        check_table(_shortest(tree), 1)


def check_beginnings(scored: Iterable[Node]) -> None:
    """Refuse one machine for the scored expressions if the plain words that they begin with have too many prefixes.

    Each proper prefix needs a state, as it does in a trie.
    """
    prefixes: dict[tuple[int, str | None], int] = {}
    for tree in scored:
        node = 0
        word = list(itertools.takewhile(bool, map(_letter, tree.parts))) if isinstance(tree, Chain) else []
        for letter in word[:-1]:
            node = prefixes.setdefault((node, letter), len(prefixes) + 1)
        check_table(len(prefixes), 1)


def _letter(node: Node) -> str | None:
    """The character or the label of one character that a node matches, if it is written as just that."""
    match node:
        case Character(str(letter)) | Atom([Name(letter, False)], False):
            return letter
    return None


def _shortest(node: Node) -> int:
    """The fewest labels or characters that a match reads."""
    if isinstance(node, Repeat):
        return node.least * _shortest(node.body)
    if isinstance(node, Chain):
        return sum(map(_shortest, node.parts))
    if isinstance(node, Choice):
        return min(map(_shortest, node.options))
    return int(isinstance(node, Atom | Character))
