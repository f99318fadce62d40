"""What a ``TextCRF`` makes of odd, wrong and large input."""

import math
import random
import re

import numpy as np
import pytest
import torch

from torch_patterncrf import PatternCRF, PatternSet, Regex, diagnostics
from torch_patterncrf._models import pooling
from torch_patterncrf.ctc import TextCRF, Transcript

DIGITS = ["<blank>", *"0123456789", ".", "O"]
AMOUNT = r"\d{1,4}\.\d\d"
CHINESE = ["", *map(chr, range(0x4E00, 0x4E00 + 6529)), *map(chr, range(32, 127))]


def saying(frames, vocabulary=DIGITS):
    """Logits that favour one character in each frame, with ``-`` for the blank."""
    labels = torch.tensor([[0 if char == "-" else vocabulary.index(char) for char in frames]])
    return 5.0 * torch.nn.functional.one_hot(labels, len(vocabulary))


def test_a_transcript_has_the_text_the_tokens_and_their_frames():
    logits = saying("-11-1.5OO-")
    logits[0, 7:9, DIGITS.index("0")] = 4
    (best,) = TextCRF(DIGITS, grammar=AMOUNT).decode(logits)
    assert best == Transcript("11.50", [2, 2, 11, 6, 1], [(1, 3), (4, 5), (5, 6), (6, 7), (7, 9)])
    assert TextCRF(DIGITS).decode(logits)[0].text == "11.5O"


def test_a_row_that_is_too_short_gives_none_and_spoils_no_other():
    reader, logits = TextCRF(DIGITS, grammar=AMOUNT), saying("1.25").expand(3, -1, -1)
    mask = torch.arange(4) < torch.tensor([[3], [4], [0]])
    assert [found and found.text for found in reader.decode(logits, mask)] == [None, "1.25", None]
    assert reader.log_fit(logits, mask).isfinite().tolist() == [False, True, False]


@pytest.mark.parametrize("shape", [(0, 4), (2, 0), (0, 0)])
@pytest.mark.parametrize("grammar", [r"\d*", r"\d+"])
@pytest.mark.filterwarnings("ignore:the text of row")
def test_no_rows_and_no_frames(shape, grammar):
    reader, logits = TextCRF(DIGITS, grammar=grammar, patterns=["12"]), torch.zeros(*shape, 13, requires_grad=True)
    may_be_empty = grammar.endswith("*")
    assert reader.decode(logits) == [Transcript("", [], []) if may_be_empty else None] * shape[0]
    expected, no_tokens = [0 if may_be_empty else -math.inf] * shape[0], torch.zeros(shape[0], 0, dtype=torch.int64)
    assert reader.log_fit(logits).tolist() == reader.log_prob(logits, no_tokens).tolist() == expected
    reader(logits, no_tokens).backward()
    assert reader.weight.grad.tolist() == [0]


@pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16])
def test_half_precision_is_computed_in_float32(dtype):
    reader, tokens = TextCRF(DIGITS, grammar=AMOUNT, patterns={"99": 1.0}), torch.tensor([[2, 11, 10, 10]])
    logits = torch.randn(1, 9, 13).to(dtype).requires_grad_()
    with torch.autocast("cpu"):
        loss = reader(logits, tokens.int())
    loss.backward()
    assert loss == reader(logits.float(), tokens) and loss.dtype == torch.float32 and logits.grad.dtype == dtype
    assert reader.decode(logits) == reader.decode(logits.float())


def test_the_logits_are_not_changed_and_inference_mode_works():
    logits = torch.randn(2, 9, 13)
    before, reader = logits.clone(), TextCRF(DIGITS, grammar=r"\d+O")
    with torch.inference_mode():
        first = reader.decode(logits, blank_penalty=2), reader.log_fit(logits)
    assert torch.equal(logits, before)
    assert reader.decode(logits.requires_grad_(), blank_penalty=2) == first[0]
    reader.log_fit(logits).sum().backward()


def test_other_forms_of_the_arguments():
    expected = TextCRF(["a", "b", ""], blank=2, patterns={"ab": 2.0}).to_dict()
    assert TextCRF("ab_", blank=-1, patterns={re.compile("ab"): 2}).to_dict() == expected
    assert TextCRF(["a", "b", None], blank=np.int64(2), patterns={"ab": torch.tensor(2.0)}).to_dict() == expected
    assert TextCRF(np.array(["a", "b", "c"]), blank=2, patterns={"ab": np.float32(2)}).to_dict() == expected
    assert TextCRF("ab_", blank=2, patterns=(text for text in ["ab"])).weight.tolist() == [0]


