"""Building a tagger's CRF layer from the training labels and the user's rules, and checking sentences against it."""

from bisect import bisect_left
from collections.abc import Sequence
from typing import Any

import torch
from torch import nn
from torch.nn.utils.rnn import pad_sequence

from torch_patterncrf import PatternCRF, PatternSet, Regex

from ..errors import InputError
from ..grouping import batches_by_length
from ..model import OFF, SequenceLabeller
from ..options import RULES, ModelOptions, flag
from ..readers.base import Block
from ..schemes import forbidden_pairs

Tags = Sequence[str | None]

_BATCH_TOKENS = 2**14
_GAP = "\0"  # stands for an unlabelled token; no file can hold this label


def mine_patterns(rows: Sequence[Tags], labels: list[str], options: ModelOptions) -> PatternSet:
    """The most frequent label patterns of the rows, leaving out those that include an unlabelled token.

    Unlabelled tokens are counted as an extra label, and the search widens until enough patterns lack that label.
    """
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


def _layer_arguments(labels: list[str], words: Sequence[Any], rules: dict[str, Sequence[str]]) -> dict[str, Any]:
    """The arguments of ``PatternCRF`` for the mined ``words`` and the user's ``rules``, keyed by option name."""
    return {
        "patterns": PatternSet(labels, [*words, *map(Regex, rules.get("pattern", ()))]),
        "forbidden": list(map(Regex, rules.get("forbid", ()))),
        "grammar": list(rules.get("grammar", ())) or None,
    }


def labeller(
    encoder: nn.Module,
    width: int,
    rows: Sequence[Tags],
    labels: list[str],
    scheme: str | None,
    outside: str,
    options: ModelOptions,
) -> SequenceLabeller:
    """Join the encoder to a layer with the frequent patterns of the gold ``rows``, the scheme and the user's rules."""
    words = list(mine_patterns(rows, labels, options))[len(labels) :]
    rules = {name: getattr(options, name) for name in RULES if getattr(options, name)}
    try:
        layer = _layer_arguments(labels, words, rules)
        layer["forbidden"] += forbidden_pairs(labels, scheme, outside) if scheme and not options.unconstrained else []
        return SequenceLabeller(encoder, width, potentials=options.potentials, decoding=options.decode, **layer)
    except ValueError as error:
        if not rules:
            raise
        raise _blame(labels, rules) or InputError(f"{' with '.join(map(flag, rules))}: {error}") from None


def _blame(labels: list[str], rules: dict[str, Sequence[str]]) -> InputError | None:
    """An error that names the first of the user's expressions that is faulty by itself, or ``None`` if none is."""
    for name, text in ((name, text) for name, texts in rules.items() for text in texts):
        try:
            PatternCRF(**_layer_arguments(labels, (), {name: [text]}))
        except ValueError as error:
            return InputError(f"{flag(name)} {text[:200]!r}: {str(error).splitlines()[0]}")
    return None


@torch.no_grad()
def _are_possible(model: SequenceLabeller, rows: Sequence[Tags]) -> list[bool]:
    """For each row of labels, whether the layer's rules allow it. A ``None`` may stand for any label."""
    ids: dict[str | None, int] = {label: i for i, label in enumerate(model.labels)}
    possible, device = [True] * len(rows), model.projection.weight.device
    for batch in batches_by_length([len(row) for row in rows], _BATCH_TOKENS):
        numbered = [torch.tensor([ids.get(tag, OFF) for tag in rows[i]], device=device) for i in batch]
        allowed = model.allowed(pad_sequence(numbered, batch_first=True))
        mask = pad_sequence([torch.ones_like(row, dtype=torch.bool) for row in numbered], batch_first=True)
        scores = model.crf.distribution(torch.zeros(allowed.shape, device=device), mask).score(allowed)
        for index, is_possible in zip(batch, scores.isfinite().tolist(), strict=True):
            possible[index] = is_possible
    return possible


def check_lengths(model: SequenceLabeller, sentences: Sequence[Block]) -> None:
    """Raise for the first sentence of a length for which the layer's rules allow no labelling."""
    lengths = sorted({len(sentence.tokens) for sentence in sentences} - {0})
    possible = dict(zip(lengths, _are_possible(model, [[None] * length for length in lengths]), strict=True))
    for sentence in sentences:
        if not possible.get(len(sentence.tokens), True):
            raise sentence.token_lines[0].error(f"the rules allow no labelling of {len(sentence.tokens)} token(s)")


def check_gold(model: SequenceLabeller, sentences: Sequence[Block]) -> None:
    """Raise if gold labels break the layer's rules. The error points at the first token that breaks them."""
    possible = _are_possible(model, [sentence.tags for sentence in sentences])
    if all(possible):
        return
    first = sentences[possible.index(False)]
    check_lengths(model, [first])
    tags = first.tags

    def fails_at(position: int) -> bool:
        return not _are_possible(model, [[*tags[: position + 1], *[None] * (len(tags) - position - 1)]])[0]

    position = bisect_left(range(len(tags)), True, key=fails_at)
    raise first.token_lines[position].error(
        f"the rules do not allow {tags[position]!r} on {first.tokens[position]!r} (token {position + 1} of "
        f"{len(tags)}), and {possible.count(False)} of {len(sentences)} training sentences break them; "
        "correct the labels, or loosen --grammar, --forbid or --scheme"
    )
