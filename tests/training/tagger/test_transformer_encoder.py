import shutil
import string

import pytest
import torch
from lightning.pytorch import Callback
from made_up import QUICK
from patterncrf_training import InputError, ModelOptions, TrainingOptions, fit_tagger, load_tagger
from patterncrf_training.tagger.transformer import TransformerEncoder

transformers = pytest.importorskip("transformers")

from tiny_encoders import FAMILIES, save_encoder  # noqa: E402

PIECES = ["[PAD]", "[UNK]", "[CLS]", "[SEP]", "[MASK]", *string.ascii_lowercase]
PIECES += [f"##{letter}" for letter in string.ascii_lowercase]


@pytest.fixture
def tiny_bert(tmp_path):
    """Random weights, one piece a letter, and room for 16 pieces."""
    torch.manual_seed(0)
    config = transformers.BertConfig(
        vocab_size=len(PIECES),
        hidden_size=16,
        num_hidden_layers=1,
        num_attention_heads=2,
        intermediate_size=16,
        max_position_embeddings=18,
    )
    transformers.BertModel(config).save_pretrained(tmp_path / "bert")
    transformers.BertTokenizer(vocab={piece: i for i, piece in enumerate(PIECES)}).save_pretrained(tmp_path / "bert")
    return tmp_path / "bert"


def test_each_word_is_read_at_its_first_piece_however_long_the_sentence(tiny_bert):
    encoder = TransformerEncoder.from_pretrained(str(tiny_bert), 0.0)
    long = [letter + "xy" * (i % 4) for i, letter in enumerate(string.ascii_lowercase)] + ["a" + "z" * 40, "b"]
    inputs = encoder.prepare([["cd", "\u200b", "e"], long])
    first_pieces = [[PIECES[i] for i in row] for row in inputs["ids"].flatten()[inputs["pieces"]].tolist()]
    assert inputs["ids"].shape[1] == 16 and first_pieces[1] == [word[0] for word in long]
    assert (first_pieces[0][0], first_pieces[0][2]) == ("c", "e")
    hidden = encoder(**inputs)
    assert hidden.shape == (2, 28, 16) and not hidden[0, 1].any() and hidden[0, 2].any()


def test_it_trains_at_its_own_rate_into_a_self_contained_folder(tiny_bert, train_file, tmp_path):
    rates = {}

    class Rates(Callback):
        def on_before_optimizer_step(self, trainer, module, optimizer):
            by_parameter = {p: group["lr"] for group in optimizer.param_groups for p in group["params"]}
            rates.update({name: by_parameter[p] for name, p in module.model.named_parameters()})
            assert all(p.grad is not None for p in module.parameters() if p.requires_grad), "DDP would wait"

    model = ModelOptions(encoder=str(tiny_bert), dropout=0.0)
    training = TrainingOptions(max_epochs=1, learning_rate=0.03, pretrained_learning_rate=0.01)
    trained = fit_tagger(
        train_file, tmp_path / "m", model=model, training=training, trainer=QUICK | {"callbacks": Rates()}
    )
    assert (rates.pop("projection.weight"), rates.pop("crf.weight"), set(rates.values())) == (0.03, 0.02, {0.01})

    shutil.rmtree(tiny_bert)
    loaded, sentences = load_tagger(tmp_path / "m"), [["Ada", "Moss", "left", "New", "York"]]
    assert loaded.tag(sentences, confidence=True) == trained.tag(sentences, confidence=True)
    assert loaded.evaluate(train_file)["accuracy"] > 0.9


def test_a_folder_that_holds_no_model_is_refused(tmp_path):
    with pytest.raises(InputError, match="--encoder"):
        TransformerEncoder.from_pretrained(str(tmp_path), 0.0)


def read_pieces(encoder, words):
    inputs = encoder.prepare([words])
    return encoder.tokenizer.convert_ids_to_tokens(inputs["ids"].flatten()[inputs["pieces"][0]])


@pytest.mark.parametrize(("family", "mark"), [("roberta", "Ġ"), ("modernbert", "Ġ"), ("qwen2", "Ġ"), ("xlnet", "▁")])
def test_words_start_as_in_pretraining_before_and_after_saving(tmp_path, family, mark):
    encoder = TransformerEncoder.from_pretrained(save_encoder(family, tmp_path / family), 0.0)
    words = [letter + "xy" for letter in string.ascii_letters * 4]  # more than XLNet's window
    for each in encoder, TransformerEncoder.restore(tmp_path, encoder.save(tmp_path)):
        assert read_pieces(each, words) == [mark + word[0] for word in words]
    encoder(**encoder.prepare([words[:3], words[:1]])).sum().backward()
    assert all(p.grad is not None for p in encoder.parameters() if p.requires_grad), "DDP would wait"
    assert encoder.pretrained.training and encoder.pretrained.get_input_embeddings().weight.requires_grad


@pytest.mark.parametrize(
    ("family", "pieces"),
    [("modernbert", ["[CLS]", "A", "l", "'", "s", "[SEP]"]), ("qwen2", ["ĠA", "l", "Ġ'", "s"])],
)
def test_a_folder_of_format_1_cuts_words_as_its_training_did(tmp_path, family, pieces):
    source = save_encoder(family, tmp_path / family)
    transformers.AutoConfig.from_pretrained(source).save_pretrained(tmp_path / "encoder")
    transformers.AutoTokenizer.from_pretrained(source, add_prefix_space=True).save_pretrained(tmp_path / "encoder")
    encoder = TransformerEncoder.restore(tmp_path, {"kind": "transformer"})
    assert encoder.tokenizer.convert_ids_to_tokens(encoder.prepare([["Al's"]])["ids"][0]) == pieces


@pytest.mark.parametrize("family", ["bert", "modernbert"])
def test_an_encoder_without_tokenizer_files_is_refused(tmp_path, family):
    with pytest.raises(InputError, match=r"--encoder .*no usable tokenizer.*files are missing"):
        TransformerEncoder.from_pretrained(save_encoder(family, tmp_path, with_tokenizer=False), 0.0)


def test_the_tokenizer_of_a_larger_model_is_refused(tiny_bert):
    FAMILIES["bert"]()[0].save_pretrained(tiny_bert)
    with pytest.raises(InputError, match="the tokenizer has 115 pieces and the model 57"):
        TransformerEncoder.from_pretrained(str(tiny_bert), 0.0)


def test_a_model_that_reads_no_text_is_refused(tiny_bert):
    config = transformers.ViTConfig(hidden_size=12, num_hidden_layers=1, intermediate_size=4, image_size=16)
    transformers.ViTModel(config).save_pretrained(tiny_bert)
    with pytest.raises(InputError, match="ViTModel cannot encode text"):
        TransformerEncoder.from_pretrained(str(tiny_bert), 0.0)
