"""Words are cut as in running text, and each is marked at its first piece."""

import pytest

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
