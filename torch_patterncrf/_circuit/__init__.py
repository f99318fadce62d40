"""From what a layer scores and forbids to the circuit that the backends run. It computes in NumPy.

``structure`` leads the way. The words become an automaton (``word_automaton``, or ``chain`` for a linear chain), and
the expressions and acceptors become a machine (``rules``). ``words_and_rules`` multiplies the two, and ``circuit``
turns one step of the resulting ``automaton`` into gates and arcs. Rules over the text of a CTC model reach an automaton
by a way of their own, in ``text``.
"""

from . import phases
from .automaton import DEAD, EMPTY, NO_COLUMN, Automaton, ColumnSets
from .circuit import Circuit
from .drawing import to_graphviz
from .faults import Fault, find_fault
from .rules import MAX_STATES as MAX_RULE_STATES
from .specs import restore_structure, structure_from_spec
from .structure import Structure, structure_from_dict, structure_of
from .text import TextStructure, text_structure_of
from .trie import Indices, depths, tree_rounds
from .word_automaton import Fit, word_fit
