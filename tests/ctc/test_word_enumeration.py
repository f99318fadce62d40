"""Lexicons, hot words and n-gram models against enumeration, alone and with each other and with expressions."""

import itertools
import math
import random
import re

import pytest
import torch
from text_oracle import tokens_of
from word_oracle import WordModel, WordRow, random_model

from torch_patterncrf.ctc import NgramModel, TextCRF

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")

PIECES = ["a", "a", "b", "b", " ", " ", " ", "ab", " a", " a", " b", "a ", " a ", "a b", "b  a", "", "\n", "c", "<s>"]
WORDS = ["a", "b", "ab", "ba", "aa", "aba", "abb", "c", "x"]
GRAMMARS = [".*a.*", "[ab ]*", r"\s*\w+ \w+\s*", "(a|b| )+b", r"[^ ].*", r"(\w+ )*", ".{2,5}"]
EXPRESSIONS = [r"\ba\b", r"\bab\b", "b$", " a", "a ", r"b\b", "  ", r"\w\b", r"a\b| "]
REFUSALS = "matches no text|can never match|cannot spell|final newline"


def random_arguments(draw):
    vocabulary = ["", *draw.choices(PIECES, k=draw.randint(2, 4))]
    draw.shuffle(vocabulary)
    arguments = {
        "vocabulary": vocabulary,
        "blank": vocabulary.index(""),
        "unknown_penalty": draw.choice([0, 0.7, 2000]),
    }
    phrases = [" ".join(draw.choices(WORDS[:4], k=draw.choice([1, 1, 2, 3]))) for _ in range(4)] + ["<s>"]
    unit = draw.choice(["word", "word", "character"])
    items = draw.sample(WORDS, 5) if unit == "word" else draw.sample(["a", "b", "c", "<space>", "s"], 3)
    optional = {
        "lexicon": (0.3, draw.sample(WORDS, 4)),
        "hotwords": (0.4, {phrase: round(draw.uniform(-2, 3), 2) for phrase in draw.sample(phrases, 3)}),
        "lm": (0.7, random_model(draw, items, unit)),
        "lm_weight": (0.5, draw.choice([0, 0.4, 1.7])),
        "word_bonus": (0.5, round(draw.uniform(-2, 2), 2)),
        "grammar": (0.25, draw.choice(GRAMMARS)),
        "forbidden": (0.1, [draw.choice(EXPRESSIONS)]),
        "patterns": (0.3, {one: round(draw.uniform(-2, 2), 2) for one in draw.sample(EXPRESSIONS, 2)}),
    }
    return arguments | {name: value for name, (chance, value) in optional.items() if draw.random() < chance}


def reader_of(arguments, folder, backend):
    if lm := arguments.get("lm"):
        (folder / "model.arpa").write_text(lm.arpa())
        arguments = arguments | {"lm": NgramModel.from_arpa(folder / "model.arpa", unit=lm.unit)}
    reader = TextCRF(**arguments, backend=backend).double()
    reader.reset_parameters()  # The first weights again, in float64.
    return reader


def check_hypothesis(found, model, row, kept):
    """It must have the text and the times of a best labelling of its words, and their probability."""
    words, positions = tuple(found.text.split()), [frame for frame, flag in enumerate(kept) if flag]
    assert found.log_prob == pytest.approx(row.by_words[words], abs=1e-7)
    assert tuple(word.text for word in found.words) == words
    assert all(0 <= word.confidence <= 1 for word in found.words)
    readings = []
    for labels, score in row.scores.items():
        if abs(score - row.best[words][0]) < 1e-7:
            spans, start = [], 0
            for label, run in itertools.groupby(labels):
                stop = start + len(list(run))
                spans += [(positions[start], positions[stop - 1] + 1)] * len(
                    model.text(tokens_of([label], model.blank))
                )
                start = stop
            text = model.text(tokens_of(labels, model.blank))
            readings.append((text, [(spans[m.start()][0], spans[m.end() - 1][1]) for m in re.finditer(r"\S+", text)]))
    assert (found.text, [(word.start, word.stop) for word in found.words]) in readings


