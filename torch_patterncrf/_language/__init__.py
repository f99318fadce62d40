"""Labels, patterns and sets of them as users write them. Nothing here knows of torch.

A *pattern* is written in label names. A *word* is the same in label indices, and a *term* is a word or an expression.
A pattern set gives each of its terms a *column*: its index in the weights and in the potentials. Users hold a
``PatternSet``, and later stages read the ``EncodedPatterns`` inside it.
"""

from .acceptors import Acceptor, State
from .arpa import BEGIN, FINISH, UNKNOWN, Gram, Grams
from .chain_columns import ChainColumns
from .encoded import EncodedPatterns, Item, decode, encode_all
from .estimation import backed_off
from .expressions import Expression, Regex, refuse_empty, run_expression, tree_of
from .forms import Grammar, Term, as_grammars, rule_from_json, terms_from_json, to_json, warn_of_bare_pattern
from .label_rows import encode_row
from .names import literal, names_of
from .ngrams import LOG_10, NgramModel, grams_of, ngrams_from_json, ngrams_to_json
from .patterns import PatternSet, encoded_of, pattern_set_of
from .runs import as_run, describe_run
from .shared_columns import source_columns
from .spelling import Speller, single_spaced
from .syntax import Atom, Chain, Character, Choice, Condition, Name, Node, Repeat, leaves
from .text_rules import TextRule, TextRules
from .word_rules import Hotword, Measures, WordRules, WordScorer
from .words import (
    END,
    END_SYMBOL,
    IGNORE_INDEX,
    START,
    START_SYMBOL,
    Alphabet,
    Anchor,
    Label,
    Labels,
    Pattern,
    PatternLike,
    Word,
    as_labels,
    as_python,
    check_count,
    check_size,
    describe,
    is_unanchored,
    num_real_labels,
)
