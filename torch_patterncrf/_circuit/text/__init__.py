"""From rules over the text of a CTC model to an automaton over its frames.

Three automata follow from each other. The first reads ``characters``, once the ``conditions`` such as ``\\b`` are taken
out of the rules. The second reads whole ``tokens``. The third reads the labels of ``frames``, where a repeat is no new
token.
"""

from .characters import spelling_hint
from .frames import check_step, frame_automaton, label_pools
from .tokens import Tokens, token_automaton
