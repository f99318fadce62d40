"""From rules over the text of a CTC model to an automaton over its frames.

Three automata follow from each other. The first reads ``characters``, once the ``conditions`` such as ``\\b`` are taken
out of the rules. The second reads whole ``tokens``. The third reads the labels of ``frames``, where a repeat is no new
token. ``text_structure`` gives that one to the rest of the library.
"""

from .text_structure import TextStructure, text_structure_of
