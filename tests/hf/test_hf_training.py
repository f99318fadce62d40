"""The classifier under Trainer and PEFT."""

import pytest
import torch
from safetensors.torch import load_file

transformers = pytest.importorskip("transformers")
peft = pytest.importorskip("peft")

from tiny_encoders import tiny_config  # noqa: E402

from torch_patterncrf.hf import PatternCRFForTokenClassification as Classifier  # noqa: E402
from torch_patterncrf.hf import PatternCRFTrainer, encode_words, load_tokenizer  # noqa: E402

LABELS = ["O", "B-PER", "I-PER"]
SENTENCES = [["Ada", "Moss", "left", "us", "now"], ["ask", "Al"], ["no"], ["we", "met", "Al", "Moss"]]
TAGS = [[1, 2, 0, 0, 0], [0, 1], [0], [0, 0, 1, 2]]


def rows(tokenizer, labels=TAGS):
    columns = encode_words(tokenizer, SENTENCES, labels)
    return [{name: column[row] for name, column in columns.items()} for row in range(len(SENTENCES))]


def trainer(model, folder, out, kind=PatternCRFTrainer, options=None, **arguments):
    quiet = {"report_to": "none", "save_strategy": "no", "disable_tqdm": True, "use_cpu": True, "max_steps": 1}
    tokenizer, args = load_tokenizer(folder), transformers.TrainingArguments(out, **quiet | arguments)
    return kind(model, args, train_dataset=rows(tokenizer), processing_class=tokenizer, **options or {})


def flat(model):
    return torch.cat([weight.detach().flatten() for weight in model.parameters()])


def test_the_layer_moves_at_its_own_rate(encoder, tmp_path):
    model = Classifier.from_encoder(encoder(), LABELS)
    trainer(model, encoder(), tmp_path, options={"crf_learning_rate": 0.25}, learning_rate=1e-3).train()
    # Adam's first step has the size of the learning rate.
    steps = model.crf.weight.abs().max().item(), model.classifier.bias.abs().max().item()
    assert steps == pytest.approx((0.25, 1e-3), rel=1e-3)


def test_accumulated_batches_give_the_step_of_one_large_batch(encoder, tmp_path):
    steps = []
    for size, count in (4, 1), (1, 4):
        torch.manual_seed(0)
        still = {"hidden_dropout_prob": 0.0, "attention_probs_dropout_prob": 0.0}
        model = Classifier.from_encoder(encoder(), LABELS, dropout=0.0, **still)
        before, plain = flat(model), {"optim": "sgd", "learning_rate": 1.0, "max_grad_norm": 0.0}
        sizes = {"per_device_train_batch_size": size, "gradient_accumulation_steps": count}
        trainer(model, encoder(), tmp_path, **plain, **sizes).train()
        steps.append(flat(model) - before)
    assert steps[0].abs().max() > 0.1 and torch.allclose(*steps, atol=1e-5)


def test_a_resumed_run_ends_where_an_unbroken_one_does(encoder, tmp_path):
    unbroken, resumed = (Classifier.from_encoder(encoder(), LABELS) for _ in range(2))
    arguments = {"max_steps": 2, "save_strategy": "steps", "save_steps": 1, "gradient_checkpointing": True}
    trainer(unbroken, encoder(), tmp_path, **arguments).train()
    trainer(resumed, encoder(), tmp_path, **arguments).train(resume_from_checkpoint=str(tmp_path / "checkpoint-1"))
    assert unbroken.crf.weight.any() and torch.allclose(flat(resumed), flat(unbroken), atol=1e-6)


def test_the_stock_trainer_and_the_usual_metrics_see_valid_labels(encoder, tmp_path):
    model, tokenizer, seen = Classifier.from_encoder(encoder(), LABELS), load_tokenizer(encoder()), []
    model.classifier.bias.data[2] = 9  # each word on its own would be I-PER

    def metrics(result):
        logits, labels = result
        seen.extend(best[gold != -100].tolist() for best, gold in zip(logits.argmax(2), labels, strict=True))
        return {}

    options = {"compute_metrics": metrics, "data_collator": transformers.DataCollatorForTokenClassification(tokenizer)}
    stock = trainer(model, encoder(), tmp_path, transformers.Trainer, options, per_device_eval_batch_size=3)
    assert stock.evaluate(rows(tokenizer))["eval_loss"] > 0
    assert seen == [[1] + [2] * (len(words) - 1) for words in SENTENCES]


@pytest.mark.parametrize("family", ["bert", "xlnet", "gpt2"])  # XLNet pads on the left, and GPT-2 has no padding token
def test_it_predicts_without_labels(encoder, tmp_path, family):
    ours = trainer(Classifier.from_encoder(encoder(family), LABELS), encoder(family), tmp_path)
    with_labels, without = (ours.predict(rows(ours.processing_class, tags)).predictions for tags in (TAGS, None))
    assert without.any() and (without == with_labels).all()


