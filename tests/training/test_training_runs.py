import copy
import json
import signal

import pytest
import torch
from lightning.pytorch import Callback
from made_up import QUICK, trips, write_columns
from patterncrf_training import (
    InputError,
    LabellingModule,
    ModelOptions,
    SequenceData,
    SequenceLabeller,
    TrainingOptions,
    fit_tagger,
    load_tagger,
)
from patterncrf_training.tagger.bilstm import BiLSTMEncoder, Sizes, find_vocabularies
from probes import RecordGradients, in_a_process

from torch_patterncrf import PatternSet

MODEL = ModelOptions(hidden_size=8)


def fit_in_a_process(*arguments):
    return in_a_process("-m", "patterncrf_training", "fit", "--hidden-size=8", "--trainer.accelerator=cpu", *arguments)


def test_a_killed_run_resumes_and_ends_as_an_unbroken_one(train_file, tmp_path):
    training = TrainingOptions(max_epochs=3, min_epoch_steps=5, batch_tokens=64)
    options = ("--max-epochs=3", "--min-epoch-steps=5", "--batch-tokens=64")
    killed = fit_in_a_process(train_file, "--out", tmp_path / "m", *options, "--trainer.callbacks=probes.KillInEpoch2")
    assert killed.returncode == -signal.SIGKILL and not (tmp_path / "m").exists()

    with pytest.raises(InputError, match="unfinished run with other data or options"):
        fit_tagger(train_file, tmp_path / "m", model=MODEL, trainer=QUICK)

    class Epochs(Callback):
        def __init__(self):
            self.seen = []

        def on_train_epoch_end(self, trainer, module):
            self.seen.append((trainer.current_epoch, module.model.crf.weight.detach().clone()))

    resumed, unbroken = Epochs(), Epochs()
    for name, callback in (("m", resumed), ("unbroken", unbroken)):
        trainer = QUICK | {"callbacks": [callback]}
        fit_tagger(train_file, tmp_path / name, model=MODEL, training=training, trainer=trainer)
    assert [epoch for epoch, _ in resumed.seen] == [1, 2]
    torch.testing.assert_close(resumed.seen, unbroken.seen[1:])
    torch.testing.assert_close(*(load_tagger(tmp_path / name).model.state_dict() for name in ("m", "unbroken")))
    assert not (tmp_path / "m.checkpoints").exists()


def test_two_processes_get_the_gradients_and_scores_of_one(tmp_path):
    # Odd counts, and one sentence that fills a batch alone, leave the second process with less or with nothing.
    long = (["left"] * 90, ["O"] * 90)
    train = write_columns(tmp_path / "train", [*trips(15, seed=0), long])
    dev = write_columns(tmp_path / "dev", [*trips(6, seed=1), long])
    result = fit_in_a_process(
        *(train, "--dev", dev, "--out", tmp_path / "two", "--max-epochs=1", "--min-epoch-steps=1", "--batch-tokens=20"),
        *("--trainer.devices=2", "--trainer.strategy=ddp", "--trainer.callbacks=probes.RecordGradients"),
        f"--trainer.callbacks.path={tmp_path / 'two.pt'}",
    )
    assert result.returncode == 0, result.stderr
    training = TrainingOptions(max_epochs=1, min_epoch_steps=1, batch_tokens=20)
    trainer = QUICK | {"callbacks": [RecordGradients(str(tmp_path / "one.pt"))]}
    fit_tagger(train, tmp_path / "one", dev_file=dev, model=MODEL, training=training, trainer=trainer)

    one, two = torch.load(tmp_path / "one.pt"), torch.load(tmp_path / "two.pt")
    assert (one["processes"], two["processes"]) == (1, 2) and len(one["steps"]) > 4
    assert all(step["model.crf.weight"].abs().max() > 0 for step in one["steps"])
    torch.testing.assert_close(two["steps"], one["steps"])
    (alone,), (shared,) = (
        json.loads((tmp_path / name / "tagger.json").read_text())["training"]["epochs"] for name in ("one", "two")
    )
    assert shared["dev_sequences"] == 7
    assert shared["dev_tokens"] == 90 + sum(len(tags) for _, tags in trips(6, seed=1))
    assert (shared["dev_accuracy"], shared["dev_span_f1"]) == (alone["dev_accuracy"], alone["dev_span_f1"])


