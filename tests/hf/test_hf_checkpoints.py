"""The classifier on real checkpoints. These tests download them, so only `make test-models` runs them."""

import re
from pathlib import Path

import pytest
from torch.testing import assert_close

transformers = pytest.importorskip("transformers")

from torch_patterncrf import hf  # noqa: E402

pytestmark = pytest.mark.models

Classifier = hf.PatternCRFForTokenClassification
TAGGER = "dslim/bert-base-NER"
NAMES = ["distilbert/distilbert-base-uncased", "FacebookAI/roberta-base", "FacebookAI/xlm-roberta-base", TAGGER]
WORDS = ["Ada", "Lovelace", "didn't", "visit", "Zürich", "in", "1843", "."]
LABELS, TAGS = ["O", "B-X", "I-X", "E-X", "S-X"], [1, 3, 0, 0, 4, 0, 0, 0]


@pytest.fixture(autouse=True)
def online(monkeypatch):
    monkeypatch.setattr("huggingface_hub.constants.HF_HUB_OFFLINE", False)


@pytest.mark.parametrize("name", NAMES)
def test_words_are_cut_as_in_running_text_however_the_tokenizer_was_loaded(name):
    plain = transformers.AutoTokenizer.from_pretrained(name)
    wanted = plain(" " + " ".join(WORDS))["input_ids"]
    others = (transformers.AutoTokenizer.from_pretrained(name, add_prefix_space=space) for space in (False, True))
    for tokenizer in plain, hf.load_tokenizer(name), *others:
        assert hf.encode_words(tokenizer, [WORDS])["input_ids"] == [wanted]


@pytest.mark.parametrize("name", NAMES)
def test_it_trains_on_windows_and_answers_the_same_after_saving(name, tmp_path):
    tokenizer, model = transformers.AutoTokenizer.from_pretrained(name), Classifier.from_encoder(name, LABELS)
    batch = hf.encode_words(tokenizer, [WORDS * 3], [TAGS * 3], max_length=7, stride=1, tensors=True)
    assert batch["labels"][batch["labels"] != -100].tolist() == TAGS * 3
    output = model(**batch)
    output.loss.backward()
    assert all(weight.grad.isfinite().all() for weight in model.parameters())
    model.save_pretrained(tmp_path)
    again = Classifier.from_pretrained(tmp_path, output_hidden_states=True)(**batch)
    assert_close(again.logits, output.logits)
    assert len(again.hidden_states) == model.encoder.config.num_hidden_layers + 1
    (tmp_path / "model.safetensors").unlink()  # pytest would keep it
    tagger = transformers.pipeline("ner", model=model, tokenizer=tokenizer, ignore_labels=[])
    (words,) = tagger([WORDS * 70], is_split_into_words=True)  # more than 512 pieces
    assert [word["word"] for word in words] == WORDS * 70


def test_a_resumed_run_equals_an_unbroken_one(tmp_path):
    columns = hf.encode_words(hf.load_tokenizer(NAMES[0]), [WORDS], [TAGS])
    arguments = transformers.TrainingArguments(tmp_path, max_steps=2, save_steps=1, optim="sgd", use_cpu=True)
    rows, models = [{name: column[0] for name, column in columns.items()}], []
    for checkpoint in None, str(tmp_path / "checkpoint-1"):
        models.append(Classifier.from_encoder(NAMES[0], LABELS))
        hf.PatternCRFTrainer(models[-1], arguments, train_dataset=rows).train(checkpoint)
    assert_close(*(model.state_dict() for model in models))


def test_a_fine_tuned_tagger_keeps_its_logits_and_gives_whole_words(tmp_path):
    Classifier.from_classifier(TAGGER).save_pretrained(tmp_path)
    model, tokenizer = Classifier.from_pretrained(tmp_path), transformers.AutoTokenizer.from_pretrained(TAGGER)
    inputs = hf.encode_words(tokenizer, [WORDS], tensors=True)
    stock = transformers.AutoModelForTokenClassification.from_pretrained(TAGGER)
    assert_close(model(**inputs).potentials, stock(inputs["input_ids"]).logits)
    spans = transformers.pipeline("ner", model=model, tokenizer=TAGGER, aggregation_strategy="simple")(" ".join(WORDS))
    assert [(span["word"], span["entity_group"]) for span in spans] == [("Ada Lovelace", "PER"), ("Zürich", "LOC")]


@pytest.mark.parametrize("name", NAMES)
def test_the_manual_works_from_top_to_bottom(name, tmp_path, monkeypatch, capsys):
    text = (Path(__file__).parents[2] / "docs" / "guides" / "huggingface.md").read_text(encoding="utf-8")
    monkeypatch.chdir(tmp_path)
    page = {"__name__": "snippet"}
    for code in re.findall(r"(?<!<!-- not run -->\n)^```python\n(.*?)^```", text, re.DOTALL | re.MULTILINE):
        exec(code.replace(NAMES[0], name), page)
    printed = capsys.readouterr().out
    assert page["name"] == name and "'eval_accuracy': 1.0" in printed
    spans = re.findall(r"'entity_group': '(\w+)'.*?'word': '([\w ]+)'", printed)
    assert spans == [("PER", "Ada Moss"), ("LOC", "Lima"), ("PER", "Ada Lovelace"), ("PER", "Grace")]
    (tmp_path / "tagger" / "model.safetensors").unlink()  # pytest would keep it
