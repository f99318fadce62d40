"""From expressions and acceptors to one small deterministic automaton with outputs.

Each rule becomes a nondeterministic automaton (``nfa``) and then a machine of its own (``subsets``). The machines
run side by side (``product``), and equivalent states are merged (``minimal``).
"""

from .build import can_match, describe_rules, regex_fit, rule_machine
from .machine import NONE, Budget, Machine, TooLargeError
from .minimal import minimise
