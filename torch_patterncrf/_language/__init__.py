"""Labels, patterns and sets of them as users write them. Nothing here knows of torch.

A *pattern* is written in label names. A *word* is the same in label indices, and a *term* is a word or a ``Regex``. A
pattern set gives each of its terms a *column*: its index in the weights and in the potentials.
"""

from .acceptors import Acceptor
from .chain_columns import ChainColumns
from .expressions import Regex, run_expression
from .forms import Grammar, Term, as_grammars, warn_of_bare_pattern
from .label_rows import encode_row
from .names import literal
from .patterns import Item, PatternSet
from .shared_columns import source_columns
from .text_rules import TextRule, TextRules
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
    num_real_labels,
)
