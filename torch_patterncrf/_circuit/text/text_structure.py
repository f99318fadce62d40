"""Rules over text as a :class:`Structure`, whose labels are those of the frames."""

from __future__ import annotations

from functools import cached_property
from typing import Any

import numpy as np

from ..._language import Alphabet, PatternSet, TextRules
from ..automaton import DEAD, Automaton
from ..rules import limited
from ..structure import Structure, shared
from ..trie import Indices
from ..word_automaton import ANY_STEP, Fit
from .characters import spelling_hint
from .frames import frame_automaton, label_pools
from .tokens import Tokens, token_automaton


class TextStructure(Structure):
    """The structure of a ``TextCRF``. Get it from :func:`text_structure_of`.

    Args:
        whole: If it is given, this is its pooled form: it has one label for each of that structure's pools.
    """

    over_text = True

    def __init__(self, rules: TextRules, whole: TextStructure | None = None) -> None:
        self.rules, self._labels = rules, np.arange(len(rules.pieces), dtype=np.int64)
        self._is_pooled = whole is not None
        if whole is not None:
            # The first label of each pool stands for it.
            self.tokens, self._labels = whole.tokens, np.unique(whole.label_pool, return_index=True)[1]
        super().__init__(PatternSet.__new__(PatternSet)._fill(Alphabet(len(self._labels)), rules.patterns), (), (), ())
        self.has_rules, self.is_constrained = True, bool(rules.grammars or rules.forbidden)

    def _definition(self) -> dict[str, Any]:
        return {"text": self.rules.to_json(), "pooled": self._is_pooled}

    @cached_property
    def tokens(self) -> Tokens:
        """The automaton over tokens."""
        return token_automaton(self.rules)

    @cached_property
    def label_pool(self) -> Indices:
        """``[labels]``: the label of :attr:`pooled` that each label belongs to."""
        return label_pools(self.tokens)

    @cached_property
    def pooled(self) -> TextStructure:
        """The same rules over the pools. Its size follows the rules, however many labels they treat alike."""
        return shared(TextStructure(self.rules, self))

    @cached_property
    def allows_no_frames(self) -> bool:
        """Whether the empty text is allowed. The layer itself gives an empty row log Z 0 under any rules."""
        return bool(self.tokens.closing[self.tokens.start] != DEAD)

    @cached_property
    def fit(self) -> Fit:
        count = self.num_patterns
        return Fit(np.zeros(count, np.int32), np.full(count, ANY_STEP, np.int32), np.zeros(count, bool))

    @cached_property
    def automaton(self) -> Automaton:
        rules = self.rules
        with limited([*rules.grammars, *rules.forbidden, *rules.patterns]):
            return frame_automaton(self.tokens, self.tokens.label_piece[self._labels], len(rules.patterns))

    def spelling_hint(self) -> str:
        """The end of a message, which names the characters that a rule holds and no label spells."""
        return spelling_hint(self.rules, [*self.rules.grammars, *self.rules.forbidden, *self.rules.patterns])

    def unscored(self) -> Structure:
        return text_structure_of(self.rules._replace(patterns=()))


def text_structure_of(rules: TextRules) -> TextStructure:
    """The structure of some rules. Equal rules share one, and with it their tables."""
    return shared(TextStructure(rules))
