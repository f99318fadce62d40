"""``TextCRF`` against enumeration, on random vocabularies and rules and on the cases that are easy to get wrong."""

import itertools
import math
import random
import re

import pytest
import torch
from text_oracle import Model, Row, ends_at

from torch_patterncrf.ctc import TextCRF

pytestmark = pytest.mark.filterwarnings("ignore:part of the rules can never match")

PIECES = ["a", "a", "b", "b", "ab", "ba", "aa", "aba", "", "", " ", " a", "b ", "é", "É", "٣", "1", "語a", "\n", "A"]
ATOMS = ["a", "a", "b", "b", " ", "é", ".", r"\w", r"\d", r"\s", r"\S", "[^a]", "[a-z]", r"\n"]
CONDITIONS = ["^", "$", r"\b", r"\b", r"\B", r"\A", r"\Z"]
FLAGS = [0, 0, 0, re.IGNORECASE, re.DOTALL, re.MULTILINE, re.ASCII]


def random_text(draw, depth):
    kind = draw.random()
    if depth == 0 or kind < 0.2:
        return draw.choice(CONDITIONS if draw.random() < 0.2 else ATOMS)
    first, second = random_text(draw, depth - 1), random_text(draw, depth - 1)
    if kind < 0.55:
        return first + second
    if kind < 0.75:
        return f"(?:{first}|{second})"
    return f"({first}){draw.choice(['*', '+', '?', '{2}', '{1,3}', '*?', '{2,}'])}"


def random_rule(draw, depth):
    text, flags = random_text(draw, depth), draw.choice(FLAGS)
    return re.compile(text, flags) if flags else text


def random_arguments(draw):
    vocabulary = draw.choices(PIECES, k=draw.randint(2, 5))
    wide = draw.choice(["{}", "{}.*", ".*{}", "({})*", "(?s:.*){}(?s:.*)"])
    return {
        "vocabulary": vocabulary,
        "blank": draw.randrange(len(vocabulary)),
        "grammar": draw.choice([None, random_rule(draw, 3), wide.format(random_text(draw, 2))]),
        "forbidden": [random_rule(draw, 2) for _ in range(draw.choice([0, 0, 1, 2]))],
        "patterns": {random_rule(draw, 2): round(draw.uniform(-2, 2), 2) for _ in range(draw.choice([0, 1, 1, 2]))},
    }


def check_refusal(arguments, message):
    """A refusal must be true of every short text."""
    model = Model(**arguments)
    labels = [label for label in range(len(model.vocabulary)) if label != model.blank]
    every = [tokens for size in range(5) for tokens in itertools.product(labels, repeat=size)]
    if "matches no text" in message:
        assert not any(map(model.allows, every))
    elif "can never match" in message:
        texts = [model.text(tokens) for tokens in every if model.allows(tokens)]
        assert not all(any(ends_at(p, t, i + 1) for t in texts for i in range(len(t))) for p in model.patterns)
    else:
        assert "empty" in message or "final newline" in message


def labels_of(found, mask, blank):
    """The labelling of the kept frames that a transcript stands for."""
    labels = [blank] * len(mask)
    for token, (start, stop) in zip(found.tokens, found.frames, strict=True):
        assert mask[start] and mask[stop - 1]
        labels[start:stop] = [token] * (stop - start)
    return tuple(label for label, kept in zip(labels, mask, strict=True) if kept)


def compare(arguments, seed, backend, frames=4):
    draw, model = random.Random(seed), Model(**arguments)
    reader = TextCRF(**arguments, backend=backend).double()
    reader.reset_parameters()  # The first weights again, in float64.
    torch.manual_seed(seed)
    logits = 2 * torch.randn(3, frames, len(model.vocabulary), dtype=torch.float64) + draw.choice([0, 5])
    logits[1] = logits[1].masked_fill(torch.rand(logits[1].shape) < 0.25, -math.inf)
    mask = torch.rand(3, frames) < torch.tensor([[2], [0.9], [0.5]])
    logits[~mask] = math.nan
    penalty = draw.choice([0.0, 1.5])
    rows = [Row(model, values[kept].tolist(), penalty) for values, kept in zip(logits, mask, strict=True)]

    assert reader.log_fit(logits, mask).tolist() == pytest.approx([row.log_fit for row in rows], abs=1e-9)
    log_z = [row.log_z if kept.any() else 0 for row, kept in zip(rows, mask, strict=True)]
    assert reader.crf.log_partition(logits, mask).tolist() == pytest.approx(log_z, abs=1e-9)
    for found, row, kept in zip(reader.decode(logits, mask, blank_penalty=penalty), rows, mask.tolist(), strict=True):
        assert (found is None) == (not row.log_probs)
        if found is not None:
            assert found.text == model.text(found.tokens)
            assert row.scores[labels_of(found, kept, model.blank)] == pytest.approx(max(row.scores.values()), abs=1e-9)
    for index, row in enumerate(rows):
        too_long = ((model.blank + 1) % len(model.vocabulary),) * frames
        asked = [*row.log_probs, *row.impossible[:20], too_long]
        tokens = torch.tensor([[*tokens, *[-100] * (frames - len(tokens))] for tokens in asked])
        got = reader.log_prob(logits[index].expand(len(asked), -1, -1), tokens, mask[index].expand(len(asked), -1))
        assert got.tolist() == pytest.approx([row.log_probs.get(tokens, -math.inf) for tokens in asked], abs=1e-9)


@pytest.mark.parametrize("block", range(6))
def test_random_vocabularies_and_rules_agree_with_enumeration(block):
    built = 0
    for seed in range(100 * block, 100 * block + 100):
        arguments = random_arguments(random.Random(seed))
        try:
            TextCRF(**arguments)
        except ValueError as error:
            check_refusal(arguments, str(error))
        else:
            built += 1
            compare(arguments, seed, "torch" if seed % 4 == 0 else "auto")
    assert built >= 15


@pytest.mark.parametrize(
    "arguments",
    [
        {"vocabulary": ["-", "a", "b"]},
        {"vocabulary": ["a", "a", "_"], "blank": 2, "grammar": "aa"},
        {"vocabulary": ["a", "unused", ""], "blank": 1, "grammar": "a{2,3}"},
        {"vocabulary": ["", "ab", "b", "a"], "patterns": {"[ab]": 0.7, "ab": -0.3, "ba": 1.1}},
        {"vocabulary": ["", "a a", "a", " "], "patterns": {r"\ba\b": 0.9, "a$": 0.4}},
        {"vocabulary": ["", "a", "\n"], "grammar": r"a+$\n?", "forbidden": ["aaa$"]},
        {"vocabulary": ["", "a", "\n"], "patterns": {re.compile("^a$", re.MULTILINE): 1.0}},
        {"vocabulary": ["", "1", "٣", "."], "grammar": r"(?P<whole>\d+)\.(?a:\d)"},
        {"vocabulary": ["", "k", "K", "\u212a"], "grammar": "(?i)kk", "forbidden": ["Kk"]},
        {"vocabulary": ["", "a", "b", "c"], "grammar": ["[abc]{2,3}", ".*b.*"]},
        {"vocabulary": ["", "a", "b", "c"], "grammar": re.compile("a  b? # then\n c", re.VERBOSE)},
        {"vocabulary": ["", "a", "b", "c"], "grammar": ".*", "patterns": {"a.*b": 0.5}},
        {"vocabulary": ["", "a"], "grammar": ""},
    ],
    ids=str,
)
@pytest.mark.parametrize("backend", ["auto", "torch"])
def test_chosen_cases_agree_with_enumeration(arguments, backend):
    compare(arguments, 0, backend, frames=5)
