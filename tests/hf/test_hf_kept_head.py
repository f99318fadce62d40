"""from_classifier keeps a fine-tuned head, or says why it cannot."""

import json
import warnings

import pytest
import torch
from torch.testing import assert_close

transformers = pytest.importorskip("transformers")
peft = pytest.importorskip("peft")

from tiny_encoders import FAMILIES, tiny_config  # noqa: E402

from torch_patterncrf import START, PatternCRF, constraints  # noqa: E402
from torch_patterncrf.hf import PatternCRFForTokenClassification as Classifier  # noqa: E402

Stock = transformers.AutoModelForTokenClassification
LABELS = ["O", *(f"{prefix}-{kind}" for kind in ("PER", "LOC", "A", "B", "C") for prefix in "BI")]
IDS = torch.tensor([[5, 9, 7, 8]])
IMAGE = {"hidden_size": 24, "coordinate_size": 4, "shape_size": 4, "input_size": 32}
OTHER_HEADS = {
    "layoutlmv3": IMAGE,  # two layers, with ten labels or more
    "llama": {"token_classification_bias": False},  # named score
    "nomic_bert": {},  # renamed on saving
}


def stock_model(kind="bert", labels=LABELS):
    config = FAMILIES[kind]()[1] if kind in FAMILIES else tiny_config(kind, **OTHER_HEADS[kind])
    config.id2label, config.label2id = dict(enumerate(labels)), {name: i for i, name in enumerate(labels)}
    model = Stock.from_config(config).eval()
    for weight in model.parameters():
        weight.data += 0.1 * torch.randn_like(weight)  # Biases and norms too then differ from those of a new head.
    return model


def potentials(model, **inputs):
    return model(input_ids=IDS, word_mask=torch.ones_like(IDS), **inputs).potentials


@pytest.mark.parametrize("kind", [*FAMILIES, *OTHER_HEADS])
def test_the_potentials_are_the_old_logits_before_and_after_saving(tmp_path, kind):
    stock = stock_model(kind)
    wanted = stock(input_ids=IDS).logits
    stock.save_pretrained(tmp_path / "stock")
    for source in stock, tmp_path / "stock":
        model = Classifier.from_classifier(source)
        model.save_pretrained(tmp_path / "ours")
        loaded, report = Stock.from_pretrained(tmp_path / "ours", output_loading_info=True)
        assert not any(report.values()) and loaded.config.id2label == dict(enumerate(LABELS))
        for each in model, loaded, Classifier.from_classifier(tmp_path / "ours"):
            assert_close(potentials(each), wanted)
            assert not each.crf.weight.any() and ("O", "I-PER") in each.crf.forbidden
    assert torch.equal(stock(input_ids=IDS).logits, wanted)
    version = json.loads((tmp_path / "ours" / "config.json").read_text())["format_version"]
    assert version == (2 if kind in ("modernbert", "layoutlmv3") else 1)
    assert type(Classifier.from_encoder(tmp_path / "ours", ["a", "b"]).encoder) is type(stock.base_model)


def test_an_images_positions_get_no_potentials():
    stock, image = stock_model("layoutlmv3", LABELS[:3]), {"pixel_values": torch.randn(1, 3, 32, 32)}
    assert_close(potentials(Classifier.from_classifier(stock), **image), stock(input_ids=IDS, **image).logits)


@pytest.mark.parametrize("kind", ["bert", "modernbert"])
def test_it_trains_on_also_with_other_labels_and_lora(tmp_path, kind):
    model = Classifier.from_classifier(stock_model(kind))
    wanted = potentials(model)[..., :3]
    model.set_crf(LABELS[:3])
    model.save_pretrained(tmp_path / "base")
    lora = peft.LoraConfig(task_type="TOKEN_CLS", r=2, target_modules="all-linear")
    adapted = peft.get_peft_model(Classifier.from_pretrained(tmp_path / "base"), lora)
    assert_close(potentials(adapted), wanted)
    adapted(input_ids=IDS, labels=torch.tensor([[1, 2, 0, 0]])).loss.backward()
    torch.optim.SGD(adapted.parameters(), lr=0.1).step()
    adapted.save_pretrained(tmp_path / "adapter")
    loaded = peft.AutoPeftModelForTokenClassification.from_pretrained(str(tmp_path / "adapter"))
    assert loaded.crf.weight.any() and torch.equal(potentials(loaded), potentials(adapted.eval()))


@pytest.mark.parametrize(
    ("labels", "scheme"),
    [
        ("O B-X I-X", "BIO"),
        ("O B-X I-X E-X S-X", "BIOES"),
        ("O B-X I-X L-X U-X", "BILOU"),
        ("B-X M-X E-X S-X", "BMES"),
        ("O I-PER I-LOC B-LOC", None),  # IOB1, whose data never had two persons side by side
        ("O I-PER I-LOC", None),
        ("O PER LOC", None),
        ("LABEL_0 LABEL_1", None),
    ],
)
def test_the_rules_are_those_that_the_names_show(labels, scheme):
    stock = stock_model(labels=labels.split())
    model = Classifier.from_classifier(stock)
    assert set(model.crf.forbidden) == set(constraints.tagging_scheme(labels.split(), scheme) if scheme else ())
    if scheme is None:
        assert torch.equal(model(IDS, word_mask=torch.ones_like(IDS)).tags, stock(IDS).logits.argmax(2))