def test_fixed_weights_still_boost():
    reader = TextCRF(DIGITS, patterns={"10": 12.0}, learn_weights=False)
    assert not list(reader.parameters()) and reader.decode(saying("1O"))[0].text == "10"


@pytest.mark.parametrize(
    ("arguments", "error", "message"),
    [
        ({"grammar": r"(\d)\1"}, ValueError, "back-references are not supported"),
        ({"grammar": r"(?=1)\d"}, ValueError, "look-around is not supported"),
        ({"forbidden": [r"(?<!1)2"]}, ValueError, "look-around is not supported"),
        ({"patterns": [r"(1)?(?(1)2|3)"]}, ValueError, "conditionals are not supported"),
        ({"grammar": "(1"}, ValueError, r"'\(1': missing \)"),
        ({"grammar": "(" * 500 + "1" + ")" * 500}, ValueError, "nested too deep"),
        ({"grammar": r"\d+,\d\d"}, ValueError, "matches no text that this vocabulary can spell; no label spells ','"),
        ({"grammar": "[a-z]+"}, ValueError, r"holds no character that a label spells \(mind the case\)"),
        ({"grammar": ["1", "2"]}, ValueError, r"must match every grammar of a list; join alternatives with \|"),
        ({"grammar": "o+"}, ValueError, "mind the case"),
        ({"grammar": "12", "forbidden": ["2"]}, ValueError, "and the forbidden expressions allow"),
        ({"vocabulary": ["", "ab"], "grammar": "a"}, ValueError, "matches no text"),
        ({"patterns": ["x"]}, ValueError, "can never match.*no label spells 'x'"),
        ({"patterns": ["1*"]}, ValueError, "empty"),
        ({"forbidden": ["1?"]}, ValueError, "empty"),
        ({"patterns": ["1", re.compile("1")]}, ValueError, "repeated pattern"),
        ({"patterns": {"1": math.nan}}, ValueError, "the weight of '1' must be finite"),
        ({"patterns": {"1": "2"}}, TypeError, "must be a number"),
        ({"vocabulary": ["", "a", "\n"], "patterns": ["a$"]}, ValueError, "final newline"),
        ({"grammar": r".*1.{30}"}, ValueError, "too large"),
        ({"grammar": r"((\d{1000}){1000}){1000}"}, ValueError, "too large"),
        ({"vocabulary": CHINESE, "grammar": ".{5000}"}, ValueError, "too large"),
        ({"forbidden": "12"}, TypeError, "put a single one in a list"),
        ({"grammar": Regex("1")}, TypeError, "Python's expressions"),
        ({"grammar": b"1"}, TypeError, "Python's expressions"),
        ({"vocabulary": {"a": 1, "": 0}}, TypeError, "must list the string of each label in order"),
        ({"vocabulary": ["", None]}, TypeError, r"vocabulary\[1\] must be a string"),
        ({"vocabulary": []}, ValueError, "blank must be the index"),
        ({"blank": 13}, ValueError, "blank must be the index of one of the 13 labels"),
        ({"blank": "<blank>"}, TypeError, "blank"),
        ({"backend": "ring"}, ValueError, "ring"),
    ],
    ids=lambda value: str(value)[:40],
)
def test_a_faulty_reader_is_refused_with_the_cause(arguments, error, message):
    with pytest.raises(error, match=message):
        TextCRF(**{"vocabulary": DIGITS} | arguments)


def test_a_character_that_no_label_spells_gives_a_warning():
    with pytest.warns(UserWarning, match=r"can never match; no label spells 'o' \(mind the case\)") as told:
        TextCRF(DIGITS, grammar="1|oo")
    assert told[0].filename == __file__


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (lambda r, x: r.decode(x[0]), ValueError, r"shape \(5, 13\); expected \[batch, frames, 13\]"),
        (lambda r, x: r.decode(torch.zeros(2, 5, 14)), ValueError, "the blank included"),
        (lambda r, x: r.decode(x.numpy()), TypeError, "logits must be a tensor"),
        (lambda r, x: r.decode(x.long()), TypeError, "floating-point"),
        (lambda r, x: r.decode(x, torch.tensor([5, 4])), ValueError, "mask has shape"),
        (lambda r, x: r.decode(x, blank_penalty=math.inf), ValueError, "blank_penalty must be finite"),
        (lambda r, x: r(x, torch.tensor([[1, 0], [1, 2]])), ValueError, "row 0, position 1.*other than the blank"),
        (lambda r, x: r(x, torch.tensor([[1], [13]])), ValueError, "token 13 at row 1"),
        (lambda r, x: r(x, torch.tensor([[1], [-1]])), ValueError, "-100 for padding"),
        (lambda r, x: r(x, torch.tensor([1, 2])), ValueError, r"expected \[2, tokens\]"),
        (lambda r, x: r(x, torch.ones(2, 1)), TypeError, "integer dtype"),
        (lambda r, x: r(x, [[1], [2]]), TypeError, "tokens must be a tensor or a list of strings"),
        (lambda r, x: r(x, torch.tensor([[1], [2]]), reduction="max"), ValueError, "reduction must be"),
        (lambda r, x: r.crf.to_dict(), TypeError, "of the TextCRF"),
        (lambda r, x: PatternCRF(r.crf.patterns), TypeError, "over text and not over labels"),
        (lambda r, x: r.crf.with_patterns(PatternSet(13)), TypeError, "another TextCRF"),
    ],
)
def test_a_faulty_call_is_refused_with_the_cause(call, error, message):
    with pytest.raises(error, match=message):
        call(TextCRF(DIGITS, patterns=["12"]), torch.randn(2, 5, 13))


