"""The ready classifier: what it computes, and what it stores."""

import itertools
import json

import pytest
import torch

transformers = pytest.importorskip("transformers")

from tiny_encoders import FAMILIES, tiny_config  # noqa: E402

from torch_patterncrf import END, START, Acceptor, PatternCRF, PatternSet, Regex, constraints  # noqa: E402
from torch_patterncrf.hf import PatternCRFConfig, encode_words, load_tokenizer  # noqa: E402
from torch_patterncrf.hf import PatternCRFForTokenClassification as Classifier  # noqa: E402

LABELS = ["O", "B-PER", "I-PER"]
SENTENCES, TAGS = [["Ada", "Moss", "left", "us"], ["ask", "Al"]], [[1, 2, 0, 0], [0, 1]]


def layer():
    crf = PatternCRF(PatternSet.ngrams(LABELS, 3), forbidden=[*constraints.tagging_scheme(LABELS), ("O", "O", "O")])
    torch.nn.init.normal_(crf.weight)
    return crf


def batch(folder, labels=TAGS):
    return encode_words(load_tokenizer(folder), SENTENCES, labels, tensors=True)


def test_the_loss_and_the_labels_are_those_of_a_chain_over_words(encoder):
    model, inputs = Classifier.from_encoder(encoder(), LABELS), batch(encoder())
    torch.nn.init.normal_(model.classifier.weight)
    output, total = model(**inputs), 0
    for row, gold in enumerate(TAGS):
        first = inputs["labels"][row] != -100
        words = output.potentials[row, first]
        every = itertools.product(range(3), repeat=len(gold))
        valid = [path for path in every if (0, 2) not in itertools.pairwise((0, *path))]
        log_probs = torch.stack([words[range(len(gold)), path].sum() for path in valid]).log_softmax(0)
        total -= log_probs[valid.index(tuple(gold))]
        best = valid[log_probs.argmax()]
        assert output.tags[row, first].tolist() == list(best) and (output.tags[row, ~first] == -100).all()
        marginals = (torch.tensor(valid) == torch.tensor(best)).float().T @ log_probs.exp()
        assert torch.allclose(output.logits[row, first].amax(1).exp(), marginals, atol=1e-5)
    assert torch.isclose(output.loss, total / 6)
    assert torch.equal(model(**batch(encoder(), None)).tags, output.tags)


def test_the_argmax_of_the_logits_is_the_best_path_even_against_the_marginals(encoder):
    model = Classifier.from_encoder(encoder(), PatternCRF(PatternSet.ngrams(["a", "b"], 2), forbidden=["ab"]))
    torch.nn.init.zeros_(model.classifier.weight)
    model.crf.weight.data[model.crf.patterns.index("aa")] = 0.2  # aa beats ba and bb, but not both together
    output = model(torch.tensor([[5, 6]]), word_mask=torch.ones(1, 2))
    assert model.crf.marginals(output.potentials)[0, 0].argmax() == 1
    assert output.logits.argmax(2).tolist() == output.tags.tolist() == [[0, 0]]


@pytest.mark.parametrize("family", FAMILIES)
def test_a_saved_classifier_keeps_its_patterns_rules_and_answers(encoder, tmp_path, family):
    crf, tokenizer, inputs = layer(), load_tokenizer(encoder(family)), batch(encoder(family))
    weight = crf.weight.detach().clone()
    model = Classifier.from_encoder(encoder(family), crf)
    model.save_pretrained(tmp_path)
    tokenizer.save_pretrained(tmp_path)
    loaded, report = transformers.AutoModelForTokenClassification.from_pretrained(tmp_path, output_loading_info=True)
    assert not any(report.values()) and loaded.config.id2label == dict(enumerate(LABELS))
    assert (loaded.crf.patterns, loaded.crf.forbidden) == (crf.patterns, crf.forbidden)
    assert torch.equal(loaded.crf.weight, weight) and torch.equal(loaded(**inputs).logits, model(**inputs).logits)
    reloaded = transformers.AutoTokenizer.from_pretrained(tmp_path)
    assert encode_words(reloaded, SENTENCES)["input_ids"] == encode_words(tokenizer, SENTENCES)["input_ids"]


def test_the_encoder_is_the_pretrained_one_without_its_head(encoder, tmp_path):
    masked = transformers.BertForMaskedLM.from_pretrained(encoder(), attn_implementation="eager")
    masked.save_pretrained(tmp_path / "masked")
    Classifier.from_encoder(tmp_path / "masked", LABELS).save_pretrained(tmp_path / "classifier")
    wanted = {name: value.clone() for name, value in masked.bert.state_dict().items()}
    for source in masked, tmp_path / "masked", tmp_path / "classifier":
        model = Classifier.from_encoder(source, LABELS)
        torch.testing.assert_close(dict(model.encoder.state_dict()), wanted, rtol=0, atol=0)
        model.train()(**batch(encoder())).loss.backward()
        assert all(weight.grad is not None for weight in model.parameters()), "DDP would wait"
    assert masked.config._attn_implementation == "eager"


