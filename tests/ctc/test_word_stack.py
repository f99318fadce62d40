"""A reader with words in the rest of the stack: gradients, storing, settings, sizes and messages."""

import copy
import itertools
import json
import math
import pickle
import random
import warnings

import pytest
import torch

from torch_patterncrf._backends.compiled.machine import checked
from torch_patterncrf._models import pooling
from torch_patterncrf.ctc import NgramModel, TextCRF

VOCABULARY = ["", " ", "a", "b", " a", "ab"]
LM = NgramModel.from_text(["a b", "ab a", "a b a"], 3)
LETTERS = ["", " ", *"abcdefghijklmnopqrstuvwxyz"]


def full_reader(**changes):
    words = {"lexicon": ["a", "b", "ab"], "hotwords": {"a b": 1.0, "ba": 0.5}, "lm": LM, "lm_weight": 0.5}
    return TextCRF(VOCABULARY, **words | {"word_bonus": 0.25, "grammar": ".*a.*", "patterns": {"  ": -1.0}} | changes)


def logits_of(vocabulary, frames, blank=0):
    """A frame for each string, or dict from strings to logits, and a blank after each."""
    logits = torch.zeros(1, 2 * len(frames), len(vocabulary))
    logits[0, 1::2, blank] = 14
    for index, frame in enumerate(frames):
        for piece, value in (frame if isinstance(frame, dict) else {frame: 14}).items():
            logits[0, 2 * index, vocabulary.index(piece)] = value
    return logits


def answers(reader):
    logits = torch.randn(2, 6, 6, generator=torch.Generator().manual_seed(0))
    return reader.transcribe(logits, n=3), reader.log_prob(logits, ["a b", "ba a"]).tolist()


@pytest.mark.parametrize("backend", ["numba", "torch"])
@pytest.mark.parametrize("targets", [["a b", "ba  a"], torch.tensor([[2, 1, 3], [3, 2, 4]])], ids=["texts", "tokens"])
def test_training_passes_gradcheck(targets, backend):
    reader, mask = full_reader(backend=backend).double(), torch.tensor([[1, 1, 1, 1, 1], [1, 0, 1, 1, 1]])
    logits = torch.randn(2, 5, 6, dtype=torch.float64, requires_grad=True)

    def losses(logits, weight):
        return torch.func.functional_call(reader, {"weight": weight}, (logits, targets, mask), {"reduction": "none"})

    assert losses(logits, reader.weight).isfinite().all()
    assert torch.autograd.gradcheck(losses, (logits, reader.weight.detach().requires_grad_()), fast_mode=True)


def test_strings_are_reduced_by_their_characters_and_a_refused_one_is_named():
    reader, logits = full_reader(), torch.randn(2, 5, 6, requires_grad=True)
    losses = reader(logits, ("a b", "a"), reduction="none")
    torch.testing.assert_close(reader(logits, ["a b", "a"], reduction="token_mean"), losses.sum() / 4)
    with pytest.warns(UserWarning, match="row 1, 'A', breaks the rules or cannot be spelled"):
        (gradient,) = torch.autograd.grad(reader(logits, ["a b", "A"]), logits)
    assert gradient[0].any() and not gradient[1].any()
    assert reader(logits[:0], []) == 0 and reader.transcribe(logits[:0]) == []
    with pytest.raises(TypeError, match="list of strings"):
        reader(logits, "ab")
    with pytest.raises(ValueError, match="1 texts for 2 rows"):
        reader.align(logits, ["a"])


def test_a_string_needs_no_last_delimiter_where_the_model_writes_one():
    reader, logits = TextCRF(LETTERS), logits_of(LETTERS, "a cat ")
    assert reader(logits, ["a cat"]) < 0.01 < 10 < reader(logits, torch.tensor([[2, 1, 4, 2, 21]]))


@pytest.mark.parametrize("value", [math.nan, math.inf])
def test_a_broken_row_of_strings_spoils_only_itself(value):
    reader, logits = full_reader(), torch.randn(2, 5, 6)
    logits[0, 2, 1] = value
    losses = reader(logits.requires_grad_(), ["a", "a"], reduction="none")
    gradients = torch.autograd.grad(losses[1], [logits, reader.weight])
    assert losses[0].isnan() and all(gradient.isfinite().all() for gradient in gradients)
    for method in reader.transcribe, lambda logits: reader.align(logits, ["a", "a"]):
        with pytest.raises(ValueError, match=r"row 0.*NaN"):
            method(logits)


