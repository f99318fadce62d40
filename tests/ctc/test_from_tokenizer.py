"""``TextCRF.from_tokenizer`` against what each CTC tokenizer of transformers decodes itself."""

import json
from types import SimpleNamespace

import pytest
import torch

from torch_patterncrf.ctc import TextCRF

transformers = pytest.importorskip("transformers")
tokenizers = pytest.importorskip("tokenizers")

PIECES = ["▁", "▁a", "▁the", "a", "b", "é", ".", "▁,"]


def from_file(kind, folder, names, **options):
    (folder / "vocab.json").write_text(json.dumps({name: index for index, name in enumerate(names)}))
    return getattr(transformers, kind)(str(folder / "vocab.json"), **options)


def of_pieces(kind, names, **special):
    inner = tokenizers.Tokenizer(tokenizers.models.Unigram([(name, -1.0) for name in names], names.index("<unk>")))
    inner.pre_tokenizer, inner.decoder = tokenizers.pre_tokenizers.Metaspace(), tokenizers.decoders.Metaspace()
    return getattr(transformers, kind)(tokenizer_object=inner, unk_token="<unk>", **special)


def wav2vec(folder, names=("<pad>", "<s>", "</s>", "<unk>", "|", *"AB'1.25"), **options):
    return from_file("Wav2Vec2CTCTokenizer", folder, names, **options)


@pytest.mark.parametrize(
    ("make", "blank"),
    [
        (wav2vec, 0),
        (lambda folder: wav2vec(folder, do_lower_case=True), 0),
        (
            lambda folder: wav2vec(
                folder, [*"ab_", "[UNK]", "[PAD]"], unk_token="[UNK]", pad_token="[PAD]", word_delimiter_token="_"
            ),
            4,
        ),
        (lambda folder: wav2vec(folder, ["<s>", "<pad>", "</s>", "<unk>", *"|ab"]), 1),
        (
            lambda folder: from_file(
                "Wav2Vec2PhonemeCTCTokenizer",
                folder,
                ["<pad>", "<s>", "</s>", "<unk>", "|", "a", "a\u02d0", "tʃ"],
                do_phonemize=False,
                word_delimiter_token="|",
            ),
            0,
        ),
        (lambda _: of_pieces("ParakeetTokenizer", ["<unk>", *PIECES, "<pad>"], pad_token="<pad>"), 9),
        (
            lambda _: transformers.LasrTokenizer(
                vocab=[(name, -1.0) for name in ["<pad>", "</s>", "<unk>", *PIECES]], extra_ids=0
            ),
            0,
        ),
    ],
    ids=["wav2vec", "lower case", "fine-tuned", "padding second", "phonemes", "parakeet", "lasr"],
)
def test_the_text_is_the_tokenizers_own(make, blank, tmp_path):
    tokenizer = make(tmp_path)
    reader, logits = TextCRF.from_tokenizer(tokenizer), torch.randn(30, 9, len(tokenizer))
    expected = [tokenizer.decode(row.tolist(), clean_up_tokenization_spaces=False).strip() for row in logits.argmax(2)]
    assert [best.text.strip() for best in reader.decode(logits)] == expected
    assert reader.to_dict()["blank"] == blank


def test_the_blank_need_not_be_the_padding_token(tmp_path):
    names, special = ["<s>", "<pad>", "</s>", "<unk>", *PIECES], {"bos_token": "<s>", "pad_token": "<pad>"}
    stored = TextCRF.from_tokenizer(of_pieces("ParakeetTokenizer", names, **special)).to_dict()
    assert (stored["blank"], stored["vocabulary"][:6]) == (0, ["", "", "</s>", "<unk>", " ", " a"])
    stored = TextCRF.from_tokenizer(wav2vec(tmp_path), blank=1, num_labels=6).to_dict()
    assert (stored["blank"], stored["vocabulary"]) == (1, ["", "", "</s>", "<unk>", " ", "A"])


def test_a_pipeline_knows_its_blank_and_a_doubtful_one_is_named(tmp_path):
    tokenizer = wav2vec(tmp_path, ["<pad>", "<s>", "</s>", "<unk>", *"|ab", "<blank>"])
    with pytest.warns(UserWarning, match="label 7 is taken for the blank"):
        assert TextCRF.from_tokenizer(tokenizer).to_dict()["blank"] == 7
    for config, blank in ({"pad_token_id": 0}, 0), ({"pad_token_id": 0, "blank_token_id": 1}, 1):
        pipeline = SimpleNamespace(tokenizer=tokenizer, model=SimpleNamespace(config=SimpleNamespace(**config)))
        assert TextCRF.from_tokenizer(pipeline).to_dict()["blank"] == blank


def test_an_unknown_token_is_no_part_of_an_amount(tmp_path):
    tokenizer = wav2vec(tmp_path)
    labels = torch.tensor([tokenizer.convert_tokens_to_ids(["1", "<unk>", "2", ".", "5", "2"])])
    reader = TextCRF.from_tokenizer(tokenizer, grammar=r"\d+\.\d\d")
    assert reader.log_fit(20.0 * torch.eye(len(tokenizer))[labels]) < -15


def test_another_kind_of_tokenizer_needs_its_blank_named():
    tokenizer = of_pieces("PreTrainedTokenizerFast", ["<unk>", *PIECES])
    model = SimpleNamespace(config=SimpleNamespace(pad_token_id=0))
    for given in tokenizer, SimpleNamespace(tokenizer=tokenizer, model=model):
        with pytest.raises(ValueError, match=r"does not merge repeats.*blank="):
            TextCRF.from_tokenizer(given)
    assert TextCRF.from_tokenizer(tokenizer, blank=9).to_dict()["vocabulary"][-3:] == [".", " ,", ""]
    with pytest.raises(TypeError, match="expected a tokenizer"):
        TextCRF.from_tokenizer("facebook/wav2vec2-base-960h")