def test_the_head_stays_in_float32_beside_a_half_precision_encoder(encoder, tmp_path):
    model = Classifier.from_encoder(encoder(), layer(), dtype=torch.bfloat16)
    model.save_pretrained(tmp_path)
    loaded = Classifier.from_pretrained(tmp_path)
    assert loaded.encoder.dtype == torch.bfloat16 and torch.equal(loaded.crf.weight, model.crf.weight)
    assert loaded(**batch(encoder())).loss.dtype == loaded.crf.weight.dtype == torch.float32


def test_it_is_built_from_a_configuration_and_its_vocabulary_grows(encoder, tmp_path):
    config = PatternCRFConfig(transformers.AutoConfig.from_pretrained(encoder()), layer().to_dict())
    model = Classifier(config)
    model.resize_token_embeddings(200, mean_resizing=False)
    model.save_pretrained(tmp_path)
    loaded = Classifier.from_pretrained(tmp_path)
    assert loaded.get_input_embeddings().num_embeddings == 200 and loaded.config.label2id["I-PER"] == 2
    assert 0 < loaded.classifier.weight.abs().max() < 0.2 and not loaded.crf.weight.any()


@pytest.mark.parametrize(
    ("labels", "forbidden"),
    [
        ("O B-X I-X", {(START, "I-X"), ("O", "I-X")}),
        ("O B I", {(START, "I"), ("O", "I")}),
        ("<pad> O B-X I-X", {(START, "I-X"), ("O", "I-X"), ("<pad>", "I-X")}),
        ("B-X E-X S-X", {(START, "E-X"), ("B-X", END), ("B-X", "B-X"), ("B-X", "S-X"), ("E-X", "E-X"), ("S-X", "E-X")}),
        ("O I-X I-Y B-Y", set()),
        ("NOUN VERB", set()),
        ("H E S B I", set()),
    ],
)
def test_label_names_give_a_chain_that_obeys_their_scheme(encoder, labels, forbidden):
    crf = Classifier.from_encoder(encoder(), labels.split()).crf
    assert crf.patterns == PatternSet.linear_chain(labels.split()) and set(crf.forbidden) == forbidden


@pytest.mark.parametrize("names", [["B-LOC", "I-LOC", "B-PER", "I-PER", "O"], ["B-PER", "O", "I-PER"]])
def test_fine_tuning_with_other_labels_keeps_the_projection_by_name(encoder, tmp_path, names):
    old = Classifier.from_encoder(encoder(), layer())
    old.save_pretrained(tmp_path / "old")
    load, id2label = transformers.AutoModelForTokenClassification.from_pretrained, dict(enumerate(names))
    with pytest.raises(ValueError, match="ignore_mismatched_sizes"):
        load(tmp_path / "old", id2label=id2label)
    by_hand = load(tmp_path / "old")
    by_hand.set_crf(PatternCRF(PatternSet.ngrams(names, 2)))
    for model in by_hand, load(tmp_path / "old", id2label=id2label, ignore_mismatched_sizes=True):
        model.save_pretrained(tmp_path / "new")
        new = load(tmp_path / "new")
        assert new.crf.patterns == model.crf.patterns and new.config.id2label == id2label
        known = {} if model is by_hand else dict(zip(old.crf.patterns, old.crf.weight.tolist(), strict=True))
        assert new.crf.weight.tolist() == [known.get(pattern, 0) for pattern in new.crf.patterns]
        assert torch.equal(new.classifier.weight[[names.index(name) for name in LABELS]], old.classifier.weight)


def test_a_step_that_overflows_gives_nan_for_a_scaler_to_skip(encoder):
    model = Classifier.from_encoder(encoder(), LABELS).train()
    model.classifier.bias.data[0] = torch.nan
    assert model(**batch(encoder())).loss.isnan()


def test_mistakes_are_told_the_way_out(encoder, tmp_path):
    model = Classifier.from_encoder(encoder(), LABELS)
    with pytest.raises(ValueError, match="encode_words"):
        model(torch.tensor([[2, 5, 3]]))
    with pytest.raises(AttributeError, match="set_crf"):
        model.crf = layer()
    with pytest.raises(ValueError, match="from_encoder"):
        Classifier.from_pretrained(encoder())
    with pytest.raises(TypeError, match="list of label names"):
        Classifier.from_encoder(encoder(), 3)
    transformers.BartConfig().save_pretrained(tmp_path)
    with pytest.raises(ValueError, match="encoder-decoder"):
        Classifier.from_encoder(tmp_path, LABELS)
    model.save_pretrained(tmp_path)
    stored = json.loads((tmp_path / "config.json").read_text())
    assert stored["format_version"] == 1
    (tmp_path / "config.json").write_text(json.dumps(stored | {"format_version": 3}))
    with pytest.raises(ValueError, match="upgrade torch-patterncrf"):
        Classifier.from_pretrained(tmp_path)