@pytest.mark.parametrize(
    "settings",
    [{"target_modules": ["query"]}, {"target_modules": "all-linear", "modules_to_save": ["classifier", "crf"]}],
    ids=["query", "all-linear"],
)
def test_lora_trains_saves_and_reloads_the_head_and_the_layer(encoder, tmp_path, settings):
    Classifier.from_encoder(encoder(), LABELS).save_pretrained(tmp_path / "base")
    lora = peft.LoraConfig(task_type="TOKEN_CLS", r=2, **settings)
    model = peft.get_peft_model(Classifier.from_pretrained(tmp_path / "base"), lora)
    trainer(model, encoder(), tmp_path, options={"crf_learning_rate": 0.5}, learning_rate=0.1).train()
    assert model.crf.weight.abs().max().item() == pytest.approx(0.5, rel=1e-3) and model.classifier.bias.any()
    model.eval().save_pretrained(tmp_path / "adapter")

    tokenizer = load_tokenizer(encoder())
    inputs = encode_words(tokenizer, SENTENCES, tensors=True)
    wanted = model(**inputs).logits
    loaded = peft.PeftModel.from_pretrained(Classifier.from_encoder(encoder(), LABELS), tmp_path / "adapter")
    assert torch.equal(loaded(**inputs).logits, wanted)
    for auto in peft.AutoPeftModelForTokenClassification, transformers.AutoModelForTokenClassification:
        assert torch.equal(auto.from_pretrained(str(tmp_path / "adapter"))(**inputs).logits, wanted)
    words = transformers.pipeline("ner", model=loaded, tokenizer=tokenizer, ignore_labels=[])("ask Al")
    assert [word["score"] for word in words] == pytest.approx(wanted[1, [1, 4]].amax(1).exp().tolist(), abs=1e-5)

    loaded.merge_and_unload().save_pretrained(tmp_path / "merged")
    assert torch.allclose(Classifier.from_pretrained(tmp_path / "merged")(**inputs).logits, wanted, atol=1e-4)
    with pytest.raises(RuntimeError, match="another pattern set"):
        peft.PeftModel.from_pretrained(Classifier.from_encoder(encoder(), LABELS[::-1]), tmp_path / "adapter")


RENAMED = {"nomic_bert": {}, "mixtral": {"num_key_value_heads": 2, "num_local_experts": 2}}
"""Encoders whose weights transformers renames, and joins or splits, on saving."""


def renamed(kind):
    torch.manual_seed(0)
    return Classifier.from_encoder(transformers.AutoModel.from_config(tiny_config(kind, **RENAMED[kind])), LABELS)


@pytest.mark.parametrize("trainer_class", [PatternCRFTrainer, transformers.Trainer])
@pytest.mark.parametrize("kind", RENAMED)
def test_resuming_restores_an_encoder_whose_keys_are_renamed_on_saving(encoder, tmp_path, kind, trainer_class):
    arguments = {"max_steps": 4, "save_strategy": "steps", "save_steps": 2, "learning_rate": 0.01}
    options = {"data_collator": transformers.DataCollatorForTokenClassification(load_tokenizer(encoder()))}
    unbroken, resumed, checkpoint = renamed(kind), renamed(kind), tmp_path / "checkpoint-2"
    trainer(unbroken, encoder(), tmp_path, trainer_class, options, **arguments).train()
    trainer(resumed, encoder(), tmp_path, trainer_class, options, **arguments).train(str(checkpoint))
    torch.testing.assert_close(resumed.state_dict(), unbroken.state_dict())


@pytest.mark.parametrize("kind", RENAMED)
def test_the_best_model_is_loaded_whole_at_the_end(encoder, tmp_path, kind):
    model, worsening = renamed(kind), iter([3, 2, 1])
    options = {"eval_dataset": rows(load_tokenizer(encoder())), "compute_metrics": lambda _: {"f1": next(worsening)}}
    steps = {"max_steps": 3, "save_strategy": "steps", "save_steps": 1, "eval_strategy": "steps", "eval_steps": 1}
    best = {"load_best_model_at_end": True, "metric_for_best_model": "f1", "learning_rate": 0.01}
    trainer(model, encoder(), tmp_path, options=options, **steps, **best).train()
    first, last = (Classifier.from_pretrained(tmp_path / f"checkpoint-{step}") for step in (1, 3))
    assert torch.equal(flat(model), flat(first)) and not torch.equal(flat(model), flat(last))


def test_a_strict_load_takes_the_saved_form_and_still_refuses_other_keys(tmp_path):
    saved, model = renamed("nomic_bert"), renamed("nomic_bert")
    saved.save_pretrained(tmp_path)
    weights = load_file(tmp_path / "model.safetensors")
    torch.nn.utils.vector_to_parameters(flat(model) + 1, model.parameters())
    model.load_state_dict(weights)
    assert torch.equal(flat(model), flat(saved))
    with pytest.raises(RuntimeError, match=r"Unexpected key.*encoder\.other"):
        model.load_state_dict(weights | {"encoder.other": torch.ones(1)})


@pytest.mark.parametrize("reentrant", [None, False, True], ids=["plain", "checkpointed", "reentrant"])
def test_ddp_takes_a_second_step_beside_an_unused_pooler(tmp_path, reentrant):
    model = Classifier.from_encoder(transformers.AutoModel.from_config(tiny_config("layoutlm")), LABELS).train()
    if reentrant is not None:
        model.gradient_checkpointing_enable(gradient_checkpointing_kwargs={"use_reentrant": reentrant})
    torch.distributed.init_process_group("gloo", init_method=(tmp_path / "store").as_uri(), rank=0, world_size=1)
    try:
        parallel = torch.nn.parallel.DistributedDataParallel(model)
        for _ in range(2):
            parallel(input_ids=torch.tensor([[1, 2]]), labels=torch.tensor([[1, 2]])).loss.backward()
        # If the wrapper outlived the group, it would join gloo's threads while holding the GIL that they wait for.
        del parallel
    finally:
        torch.distributed.destroy_process_group()
    assert not model.encoder.pooler.dense.weight.grad.any()
    assert model.encoder.encoder.layer[0].output.dense.weight.grad.any()
