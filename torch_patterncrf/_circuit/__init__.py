"""From what a layer scores and forbids to the circuit that the backends run. It computes in NumPy."""

from .automaton import DEAD, EMPTY, NO_COLUMN, Automaton, ColumnSets
from .circuit import Circuit
from .drawing import to_graphviz
from .faults import Fault, find_fault
from .structure import Structure, restore_structure, structure_from_dict, structure_from_spec, structure_of
from .trie import Indices, depths, tree_rounds
from .word_automaton import Fit, word_fit
