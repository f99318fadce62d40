"""From expressions and acceptors to one small deterministic automaton with outputs.

Rules become nondeterministic automata (``thompson``, ``nfa``) and those become machines (``subsets``): one for each
grammar and each forbidden expression, and one for all scored expressions. The machines run side by side (``product``),
and equivalent states are merged (``minimal``). What is plainly too large is refused first (``bounds``), and every
refusal gives a way out (``advice``).
"""

from .bounds import check_beginnings, check_length
from .build import can_match, describe_rules, limited, rule_machine, scored_ends, window_rules
from .machine import (
    ITEMS_PER_WORK,
    MAX_STATES,
    NONE,
    Budget,
    Cause,
    Machine,
    TooLargeError,
    check_table,
    noting_growth,
    number,
)
from .minimal import minimise
from .nfa import AT_END, AT_START, FREE, MATCH, Nfa
from .product import product as side_by_side
from .subsets import SparseMachine, determinise, in_full
from .thompson import add_expressions
