import shutil
import string

import pytest
import torch
from lightning.pytorch import Callback
from made_up import QUICK
from patterncrf_training import InputError, ModelOptions, TrainingOptions, fit_tagger, load_tagger
from patterncrf_training.tagger.transformer import TransformerEncoder

transformers = pytest.importorskip("transformers")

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
