"""From expressions and acceptors to one small deterministic automaton with outputs.

Rules become nondeterministic automata (``thompson``, ``nfa``) and those become machines (``subsets``): one for each
grammar and each forbidden expression, and one for all scored expressions. The machines run side by side (``product``),
and equivalent states are merged (``minimal``). What is plainly too large is refused first (``bounds``), and every
refusal gives a way out (``advice``).
"""

from .build import can_match, describe_rules, limited, rule_machine, scored_ends
from .machine import MAX_STATES, NONE, Budget, Cause, Machine, TooLargeError
from .minimal import minimise
