"""Checks a call's arguments, closes the gaps that a mask leaves, and scores given tags.

Every backend and every algorithm starts from the :class:`Batch` that is made here.
"""

from .batch import Arguments, Batch
from .checks import (
    as_sets,
    as_spans,
    as_tags,
    as_tokens,
    beside,
    check_device,
    check_rows,
    check_tag_range,
    check_token_range,
    make_batch,
)
from .gold import Matches, match, match_gold, max_nesting, score_matches, subtract_matches
from .packing import Packing, fits, pack, packing_of
from .temperature import tempered