@pytest.mark.parametrize("fill", [torch.finfo(torch.float32).min, -1e9, 2e4, 9e3])
def test_a_frame_that_is_filled_with_one_number_is_uniform(fill):
    reader, logits, tokens = TextCRF(["", "a", "b"]), torch.randn(1, 6, 3), torch.tensor([[1, 2]])
    logits[0, 4:] = fill
    expected = torch.nn.functional.ctc_loss(logits.log_softmax(2).transpose(0, 1), tokens, [6], [2], reduction="sum")
    torch.testing.assert_close([reader(logits, tokens), reader(logits, ["ab"])], [expected, expected])


def test_a_reader_with_everything_is_stored_whole(tmp_path):
    reader = full_reader()
    reader.unknown_penalty = 0.75
    stored = json.loads(json.dumps(reader.to_dict()))
    assert stored["version"] == 2 and TextCRF(VOCABULARY).to_dict()["version"] == 1
    for other in TextCRF.from_dict(stored), pickle.loads(pickle.dumps(reader)), copy.deepcopy(reader):
        assert answers(other) == answers(reader) and other.to_dict() == stored
    assert b"ctc._" not in pickle.dumps((reader, answers(reader))), "a pickle names only public modules"
    torch.save(LM, tmp_path / "lm.pt")
    assert torch.load(tmp_path / "lm.pt", weights_only=True).log_prob("a b") == LM.log_prob("a b")


def test_trained_weights_load_under_another_model_but_not_for_other_hot_words():
    reader = full_reader()
    assert reader.weight.tolist() == [-1, 1, 0.5]
    full_reader(lm=None, lexicon=None).load_state_dict(reader.state_dict())
    with pytest.raises(RuntimeError, match="other patterns"):
        full_reader(hotwords=["a b", "bb"]).load_state_dict(reader.state_dict())


def test_the_scales_can_be_set_on_a_built_reader():
    reader, settings = full_reader(lexicon=None), {"lm_weight": 2, "word_bonus": -1, "unknown_penalty": 3}
    for name, value in settings.items():
        setattr(reader, name, value)
    assert answers(reader) == answers(full_reader(lexicon=None, **settings))
    plain, logits = TextCRF(VOCABULARY), torch.randn(1, 4, 6)
    layer, plain.word_bonus = plain.crf, 2
    assert answers(plain) == answers(other := TextCRF(VOCABULARY, word_bonus=2))
    assert layer.log_partition(logits) == other.crf.log_partition(logits)
    for name, value in ("lm_weight", -1), ("word_bonus", math.nan), ("unknown_penalty", 1e9):
        with pytest.raises(ValueError, match=name):
            setattr(reader, name, value)
    assert (reader.lm_weight, reader.word_bonus, reader.unknown_penalty) == (2, -1, 3)


def test_a_huge_penalty_costs_float32_logits_no_accuracy():
    logits, lm = torch.randn(4, 30, len(LETTERS)), NgramModel.from_text(["abracadabra a b", "b a"], 2)
    reader, closed = TextCRF(LETTERS, lm=lm, unknown_penalty=1e6), TextCRF(LETTERS, lm=lm, lexicon=lm.words)
    assert reader.decode(logits) == closed.decode(logits)
    torch.testing.assert_close(reader.log_prob(logits, ["a b"] * 4), closed.log_prob(logits, ["a b"] * 4))
    torch.testing.assert_close(reader.crf.log_partition(logits).float(), closed.crf.log_partition(logits))


def test_the_strongest_patterns_are_the_readers_own():
    assert [weight for _, weight in full_reader().crf.strongest_patterns(2)] == [-1, 1]


@pytest.mark.filterwarnings("ignore")
def test_a_loss_with_words_cannot_be_traced():
    with pytest.raises(RuntimeError, match="a graph cannot hold"):
        torch.jit.trace(full_reader(), (torch.randn(1, 5, 6), torch.tensor([[2]])))


def test_the_layer_over_frames_exports_with_its_words():
    reader, logits = full_reader(), torch.randn(2, 6, 6)

    class Decoder(torch.nn.Module):
        def __init__(self):
            super().__init__()
            self.crf = reader.crf

        def forward(self, logits):
            return self.crf.decode(logits)

    labels = torch.export.export(Decoder(), (logits,)).module()(logits).tolist()
    texts = ["".join(VOCABULARY[label] for label, _ in itertools.groupby(row)) for row in labels]
    assert texts == [best.text for best in reader.decode(logits)]


