"""From rules over the text of a CTC model to an automaton over its frames.

Three automata follow from each other, and ``runs`` holds their transitions:

1. One reads ``characters``, once the ``conditions`` such as ``\\b`` are taken out of the expressions. ``words`` adds a
   lexicon, hot words and an n-gram model: their ``contexts`` are ``spelled`` out and run ``together``, and ``tallies``
   says what they score.
2. One reads whole ``tokens``, which may look ``ahead`` to the next space. ``spellings`` narrows it to one text.
3. One reads the labels of ``frames``, where a repeat is no new token.
"""

from .ahead import needs_twins
from .characters import Characters, character_automaton, spelling_hint
from .frames import check_step, frame_automaton, label_pools
from .spellings import Spellings
from .tallies import columns_in
from .tokens import Tokens, token_automaton
from .words import Worded, limited_text, refuse_long_lists, with_words