def test_a_saved_classifier_keeps_its_expressions_and_grammar(encoder, tmp_path):
    opens_outside = Acceptor([(0, "O", 1), *((1, label, 1) for label in LABELS)], 0, [1])
    patterns = PatternSet(LABELS, [Regex("<B-PER> <I-.*>* O")])
    crf = PatternCRF(patterns, forbidden=[Regex("O{2}")], grammar=["(O | <B-PER> <I-PER>+)+", opens_outside])
    torch.nn.init.normal_(crf.weight)
    Classifier.from_encoder(encoder(), crf).save_pretrained(tmp_path)
    loaded = transformers.AutoModelForTokenClassification.from_pretrained(tmp_path)
    assert loaded.crf.to_dict() == crf.to_dict() and torch.equal(loaded.crf.weight, crf.weight)
    tags = loaded(torch.tensor([[5, 6, 7]]), word_mask=torch.ones(1, 3)).tags
    assert tags.tolist() == [[0, 1, 2]]  # the one row of three that the rules allow


@pytest.mark.parametrize("loader", [Classifier, transformers.AutoModelForTokenClassification], ids=["own", "auto"])
def test_options_of_from_pretrained_reach_the_encoder(encoder, tmp_path, loader):
    Classifier.from_encoder(encoder(), LABELS).save_pretrained(tmp_path)
    outputs = {"output_hidden_states": True, "output_attentions": True, "attn_implementation": "eager"}
    model = loader.from_pretrained(tmp_path, hidden_dropout_prob=0.3, classifier_dropout=0.4, **outputs)
    output = model(**batch(encoder()))
    assert (len(output.hidden_states), len(output.attentions)) == (2, 1)
    assert (model.encoder.embeddings.dropout.p, model.dropout.p) == (0.3, 0.4)
    assert model(**batch(encoder()), output_hidden_states=False).hidden_states is None
    assert Classifier.from_encoder(tmp_path, LABELS, hidden_dropout_prob=0.2).encoder.embeddings.dropout.p == 0.2
    with pytest.raises(TypeError, match="no_such_option"):
        loader.from_pretrained(tmp_path, no_such_option=1)


def test_an_output_can_be_asked_for_in_the_loaded_configuration(encoder):
    model = Classifier.from_encoder(encoder(), LABELS)
    model.config.output_hidden_states = True
    assert len(model(**batch(encoder())).hidden_states) == 2


@pytest.mark.parametrize(
    ("kind", "options"),
    [
        ("layoutlm", {}),  # a pooler that cannot be left out
        ("squeezebert", {"embedding_size": 16}),
        ("luke", {"entity_vocab_size": 4}),  # weights for entities
        ("longformer", {"attention_window": 4}),  # weights for global attention, inside the layers
        ("xmod", {"languages": ["en", "de"], "default_language": "en"}),  # weights for another language
    ],
)
def test_every_trainable_parameter_gets_a_gradient(tmp_path, kind, options):  # DDP waits for those that do not
    made = Classifier.from_encoder(transformers.AutoModel.from_config(tiny_config(kind, **options)), LABELS)
    made.save_pretrained(tmp_path)
    for model in made, Classifier.from_pretrained(tmp_path), Classifier(made.config):
        model(input_ids=torch.tensor([[1, 2]]), labels=torch.tensor([[1, 2]])).loss.backward()
        assert [name for name, weight in model.named_parameters() if weight.requires_grad and weight.grad is None] == []


def test_without_labels_unused_weights_are_reached_only_in_training():
    model = Classifier.from_encoder(transformers.AutoModel.from_config(tiny_config("layoutlm")), LABELS)
    for is_training in False, True:
        model.train(is_training)(torch.tensor([[1, 2]]), word_mask=torch.ones(1, 2).bool()).potentials.sum().backward()
        assert (model.encoder.pooler.dense.weight.grad is not None) == is_training


def test_an_encoder_block_may_be_offloaded_to_disk(encoder, tmp_path):
    model, ids = Classifier.from_encoder(encoder(), LABELS), torch.tensor([[1, 2]])
    model.save_pretrained(tmp_path / "model")
    places = {"encoder.embeddings": "cpu", "encoder.encoder": "disk", "dropout": "cpu", "classifier": "cpu"}
    offloaded = Classifier.from_pretrained(tmp_path / "model", device_map=places, offload_folder=tmp_path / "disk")
    assert any(weight.is_meta for weight in offloaded.parameters())
    for inputs in {"word_mask": ids > 0}, {"labels": ids}:
        assert torch.allclose(offloaded(ids, **inputs).logits, model(ids, **inputs).logits, atol=1e-6)


def test_a_weight_that_only_some_batches_use_still_trains(encoder):
    model, ids = Classifier.from_encoder(encoder("xlnet"), LABELS), torch.tensor([[9, 8, 7]])
    for inputs, is_used in ({}, False), ({"token_type_ids": torch.tensor([[0, 0, 1]])}, True):
        model(ids, labels=torch.tensor([[1, 2, 0]]), **inputs).loss.backward()
        assert model.encoder.layer[0].rel_attn.seg_embed.grad.any() == is_used