def made_up_words(count, shortest, longest):
    draw, found = random.Random(count), set()
    while len(found) < count:
        found.add("".join(draw.choices(LETTERS[2:], range(26, 0, -1), k=draw.randint(shortest, longest))))
    return sorted(found)


@pytest.mark.parametrize("kind", ["hotwords", "patterns", "lexicon"])
def test_words_over_pieces_cost_about_their_length(kind):
    vocabulary = [*LETTERS, *made_up_words(300, 2, 3), *(" " + piece for piece in made_up_words(1000, 1, 5))]
    words = made_up_words(400, 6, 9)
    given = {rf"\b{word}\b": 4.0 for word in words} if kind == "patterns" else words
    reader = TextCRF(vocabulary, **{kind: given})
    assert len(pooling(reader._crf_model).model.automaton.run_key) < 60_000  # Words times pieces are 400,000.
    frames = [*words[0][:-1], {words[0][-1]: 12, "z" if words[0][-1] != "z" else "y": 14}, " ", *words[1]]
    assert reader.decode(logits_of(vocabulary, frames))[0].text == f"{words[0]} {words[1]}"


@pytest.mark.parametrize("backend", ["numba", "torch"])
def test_hypotheses_of_a_long_row_differ_where_it_is_in_doubt(backend, monkeypatch):
    monkeypatch.setattr("torch_patterncrf._backends.compiled.launch._TAPE_BYTES", 2**12)  # With checkpoints.
    frames = [*"the ", {"c": 14, "b": 13.5}, *"at sat on the ", {"m": 14, "h": 12}, *"at"]
    (found,) = TextCRF(LETTERS, hotwords={"hat": 1.0}, backend=backend).transcribe(logits_of(LETTERS, frames), n=4)
    expected = [f"the {first} sat on the {last}" for last in ("mat", "hat") for first in ("cat", "bat")]
    assert [one.text for one in found] == expected
    assert [(word.start, word.stop) for word in found[0].words[:2]] == [(0, 5), (8, 13)]
    assert [word.confidence > 0.9 for word in found[0].words] == [True, False, True, True, True, False]


@pytest.mark.parametrize("moves", [1, 3, 64])
def test_the_kernel_of_the_search_stays_inside_its_buffers(moves, monkeypatch):
    monkeypatch.setattr("torch_patterncrf.ctc._alternatives._FIRST_MOVES", moves)
    monkeypatch.setattr("torch_patterncrf._backends.compiled.launch._TAPE_BYTES", 2**8 * moves)
    logits = torch.randn(1, 30, len(LETTERS), dtype=torch.float64)
    dense = {"lm": NgramModel.from_text(made_up_words(900, 2, 9), 2, unit="character")}  # It has a block.
    for words in dense, {"lexicon": ["ab", "c"]}:
        with checked():
            (found,) = TextCRF(LETTERS, **words, backend="numba").transcribe(logits, n=4)
        (expected,) = TextCRF(LETTERS, **words, backend="torch").transcribe(logits, n=4)
        assert [one.text for one in found] == [one.text for one in expected]


def test_ties_and_the_limit_of_the_search(monkeypatch):
    (found,) = TextCRF(LETTERS, lexicon=["ab", "c"]).transcribe(torch.zeros(1, 40, len(LETTERS)), n=30)
    assert len({tuple(one.text.split()) for one in found}) == 30
    monkeypatch.setattr("torch_patterncrf.ctc._alternatives._MOST_MOVES", 100)
    monkeypatch.setattr("torch_patterncrf.ctc._alternatives._FIRST_MOVES", 1)
    with pytest.raises(ValueError, match="ask for fewer"):
        TextCRF(LETTERS, grammar="abc|xyz").transcribe(logits_of(LETTERS, "abc" + " " * 20), n=2)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (
            {"lm": NgramModel.from_text(made_up_words(300, 3, 5), 2)},
            r"903 n-grams is too large.*500 states.*pruned\(451",
        ),
        ({"lm": NgramModel.from_text(made_up_words(100, 6, 9), 2)}, "303 n-grams is too large.*beam"),
        ({"hotwords": made_up_words(20, 6, 9), "grammar": ".{40}"}, "20 hot words and 1 expression together"),
        ({"lexicon": made_up_words(200, 6, 9)}, "lexicon of 200 words is too large"),
    ],
)
def test_too_many_states_are_refused_with_the_size_and_a_way_out(arguments, message, monkeypatch):
    monkeypatch.setattr("torch_patterncrf._circuit.text.contexts.MAX_STATES", 500)
    with pytest.raises(ValueError, match=message):
        TextCRF(LETTERS, **arguments)


