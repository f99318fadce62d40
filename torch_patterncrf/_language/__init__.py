"""Labels, patterns and sets of them as users write them. Plain Python."""

from .patterns import PatternSet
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
    check_count,
    check_size,
    describe,
    num_real_labels,
)
