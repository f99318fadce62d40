"""The classifier in transformers' token-classification pipeline."""

import subprocess
import sys

import pytest

transformers = pytest.importorskip("transformers")

from tiny_encoders import FAMILIES  # noqa: E402

from torch_patterncrf import PatternCRF, PatternSet, constraints  # noqa: E402
from torch_patterncrf.hf import PatternCRFForTokenClassification as Classifier  # noqa: E402
from torch_patterncrf.hf import encode_words, load_tokenizer  # noqa: E402

LABELS = ["O", "B-PER", "I-PER"]


def pipeline(folder, crf=LABELS, spread=1.0, **options):
    model = Classifier.from_encoder(folder, crf)
    model.classifier.weight.data.normal_().mul_(spread)
    return transformers.pipeline("token-classification", model=model, tokenizer=load_tokenizer(folder), **options)


def cycle(labels, scheme):
    """A layer that allows only these labels, in this order, over and over."""
    names = list(dict.fromkeys(labels))
    follows = dict(zip(labels, [*labels[1:], labels[0]], strict=True))
    others = [(a, b) for a in names for b in names if follows[a] != b]
    return PatternCRF(PatternSet(names), forbidden=others + constraints.tagging_scheme(names, scheme))


def summary(spans):
    return [(span["entity_group"], span["word"]) for span in spans]


@pytest.mark.parametrize("strategy", ["simple", "first", "average", "max"])
def test_spans_are_whole_words_under_every_strategy(encoder, strategy):
    crf, text = cycle(["B-X", "L-X", "U-X", "B-Y", "L-Y"], "BILOU"), "Ada  Moss,北 left"
    tagger = pipeline(encoder("roberta"), crf, spread=0.0, aggregation_strategy=strategy)
    tagger.model.set_crf(PatternCRF(crf.patterns, forbidden=[*crf.forbidden, ("L-Y", "B-X")]))
    spans = tagger(text)
    assert summary(spans) == [("X", "Ada  Moss"), ("X", ","), ("Y", "北 left")]
    assert [(span["start"], span["end"], span["score"]) for span in spans] == [(0, 9, 1), (9, 10, 1), (10, 16, 1)]


@pytest.mark.parametrize("family", FAMILIES)
def test_a_batch_gives_each_text_the_models_own_labels_and_marginals(encoder, family):
    tagger = pipeline(encoder(family), ignore_labels=[])
    sentences = [["Ada", "Moss", ",", "we", "said"], [], ["ask", "Al"]]
    results = tagger(["Ada Moss, we said", "", "ask Al"], batch_size=2)
    assert results[1] == [] and tagger(sentences[2], is_split_into_words=True)[0][1]["word"] == "Al"
    for words, result in zip(sentences[::2], results[::2], strict=True):
        output = tagger.model(**encode_words(tagger.tokenizer, [words], tensors=True))
        tags, logits = output.tags[output.tags >= 0], output.logits[output.tags >= 0]
        assert [(word["word"], word["entity"]) for word in result] == list(
            zip(words, [LABELS[t] for t in tags], strict=True)
        )
        assert [word["score"] for word in result] == pytest.approx(logits.amax(1).exp().tolist(), abs=1e-4)


@pytest.mark.parametrize("options", [{}, {"stride": 0}, {"stride": 20, "batch_size": 3}], ids=str)
def test_a_long_text_is_one_chain_across_its_windows(encoder, options):
    tagger = pipeline(encoder(), cycle(["B-X", "I-X", "E-X"], "BIOES"), aggregation_strategy="simple")
    names = [f"{letter}bc de {'f' * (40 if letter == 'k' else 2)}" for letter in "ghijklmnop"]
    long, short = tagger([" ".join(names), "a b c"], **options)
    assert summary(long) == [("X", name) for name in names] and summary(short) == [("X", "a b c")]


def test_a_run_of_a_plain_label_is_one_span_scored_by_its_mean(encoder):
    tagger = pipeline(encoder(), ["NOUN", "VERB"], spread=0.1)
    tagger.model.classifier.bias.data[1] = 3
    words, (span,) = tagger("go run"), tagger("go run", aggregation_strategy="simple")
    assert summary([span]) == [("VERB", "go run")] and [word["index"] for word in words] == [0, 1]
    assert span["score"] == pytest.approx((words[0]["score"] + words[1]["score"]) / 2)
    with pytest.raises(ValueError, match="stride must be from 0 to 29"):
        tagger("go", stride=30)


def test_a_saved_pipeline_opens_by_its_folder(encoder, tmp_path):
    tagger = pipeline(encoder("modernbert"), ignore_labels=[])
    tagger.save_pretrained(tmp_path)
    assert transformers.pipeline("ner", model=str(tmp_path), ignore_labels=[])("ask Al") == tagger("ask Al")


def test_other_models_keep_the_stock_pipeline(encoder):
    assert type(transformers.pipeline("ner", model=encoder())) is transformers.TokenClassificationPipeline


@pytest.mark.parametrize("family", FAMILIES)
def test_an_ordinary_tokenizer_gives_the_same_answers_and_is_not_changed(encoder, family):
    tagger, texts = pipeline(encoder(family), ignore_labels=[]), ["Ada Moss, we said " * 4, "ask Al"]
    plain = transformers.AutoTokenizer.from_pretrained(encoder(family), truncation_side="left")
    before = plain.backend_tokenizer.to_str(), plain.pad_token
    other = transformers.pipeline("ner", model=tagger.model, tokenizer=plain, ignore_labels=[])
    assert other(texts, batch_size=2) == tagger(texts, batch_size=2)
    assert (plain.backend_tokenizer.to_str(), plain.pad_token) == before


RELOADS = """
import importlib, sys, transformers
from torch_patterncrf import hf

folder = sys.argv[1]
old = hf.PatternCRFForTokenClassification.from_encoder(folder, ["a", "b"])

def check():
    from torch_patterncrf import hf

    assert type(transformers.pipeline("ner", model=folder)) is transformers.TokenClassificationPipeline
    for model in old, hf.PatternCRFForTokenClassification.from_encoder(folder, ["a", "b"]):
        print(len(transformers.pipeline("ner", model=model, tokenizer=folder)("ask Al")))

importlib.reload(hf)
check()
names = [name for name in sys.modules if name.startswith("torch_patterncrf.hf")]
for name in names:
    importlib.reload(sys.modules[name])
check()
for name in names:
    del sys.modules[name]
importlib.import_module("torch_patterncrf.hf")
check()
"""


def test_reloading_in_any_way_leaves_every_model_its_pipeline(encoder):
    result = subprocess.run([sys.executable, "-c", RELOADS, encoder()], capture_output=True, text=True)
    assert result.stdout.split() == ["2"] * 6, result.stderr
