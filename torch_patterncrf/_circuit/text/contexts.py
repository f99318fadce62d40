"""Automata that read whole *items*, which are words or characters: one for an n-gram model, and one for hot words.

Both are the paper's trie with suffix links. A state is a *context*: the longest prefix of an n-gram or a phrase that
the items so far end with. A context lists only the items that continue it, and leaves the rest to its link.

Following a link must cost nothing, or the states could not share their moves. So a context's back-off weight is paid
in advance, on entering it, and each of its own steps gives back what it did not need.
"""

from __future__ import annotations

import itertools
import math
import os
from collections.abc import Container, Iterable, Set
from typing import NamedTuple

from ..._language import BEGIN, FINISH, LOG_10, UNKNOWN, Gram, NgramModel, backed_off, grams_of
from ..rules import TooLargeError

OTHER = ""
"""The item that stands for all that the automaton does not know."""
MAX_STATES = 1_000_000
"""The most states of an automaton over characters that knows of words."""


def check_states(count: int) -> None:
    if count > MAX_STATES:
        raise TooLargeError(f"{MAX_STATES:,} states")


class Step(NamedTuple):
    """What reading an item does."""

    context: int
    log_prob: float = 0.0
    hotwords: tuple[int, ...] = ()


class Context(NamedTuple):
    """A state. The first of a list is the empty context, and each comes after its link."""

    link: int | None
    """The context whose steps hold for the items that are not listed. One without a link lists them all."""
    steps: dict[str, Step]
    ending: float = 0.0
    """The log-probability that is added if the text ends here."""


def _trie(phrases: Iterable[Gram]) -> dict[Gram, dict[str, None]]:
    """For each proper prefix of the phrases, the items that follow it in them. The shorter prefixes come first."""
    following: dict[Gram, dict[str, None]] = {(): {}}
    for phrase in phrases:
        while phrase and phrase[-1] not in (items := following.setdefault(phrase[:-1], {})):
            items[phrase[-1]], phrase = None, phrase[:-1]
        check_states(len(following))
    return {prefix: following[prefix] for prefix in sorted(following, key=len)}


def _spelled_size(words: Iterable[str]) -> int:
    """The number of different prefixes of some words, each of which becomes a state."""
    pairs = itertools.pairwise(["", *sorted(words)])
    return 1 + sum(len(word) - len(os.path.commonprefix([before, word])) for before, word in pairs)  # noqa: RUF071


def _longest_suffix(gram: Gram, among: Container[Gram]) -> Gram:
    while gram not in among:
        gram = gram[1:]
    return gram


def hotword_contexts(hotwords: dict[Gram, int]) -> list[Context]:
    """The automaton that finds phrases of words, each of which has a column. It starts in context 0."""
    following = _trie(hotwords)
    index = {prefix: number for number, prefix in enumerate(following)}

    def step(phrase: Gram) -> Step:
        found = tuple(hotwords[phrase[cut:]] for cut in range(len(phrase)) if phrase[cut:] in hotwords)
        return Step(index[_longest_suffix(phrase, index)], hotwords=found)

    contexts = [Context(None, {OTHER: Step(0), **{word: step((word,)) for word in following.pop(())}})]
    for prefix, words in following.items():
        link = index[_longest_suffix(prefix[1:], index)]
        contexts.append(Context(link, {word: step((*prefix, word)) for word in words}))
    return contexts


def model_contexts(lm: NgramModel, items: Set[str]) -> tuple[list[Context], int]:
    """The automaton that gives ``lm.log_prob``, and the context in which it starts.

    Args:
        items: All that a text can have and that is not ``OTHER``. Those that the model lacks score as ``<unk>``.
    """
    grams, usable = grams_of(lm), {*(items & lm.words), UNKNOWN}
    listed = [gram for gram in grams if usable.issuperset(gram[gram[0] == BEGIN : len(gram) - (gram[-1] == FINISH)])]
    # An n-gram whose back-off is -inf must be a context even if nothing continues it, so it gets <unk> to do that.
    following = _trie([*listed, *((*gram, UNKNOWN) for gram in listed if grams[gram][1] == -math.inf), (UNKNOWN,)])
    following[()].pop(BEGIN, None)
    if lm.unit == "word":  # Now, since computing the steps takes much longer.
        for count in itertools.accumulate(_spelled_size(own.keys() & items) for own in following.values()):
            check_states(count)
    index, everything = {prefix: number for number, prefix in enumerate(following)}, sorted(items)

    def paid(history: Gram) -> float:
        """The back-off weights of all the suffixes, but for those of ``-inf``."""
        weights = (grams[history[cut:]][1] for cut in range(len(history)) if history[cut:] in grams)
        return sum(weight for weight in weights if weight > -math.inf)

    def step(prefix: Gram, item: str, given_back: float) -> Step:
        gram = (*prefix, item if item in usable else UNKNOWN)
        log_prob = backed_off(grams, gram) - given_back + paid(gram)
        return Step(index[_longest_suffix(gram, index)], LOG_10 * log_prob)

    contexts: list[Context] = []
    at_start, num_steps = paid((BEGIN,)), 0
    for prefix, own in following.items():
        given_back, suffix = paid(prefix), index[_longest_suffix(prefix[1:], index)]
        is_closed = prefix in grams and grams[prefix][1] == -math.inf
        # Whether a word is unknown shows only at its end, so such a context must follow the spelling of every word.
        lists_all = not prefix or is_closed or (UNKNOWN in own and lm.unit == "word")
        names = [OTHER, *everything] if lists_all else [OTHER if item == UNKNOWN else item for item in own]
        check_states(num_steps := num_steps + len(names))
        steps = {item: step(prefix, item, given_back) for item in names if item != FINISH or lists_all}
        if lists_all or FINISH in own:
            ending = LOG_10 * (backed_off(grams, (*prefix, FINISH)) - given_back + at_start)
        else:
            ending = contexts[suffix].ending
        contexts.append(Context(None if lists_all else suffix, steps, ending))
    return contexts, index.get((BEGIN,), 0)