@pytest.mark.parametrize(
    ("arguments", "error", "message"),
    [
        ({"lm": NgramModel.from_text(["THE CAT", "a DOG"], 2)}, ValueError, "3 of the 4 words.*another letter case"),
        ({"lm": NgramModel.from_text(["THE CAT"], 2, unit="character")}, ValueError, "another letter case"),
        ({"lexicon": ["CAT"]}, ValueError, "another letter case"),
        ({"lexicon": ["кот"]}, ValueError, "cannot spell 1 of the 1 words of the lexicon: 'кот'"),
        ({"lexicon": ["cat c a t"]}, ValueError, "must be one word"),
        ({"lexicon": "words.txt"}, TypeError, "lexicon must be a list of strings"),
        ({"lexicon": ["cat"], "grammar": "dog"}, ValueError, "matches no text.*lexicon"),
        ({"hotwords": "cat"}, TypeError, "hotwords must be a list"),
        ({"hotwords": {"a b": 1, "a  b": 2}}, ValueError, "differ only in their spacing"),
        ({"hotwords": {"cat": math.inf}}, ValueError, "weight of 'cat' must be finite"),
        ({"lm": "model.arpa"}, TypeError, "from_arpa"),
    ],
)
def test_faulty_words_are_refused_with_the_cause(arguments, error, message):
    with pytest.raises(error, match=message):
        TextCRF(LETTERS, **arguments)


HINDI = ["", *sorted(set("यह दिल्ली है"))]


@pytest.mark.parametrize(
    ("vocabulary", "arguments", "message"),
    [
        ([" ", "a", ""], {}, "pass blank=2"),
        (["<unk>", "a", "<blank>"], {}, "pass blank=2"),
        (["", "\ufeff0", "1"], {}, "utf-8-sig"),
        (["", *"малос", "ы ", " "], {"grammar": "мыло|мало"}, "spell 'ыло'.*only in 'ы '"),
        (["", *"малос", "ы ", " "], {"grammar": "мы|мало"}, "only in 'ы '"),
        (["", *"малос", "ы ", " "], {"lexicon": ["мыло", "мало", "мы"]}, "1 of the 3 words of the lexicon: 'мыло'"),
        (HINDI, {"patterns": [r"\bदिल्ली\b"]}, "border of a word at 'ी'"),
        (["", *"北京市"], {"forbidden": [r"\b(北京|市)"]}, "border of a word at '北'"),
        (LETTERS, {"grammar": "cat|dog", "patterns": ["cow", "cat"]}, "no text that holds 'cow', so"),
        (LETTERS, {"grammar": "cat|dog", "hotwords": ["cow", "cat"]}, "no text that holds <hot word 'cow'>, so"),
        (LETTERS, {"forbidden": ["w"], "hotwords": ["cow", "cat"]}, "no text that holds <hot word 'cow'>, so"),
        (LETTERS, {"lexicon": ["cat"], "patterns": ["cow"]}, "no text that holds 'cow'"),
        (LETTERS, {"hotwords": ["Ada", "cat"]}, r"hotwords: 'Ada' \(mind the case\)"),
        (["", "|", "a", "b"], {"lm": LM}, "no label spells a space"),
        (["", "|", "a", "b"], {"lexicon": ["ab"]}, r"write ' ' for '\|'"),
        (["", *"北京市"], {"hotwords": ["北京"]}, "one word; use patterns"),
        ([" ", "a", "_"], {}, "pass blank=2"),
        (["", *"北京市"], {"lexicon": ["北京"]}, None),
        (["<ctc>", "", "a"], {}, None),
        (["-", "a", ""], {}, None),
        (["<pad>", "a", ""], {}, None),
        (["", *"малос", "ы ", " "], {"grammar": "мы .*"}, None),
        (HINDI, {"hotwords": ["दिल्ली"], "patterns": [r"\bयह\b"]}, None),
        (LETTERS, {"lm": NgramModel.from_text(["the cat's 2 ears"], 2), "hotwords": ["cat", " cat", ""]}, None),
    ],
)
def test_what_would_fail_silently_gets_one_warning(vocabulary, arguments, message):
    if message is None:
        stored = quietly(lambda: TextCRF(vocabulary, **arguments)).to_dict()
    else:
        with pytest.warns(UserWarning, match=message) as told:
            stored = TextCRF(vocabulary, **arguments).to_dict()
        assert len(told) == 1
    assert quietly(lambda: TextCRF.from_dict(stored)).to_dict() == stored


def quietly(make):
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        return make()