@pytest.mark.parametrize("kind", ["bert", "modernbert"])
def test_a_head_that_opens_spans_with_i_is_warned_of_and_the_advice_works(encoder, kind):
    stock = stock_model(kind, LABELS[:3])
    stock.classifier.weight.data.zero_()
    stock.classifier.bias.data = torch.tensor([0.0, -20.0, 5.0])
    model, options = Classifier.from_classifier(stock), {"tokenizer": encoder(kind), "aggregation_strategy": "first"}
    with pytest.warns(UserWarning, match="IOB1"):
        assert transformers.pipeline("ner", model=model, **options)(["Ada Moss"] * 5) == [[]] * 5
    model.set_crf(PatternCRF(model.crf.patterns, forbidden=constraints.tagging_scheme(LABELS[:3], "IOB1")))
    with warnings.catch_warnings():
        warnings.filterwarnings("error", ".*IOB1")
        found = transformers.pipeline("ner", model=model, **options)(["Ada Moss"] * 5)
    assert [span["word"] for (span,) in found] == ["Ada Moss"] * 5


@pytest.mark.parametrize(("openers", "warned_at"), [("IIII", 2), ("BIIIIIII", 7), ("IBIIB", None)])
def test_the_warning_comes_once_and_sooner_if_no_span_has_opened_with_b(encoder, openers, warned_at):
    model = Classifier.from_classifier(stock_model(labels=LABELS[:3]))
    model.classifier.weight.data.zero_()
    tagger, warned = transformers.pipeline("ner", model=model, tokenizer=encoder()), []
    for count, opener in enumerate(openers, 1):
        model.classifier.bias.data = 5 * torch.eye(3)["OBI".index(opener)]
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            tagger("Ada")
        warned += [count for warning in caught if "IOB1" in str(warning.message)]
    assert warned == ([warned_at] if warned_at else [])


@pytest.mark.filterwarnings("error:.*IOB1")
@pytest.mark.parametrize("case", ["BIOES", "no weights"])
def test_there_is_no_warning_where_iob1_is_not_the_cause(encoder, case):
    model = Classifier.from_classifier(stock_model(labels=LABELS[:3] + ["E-PER", "S-PER"] * (case == "BIOES")))
    if case == "no weights":
        model.set_crf(PatternCRF(model.crf.patterns, forbidden=model.crf.forbidden, learn_weights=False))
    model.classifier.bias.data[2] = 50
    found = transformers.pipeline("ner", model=model, tokenizer=encoder())(["Ada B Moss"] * 5)
    assert [words[1]["entity"] for words in found] == ["I-PER"] * 5


def test_options_go_to_the_stock_model(tmp_path):
    stock_model(labels=["LABEL_0", "LABEL_1", "LABEL_2"]).save_pretrained(tmp_path)
    options = {"id2label": dict(enumerate(LABELS[:3])), "dtype": torch.bfloat16, "classifier_dropout": 0.3}
    model = Classifier.from_classifier(tmp_path, **options)
    assert (model.encoder.dtype, model.classifier.weight.dtype, model.dropout.p) == (torch.bfloat16, torch.float32, 0.3)
    assert (START, "I-PER") in model.crf.forbidden


class OwnLoss(transformers.BertForTokenClassification):
    scale = 1

    def forward(self, input_ids, **inputs):
        return {"logits": self.scale * super().forward(input_ids, **inputs).logits}


def test_a_subclass_is_kept_only_if_its_logits_are_the_stock_ones():
    own = OwnLoss(tiny_config("bert", LABELS)).eval()
    assert_close(potentials(Classifier.from_classifier(own)), own(IDS)["logits"])
    own.scale = 2
    with pytest.raises(ValueError, match="its own forward changes the logits"):
        Classifier.from_classifier(own)


def test_what_cannot_be_kept_is_refused(encoder, tmp_path):
    whole_texts, deeper = transformers.BertForSequenceClassification(tiny_config("bert")), stock_model()
    whole_texts.save_pretrained(tmp_path)
    deeper.classifier = torch.nn.Sequential(torch.nn.Linear(16, 16), deeper.classifier)
    adapted = peft.get_peft_model(stock_model(), peft.LoraConfig(task_type="TOKEN_CLS"))
    for source, cause in [
        (encoder(), "no fitting weights for classifier.bias.*from_encoder"),
        (tmp_path, "saved as a BertForSequenceClassification"),
        (whole_texts, "cannot be kept"),
        (whole_texts.bert, "cannot be kept"),
        (deeper, "cannot be kept"),
        (adapted, "merge_and_unload"),
    ]:
        with pytest.raises((TypeError, ValueError), match=cause):
            Classifier.from_classifier(source)
    with pytest.raises(TypeError, match="loaded already"):
        Classifier.from_classifier(stock_model(), dtype=torch.float16)
    wanted = adapted.eval()(input_ids=IDS).logits
    assert_close(potentials(Classifier.from_classifier(adapted.merge_and_unload())), wanted)