def test_the_best_epoch_is_kept_and_not_the_last(train_file, tmp_path):
    class Spoil(Callback):
        def on_train_epoch_start(self, trainer, module):
            if trainer.current_epoch == 1:
                module.model.crf.weight.data[0] = 1e4

    training = TrainingOptions(min_epoch_steps=20, patience=1, learning_rate=0.03)
    trainer = QUICK | {"callbacks": Spoil()}
    fit_tagger(train_file, tmp_path / "m", dev_file=train_file, model=MODEL, training=training, trainer=trainer)
    first, last = json.loads((tmp_path / "m" / "tagger.json").read_text())["training"]["epochs"]
    assert load_tagger(tmp_path / "m").evaluate(train_file)["span_f1"] == pytest.approx(first["dev_span_f1"])
    assert first["dev_span_f1"] > last["dev_span_f1"]


def test_divergence_is_reported(train_file, tmp_path):
    class Spoil(Callback):
        def on_train_start(self, trainer, module):
            module.model.projection.weight.data[0] = torch.nan

    with pytest.raises(InputError, match="diverged"):
        training = TrainingOptions(min_epoch_steps=1)
        fit_tagger(train_file, tmp_path / "m", model=MODEL, training=training, trainer=QUICK | {"callbacks": Spoil()})


def test_an_epoch_holds_each_sequence_once_in_a_new_order():
    examples = [(i, ["A"] * (1 + i % 7)) for i in range(100)]
    options = TrainingOptions(batch_tokens=20, min_epoch_steps=1)
    loader = SequenceData(examples, [], ["A"], lambda ids: {"ids": torch.tensor(ids)}, options).train_dataloader()
    orders = []
    for epoch in (0, 1):
        loader.sampler.set_epoch(epoch)
        orders.append([i for batch in loader for i in batch.inputs["ids"].tolist()])
    assert sorted(orders[0]) == sorted(orders[1]) == list(range(100)) and orders[0] != orders[1]


def test_without_longer_patterns_the_loss_is_still_the_layers():
    torch.manual_seed(0)
    model = SequenceLabeller(torch.nn.Embedding(4, 3), 3, PatternSet(["A", "B"], []))
    torch.nn.init.normal_(model.crf.weight)
    inputs, tags = {"input": torch.tensor([[0, 1, 2], [3, 0, 0]])}, torch.tensor([[0, 1, 1], [1, -100, -100]])
    torch.testing.assert_close(model.loss(inputs, tags), model.crf(model(inputs), tags, reduction="sum"))
    assert LabellingModule(model, TrainingOptions()).monitor == "dev_accuracy"


@pytest.mark.parametrize("options", [{"precision": 64}, {"precision": "bf16-mixed"}, {"max_steps": 3}], ids=str)
def test_trainer_options_give_a_float32_model(train_file, tmp_path, options):
    training = TrainingOptions(max_epochs=4, min_epoch_steps=2)
    trained = fit_tagger(train_file, tmp_path / "m", model=MODEL, training=training, trainer=QUICK | options)
    assert trained.model.crf.weight.dtype == torch.float32 and trained.model.crf.weight.any()
    torch.testing.assert_close(load_tagger(tmp_path / "m").model.state_dict(), trained.model.state_dict())


def test_under_autocast_each_lstm_is_given_the_dtype_that_it_will_run_in():
    """Given float32, torch picks a oneDNN kernel that has no bfloat16 form on a processor without AVX-512."""
    encoder, dtypes = BiLSTMEncoder(find_vocabularies([["Ada", "left"]]), Sizes(hidden=4, layers=2), 0.0), []
    for module in encoder.modules():
        if isinstance(module, torch.nn.LSTM):
            module.register_forward_pre_hook(lambda _, inputs: dtypes.append(inputs[0].dtype))
    with torch.autocast("cpu", torch.bfloat16):
        encoder(**encoder.prepare([["Ada", "left"]]))
    assert dtypes == [torch.bfloat16] * 6


def test_a_run_that_was_never_scored_says_so(train_file, tmp_path):
    with pytest.raises(InputError, match="before any epoch was scored"):
        fit_tagger(train_file, tmp_path / "m", model=MODEL, trainer=QUICK | {"max_steps": 1})


def test_the_saved_weights_are_the_averaged_ones_that_were_scored(train_file, tmp_path):
    seen = {}

    class Weights(Callback):
        def on_train_batch_end(self, trainer, module, *arguments):
            seen["stepped"] = copy.deepcopy(module.model.state_dict())

        def on_validation_batch_end(self, trainer, module, *arguments):
            seen["scored"] = copy.deepcopy(module.model.state_dict())

    training = TrainingOptions(max_epochs=1, min_epoch_steps=10)
    fit_tagger(train_file, tmp_path / "m", model=MODEL, training=training, trainer=QUICK | {"callbacks": Weights()})
    assert not torch.equal(seen["scored"]["crf.weight"], seen["stepped"]["crf.weight"])
    torch.testing.assert_close(load_tagger(tmp_path / "m").model.state_dict(), seen["scored"], rtol=0, atol=0)
