"""From patterns and rules to an automaton, and from that to the circuit that the backends run. It computes in NumPy.

Words become an automaton (``words``, or ``chain`` for a linear chain), and expressions and acceptors become a
machine (``rules``). ``words_and_rules`` multiplies the two. Rules over the text of a CTC model reach an automaton by a
way of their own, in ``text``. ``waiting`` lets an automaton pause between its labels, and ``windows`` finds the
stretches of its rows. ``circuit`` turns one step of any ``automaton`` into gates and arcs.
"""

from .automaton import ANY_STEP, DEAD, EMPTY, NO_COLUMN, Automaton, ColumnSets, Fit, reachable
from .chain import chain_automaton, chain_fit
from .circuit import Circuit
from .rules import MAX_STATES as MAX_RULE_STATES
from .rules import (
    NONE,
    Budget,
    Machine,
    TooLargeError,
    can_match,
    describe_rules,
    limited,
    minimise,
    rule_machine,
    scored_ends,
    window_rules,
)
from .text import (
    Characters,
    Spellings,
    Tokens,
    Worded,
    character_automaton,
    check_step,
    columns_in,
    frame_automaton,
    label_pools,
    limited_text,
    needs_twins,
    refuse_long_lists,
    spelling_hint,
    token_automaton,
    with_words,
)
from .trie import ROOT, Indices, Trie, depths, tree_rounds
from .waiting import waiting_automaton
from .windows import window_machine
from .words import word_automaton, word_fit
from .words_and_rules import ProductTooLargeError, product, refuse_early
