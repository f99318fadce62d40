"""Words are cut as in running text, and each is marked at its first piece."""

import pytest
import torch

transformers = pytest.importorskip("transformers")

from tiny_encoders import FAMILIES, numbered, save_encoder  # noqa: E402
from tokenizers import Tokenizer, models, normalizers  # noqa: E402

from torch_patterncrf.hf import encode_words, load_tokenizer  # noqa: E402

WORDS = ["Ada", "don't", "go"]


def pieces(tokenizer, text):
    return tokenizer(text, is_split_into_words=isinstance(text, list), add_special_tokens=False).tokens()


def save_backend(backend, folder):
    transformers.PreTrainedTokenizerFast(tokenizer_object=backend, unk_token="<unk>").save_pretrained(folder)
    return folder


@pytest.mark.parametrize("family", FAMILIES)
def test_words_are_cut_as_in_running_text(encoder, family):
    original = transformers.AutoTokenizer.from_pretrained(encoder(family))
    assert pieces(load_tokenizer(encoder(family)), WORDS) == pieces(original, " ".join(["I", *WORDS]))[1:]


def test_a_tokenizer_that_only_replaces_spaces_marks_words_too(tmp_path):  # as Gemma's does
    backend = Tokenizer(
        models.BPE(numbered("<unk>", "▁", "a", "b", "▁a", "▁b"), [("▁", "a"), ("▁", "b")], unk_token="<unk>")
    )
    backend.normalizer = normalizers.Replace(" ", "▁")
    assert pieces(load_tokenizer(save_backend(backend, tmp_path)), ["ab", "b"]) == ["▁a", "b", "▁b"]


def test_a_tokenizer_that_knows_no_space_gets_none(tmp_path):
    backend = Tokenizer(models.BPE(numbered("<unk>", "A", "C"), [], unk_token="<unk>"))
    assert pieces(load_tokenizer(save_backend(backend, tmp_path)), ["A", "C"]) == ["A", "C"]


@pytest.mark.parametrize("family", FAMILIES)
def test_missing_tokenizer_files_are_named(tmp_path, family):
    with pytest.raises(ValueError, match="its files are missing"):
        load_tokenizer(save_encoder(family, tmp_path, with_tokenizer=False))


def test_a_slow_tokenizer_is_refused(tmp_path):
    transformers.CanineTokenizer().save_pretrained(tmp_path)
    with pytest.raises(ValueError, match="expected a fast one"):
        load_tokenizer(tmp_path)


def test_every_word_has_one_mark_even_one_that_the_tokenizer_drops(encoder):
    tokenizer, sentences = load_tokenizer(encoder()), [["Al", "\u200b", "b"], []]
    labelled = encode_words(tokenizer, sentences, [[1, 2, 0], []])
    assert labelled.tokens(0) == ["[CLS]", "A", "##l", "[UNK]", "b", "[SEP]"]
    assert labelled["labels"] == [[-100, 1, -100, 2, 0, -100], [-100, -100]]
    assert encode_words(tokenizer, sentences, tensors=True)["word_mask"].tolist() == [[0, 1, 0, 1, 1, 0], [0] * 6]
    assert encode_words(tokenizer, sentences, [[1, 2, 0], []], max_length=4)["labels"][0] == [-100, 1, -100, -100]


@pytest.mark.parametrize(
    ("sentences", "labels", "cause"),
    [
        ([], None, "at least one sentence"),
        (["Ada", "left"], None, "lists of words"),
        ([["Ada"]], [[0], [0]], "1 sentences and labels for 2"),
        ([["Ada"]], [[0, 1]], "1 words and 2 labels"),
        ([["Ada"]], [["O"]], "label2id"),
    ],
)
def test_malformed_sentences_are_refused(encoder, sentences, labels, cause):
    with pytest.raises((TypeError, ValueError), match=cause):
        encode_words(load_tokenizer(encoder()), sentences, labels)


@pytest.mark.parametrize("options", [{}, {"add_prefix_space": True}, {"add_prefix_space": False}], ids=str)
@pytest.mark.parametrize("family", FAMILIES)
def test_the_pieces_do_not_depend_on_how_the_tokenizer_was_loaded(encoder, family, options):
    plain = transformers.AutoTokenizer.from_pretrained(encoder(family))
    wanted = pieces(plain, " ".join(["I", *WORDS]))[1:]
    for load in transformers.AutoTokenizer.from_pretrained, load_tokenizer:
        encoding = encode_words(load(encoder(family), **options), [WORDS])
        found = zip(encoding.tokens(0), encoding.word_ids(0), strict=True)
        assert [piece for piece, word in found if word is not None] == wanted


@pytest.mark.parametrize("family", FAMILIES)
def test_the_callers_tokenizer_is_not_changed(encoder, family):
    tokenizer = transformers.AutoTokenizer.from_pretrained(encoder(family), truncation_side="left")
    tokenizer.backend_tokenizer.enable_truncation(7)

    def state():
        return tokenizer.backend_tokenizer.to_str(), dict(tokenizer.special_tokens_map), tokenizer.truncation_side

    before = state()
    encode_words(tokenizer, [WORDS, ["a"]], max_length=6, stride=1, tensors=True)
    assert state() == before


def test_a_later_change_of_the_tokenizer_is_followed(encoder):
    tokenizer = transformers.AutoTokenizer.from_pretrained(encoder("roberta"))
    assert encode_words(tokenizer, [["Al"]]).tokens(0) == ["<s>", "ĠA", "l", "</s>"]
    tokenizer.add_tokens(["Al"])
    tokenizer.padding_side = "left"
    encoding = encode_words(tokenizer, [["Al"], ["Al", "Al"]], tensors=True)
    assert encoding["word_mask"].tolist()[0][0] == encoding["attention_mask"][0, 0] == 0
    assert len(tokenizer) - 1 in encoding["input_ids"][0]


def test_a_tokenizer_without_a_padding_token_gives_a_batch(encoder):
    tokenizer = transformers.AutoTokenizer.from_pretrained(encoder("gpt2"))
    batch = encode_words(tokenizer, [["Al", "b"], ["c"]], [[1, 0], [2]], tensors=True)
    assert torch.equal(batch["labels"], torch.tensor([[1, -100, 0], [2, -100, -100]]))
    assert batch["attention_mask"].tolist() == [[1, 1, 1], [1, 0, 0]] and tokenizer.pad_token is None