def test_probabilities_in_the_place_of_logits_give_a_warning(recwarn):
    reader, probabilities = TextCRF(DIGITS), torch.randn(2, 5, 13).softmax(2)
    reader.decode(probabilities.log())
    assert not recwarn
    with pytest.warns(UserWarning, match=r"pass their \.log\(\)") as told:
        reader.decode(probabilities)
    assert told[0].filename == __file__


def size(reader):
    """The states, arcs and gates of what the reader runs for each frame."""
    circuit = pooling(reader._crf_model).model.circuit
    return circuit.num_slots + len(circuit.arc_set)


@pytest.mark.parametrize("grammar", [None, ".*", AMOUNT, rf".*total {AMOUNT}.*", r"[^ ]+@\w+\.com"])
def test_the_cost_follows_the_rule_and_not_the_vocabulary(grammar):
    large, small = TextCRF(CHINESE, grammar=grammar), TextCRF(["", *CHINESE[-100:]], grammar=grammar)
    assert size(large) == size(small) < 1000
    assert sum(diagnostics.automaton_size(large.crf)) < 100 * len(CHINESE)
    logits = torch.randn(2, 16, len(CHINESE))
    for found, labels in zip(large.decode(logits), large.crf.decode(logits), strict=True):
        assert found.tokens == [label for label in labels.unique_consecutive().tolist() if label]
        assert re.fullmatch(grammar or ".*", found.text)
    torch.testing.assert_close(large.log_fit(logits), large.crf.log_partition(logits.log_softmax(2)), atol=1e-4, rtol=0)


@pytest.mark.parametrize(
    ("vocabulary", "lengths"), [(CHINESE, (2, 4)), (["", *" abcdefghijklmnopqrstuvwxyz"], (5, 12))]
)
def test_a_thousand_boosted_terms_cost_about_their_length(vocabulary, lengths):
    draw = random.Random(0)
    letters = [piece for piece in vocabulary if piece.isalpha()]
    terms = list(dict.fromkeys("".join(draw.sample(letters, draw.randint(*lengths))) for _ in range(1000)))
    reader = TextCRF(vocabulary, patterns=dict.fromkeys(terms, 7.0))
    assert size(reader) < 30 * sum(map(len, terms))
    term = max(terms, key=len)
    logits = 4 * saying(term, vocabulary)
    logits[0, 1, 0] = 25  # The model itself drops the second character.
    assert reader.decode(logits)[0].text == term != TextCRF(vocabulary).decode(logits)[0].text


def test_a_forbidden_word_that_no_label_spells_is_not_ignored_silently():
    with pytest.warns(UserWarning, match=r"no label spells 'n', 'o' \(mind the case\)"):
        TextCRF(["", *"NO"], forbidden=["no"])


def test_probabilities_are_noticed_behind_padding():
    probabilities, mask = torch.rand(2, 12, 3).softmax(2), torch.arange(12) >= torch.tensor([[12], [9]])
    with pytest.warns(UserWarning, match="look like probabilities"):
        TextCRF(["", *"NO"]).decode(probabilities * mask[..., None], mask)


def test_a_count_over_a_large_vocabulary_is_refused_with_advice_that_works():
    vocabulary = ["", *map(chr, range(33, 6033))]
    with pytest.raises(ValueError, match=r"too large.*write \[A-Z0-9\]\{8\} and not \.\{8\}"):
        TextCRF(vocabulary, grammar=".{200}")
    assert len(TextCRF(vocabulary, grammar="[A-Z0-9]{200}").decode(torch.randn(1, 220, 6001))[0].text) == 200
