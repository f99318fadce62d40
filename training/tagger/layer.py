"""What a tagger's output layer scores and rules out."""

from collections.abc import Sequence

from torch_patterncrf import PatternSet

from ..options import ModelOptions

_GAP = "\0"  # no file can hold it


def mine_patterns(rows: Sequence[Sequence[str | None]], labels: list[str], options: ModelOptions) -> PatternSet:
    """The most frequent patterns. None reaches over an unlabelled token."""
    marked = [[_GAP if tag is None else tag for tag in row] for row in rows]
    budget = options.max_patterns
    while True:
        found = PatternSet.from_sequences(
            marked,
            [*labels, _GAP],
            max_length=options.max_length,
            min_count=options.min_count,
            max_patterns=budget,
            anchors=options.max_length > 1,
        )
        longer = [found[k] for k in range(found.num_labels, len(found))]
        whole = [pattern for pattern in longer if _GAP not in pattern]
        if len(whole) >= options.max_patterns or len(longer) < budget:
            return PatternSet(labels, whole[: options.max_patterns])
        budget *= 2