def compare(reader, model, seed, frames=4):
    draw, width = random.Random(seed), len(model.vocabulary)
    logits = 2 * torch.randn(2, frames, width, dtype=torch.float64, generator=torch.Generator().manual_seed(seed))
    logits[1, :, draw.randrange(width)] = -math.inf
    mask = torch.tensor([[True] * frames, [draw.random() < 0.5 for _ in range(frames)]])
    logits[~mask], penalty, count = math.nan, draw.choice([0.0, 1.5]), draw.choice([1, 2, 5, 40])
    plain = [WordRow(model, values[kept].tolist()) for values, kept in zip(logits, mask, strict=True)]
    rows = (
        [WordRow(model, values[kept].tolist(), penalty) for values, kept in zip(logits, mask, strict=True)]
        if penalty
        else plain
    )

    assert reader.log_fit(logits, mask).tolist() == pytest.approx([row.log_fit for row in rows], abs=1e-9)
    assert reader.crf.log_partition(logits[:1]).item() == pytest.approx(rows[0].log_z, abs=1e-7)
    decoded = reader.decode(logits, mask, blank_penalty=penalty)
    for index, found in enumerate(reader.transcribe(logits, mask, n=count, blank_penalty=penalty)):
        row, kept = rows[index], mask[index].tolist()
        assert [one.text for one in found[:1]] == [one.text for one in [decoded[index]] if one]
        assert len({tuple(one.text.split()) for one in found}) == len(found)
        scores = [row.best[tuple(one.text.split())][0] for one in found]
        assert scores == pytest.approx([score for score, _ in row.best.values()][:count], abs=1e-7)
        for one in found[:4]:
            check_hypothesis(one, model, row, kept)

        own = logits[index : index + 1], mask[index : index + 1]
        for words in [*draw.sample(list(row.by_words), min(2, len(row.by_words))), (), ("b", "a"), ("a", "x")]:
            text = draw.choice([" ", "  "]).join(words) + draw.choice(["", " "])
            expected = row.by_words.get(words, -math.inf)
            assert reader.log_prob(own[0], [text], own[1]).item() == pytest.approx(expected, abs=1e-7)
            (aligned,) = reader.align(own[0], [text], own[1])
            assert (aligned is None) == (expected == -math.inf)
            if aligned:
                check_hypothesis(aligned, model, plain[index], kept)
        asked = [*row.log_probs, *row.impossible[:20]]
        tokens = torch.tensor([[*tokens, *[-100] * (frames - len(tokens))] for tokens in asked]).view(-1, frames).long()
        got = reader.log_prob(own[0].expand(len(asked), -1, -1), tokens, own[1].expand(len(asked), -1))
        assert got.tolist() == pytest.approx([row.log_probs.get(tokens, -math.inf) for tokens in asked], abs=1e-7)


@pytest.mark.parametrize("block", range(8))
def test_random_words_and_rules_agree_with_enumeration(block, tmp_path, monkeypatch):
    if block % 2:  # With twins, which only large readers get by themselves.
        monkeypatch.setattr("torch_patterncrf._circuit.text.ahead._WORTH_TWINS", 0)
        monkeypatch.setattr("torch_patterncrf._circuit.text.ahead._FEWEST_OPENERS", 0)
    if block % 4 < 2:  # So that the search for other texts takes several rounds, and a product several chunks.
        monkeypatch.setattr("torch_patterncrf.ctc._alternatives._FIRST_MOVES", 1)
        monkeypatch.setattr("torch_patterncrf._circuit.text.together._AT_ONCE", 4)
    built = 0
    for seed in range(1000 * block, 1000 * block + 25):
        arguments = random_arguments(random.Random(seed))
        try:
            reader = reader_of(arguments, tmp_path, "torch" if seed % 4 == 0 else "numba")
        except ValueError as error:
            assert re.search(REFUSALS, str(error))
            continue
        compare(reader, WordModel(**arguments), seed)
        built += 1
    assert built > 12


@pytest.mark.parametrize("twins", [False, True])
@pytest.mark.parametrize("words", [{}, {"hotwords": {"ab": 1.5}, "word_bonus": -0.5}], ids=["pooled", "words"])
def test_a_confidence_is_the_least_of_the_tokens_greatest_marginals(words, twins, tmp_path, monkeypatch):
    monkeypatch.setattr("torch_patterncrf._circuit.text.ahead._WORTH_TWINS", 0 if twins else math.inf)
    monkeypatch.setattr("torch_patterncrf._circuit.text.ahead._FEWEST_OPENERS", 0)
    arguments = {"vocabulary": ["", "a", "b", " a", " " * (1 + twins)], **words}
    reader, logits = reader_of(arguments, tmp_path, "auto"), torch.randn(1, 5, 5, dtype=torch.float64)
    row = WordRow(WordModel(**arguments), logits[0].tolist())
    marginals = torch.zeros(5, 5, dtype=torch.float64)
    for labels, score in row.scores.items():
        marginals[range(5), labels] += math.exp(score - row.log_z)
    (best,), ((found,),) = reader.decode(logits), reader.transcribe(logits)
    spoken = list(zip(*best[1:], strict=True))
    expected = [
        math.prod(
            min(
                table[start:stop, token].max().item()
                for token, (start, stop) in spoken
                if word.start <= start < word.stop
            )
            for table in (marginals, logits[0].softmax(1) ** 0.25)
        )
        for word in found.words
    ]
    assert expected and [word.confidence for word in found.words] == pytest.approx(expected)
