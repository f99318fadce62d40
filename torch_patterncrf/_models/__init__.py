"""The one type between the front ends and the engine, and the builders that each return one.

    language (patterns, rules, text)  ->  automaton  ->  Model  ->  queries  ->  backends
          each front end builds one ----------------------^

``labels`` builds the :class:`Model` of a ``PatternCRF``, ``text`` those of a ``TextCRF``, and ``tokens`` that of a
``TokenCRF``. ``union`` and ``phases`` derive one from others, for a KL divergence and for the gradient of spans.
``specs`` rebuilds one from its text, for pickles and exported programs. ``longest`` finds the tree of its words.
``faults`` and ``drawing`` explain one to people.
"""

from .drawing import to_graphviz
from .faults import OPEN_ENDS_ADVICE, Fault, find_fault, opened
from .labels import (
    beyond_free_positions,
    forbidden_patterns,
    label_model,
    label_model_from_dict,
    label_rules,
    rules_to_dict,
    words_of,
)
from .longest import NO_WORD, word_parents
from .model import LabelRules, Model
from .phases import AFTER, BEFORE, FIRST, INSIDE, LEAVING, NUM_PHASES, with_phases
from .specs import model_from_spec, restore_model
from .text import (
    allows_no_frames,
    measures_of,
    never_scored,
    pooling,
    refuse_large_step,
    spelling_model,
    text_model,
    text_rules,
    unspelled_hint,
    without_word_scores,
    without_words,
)
from .tokens import allows_no_tokens, context_names, token_model, tokens_of
from .union import Lifting, Union, union_of
