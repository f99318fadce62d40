"""Checkpoints hold plain data, reload and resume, and survive kills, full disks, damage and odd paths."""

import errno
import functools
import os
import shutil
import tempfile
from pathlib import Path

import pytest
import released_run
import tiny
import torch
from lightning.pytorch import LightningModule
from lightning.pytorch.callbacks import EarlyStopping, ModelCheckpoint
from made_up import FIXTURES, QUICK, SMALL
from patterncrf_training import (
    InputError,
    LabellingModule,
    OneCycle,
    SequenceLabeller,
    TrainingOptions,
    TranscriptionModule,
    train,
)
from patterncrf_training.disk import writing
from probes import in_a_process
from tiny import LABELS, loader, rows, trainer

from torch_patterncrf import PatternCRF, PatternSet, Regex, constraints

pytestmark = pytest.mark.usefixtures("no_idle_advice")
ADAM = functools.partial(torch.optim.Adam, lr=0.01)


def labeller():
    return SequenceLabeller(tiny.Encoder(), 4, tiny.Data().patterns, forbidden=constraints.tagging_scheme(LABELS))


def labelling():
    return LabellingModule(
        labeller(), TrainingOptions(learning_rate=0.05), "BIO", optimizer=ADAM, pattern_group={"lr": 0.1}
    )


def transcription():
    rules = {"forbidden": iter([*constraints.tagging_scheme(LABELS), Regex("O{7}")]), "grammar": ".+"}
    return TranscriptionModule(tiny.Encoder(), 4, tiny.Data().patterns, decoding="posterior", optimizer=ADAM, **rules)


@pytest.mark.parametrize(
    ("build", "given", "kept"),
    [
        (labelling, {"model": labeller}, ["options", "monitor"]),
        (transcription, {"encoder": tiny.Encoder}, ["decoding"]),
    ],
)
def test_a_run_from_python_reloads_and_resumes(tmp_path, build, given, kept, assert_plain):
    def fit(epochs, folder, **options):
        torch.manual_seed(0)
        (runner := trainer(tmp_path / folder, max_epochs=epochs)).fit(module := build(), tiny.Data(), **options)
        return module, runner.checkpoint_callback.best_model_path

    module, path = fit(1, "first")
    stored = assert_plain(path)["patterncrf"]
    assert stored["format"] == 2 and stored["layer"] == getattr(module, "model", module).crf.to_dict()
    loaded = type(module).load_from_checkpoint(path, **{name: make() for name, make in given.items()})
    assert getattr(loaded, "model", loaded).crf.to_dict() == stored["layer"]
    assert all(getattr(loaded, name) == getattr(module, name) for name in kept)
    torch.testing.assert_close(loaded.state_dict(), module.state_dict())
    torch.testing.assert_close(fit(2, "resumed", ckpt_path=path)[0].state_dict(), fit(2, "whole")[0].state_dict())


def test_a_subclass_keeps_its_own_arguments_to_itself(tmp_path, assert_plain):
    class Own(LabellingModule):
        def __init__(self, file, weights):
            super().__init__(labeller(), TrainingOptions())

    with open(os.devnull) as file:  # Neither can be copied or compared.
        module = Own(file, torch.ones(2).numpy())
    (runner := trainer(tmp_path)).fit(module, tiny.Data())
    assert not assert_plain(runner.checkpoint_callback.best_model_path).get("hyper_parameters")


class Released(LabellingModule):
    """A subclass as it could be written before the module had hyperparameters or labels."""

    def __init__(self, rate, **rest):
        super().__init__(labeller(), TrainingOptions(learning_rate=rate), None, **rest)
        self.save_hyperparameters()
        self.labels = self.model.labels


def test_a_subclass_reloads_with_its_own_hyperparameters(tmp_path):
    (runner := trainer(tmp_path)).fit(Released(0.5), tiny.Data())
    assert Released.load_from_checkpoint(runner.checkpoint_callback.best_model_path).options.learning_rate == 0.5


def test_a_run_under_one_cycle_can_be_extended(tmp_path):
    path = None
    for epochs in (4, 7):
        module = LabellingModule(labeller(), optimizer=ADAM, scheduler=OneCycle)
        (runner := trainer(tmp_path / str(epochs), max_epochs=epochs)).fit(module, tiny.Data(), ckpt_path=path)
        path = runner.checkpoint_callback.best_model_path
    assert runner.global_step == 21 and runner.optimizers[0].param_groups[0]["lr"] < 1e-3


def test_callbacks_of_train_can_read_the_best_checkpoint_and_a_fast_dev_run_leaves_none(tmp_path):
    module, record = released_run.run(tmp_path / "a", epochs=2)
    saving = module.trainer.checkpoint_callback
    assert (saving.best_model_path, saving.best_model_score) == (
        str(tmp_path / "a/best.ckpt"),
        record.best["dev_accuracy"],
    )
    with pytest.raises(InputError, match="before any epoch was scored"):
        train(module, module.trainer.datamodule, tmp_path / "b", QUICK | {"fast_dev_run": True})
    assert not list((tmp_path / "b").glob("*.ckpt"))


class UsersOwn(LightningModule):
    def __init__(self, patterns, forbidden):
        super().__init__()
        self.save_hyperparameters()
        self.encoder, self.crf = torch.nn.Embedding(3, len(patterns)), PatternCRF(patterns, forbidden=forbidden)

    def training_step(self, batch):
        return self.crf(self.encoder(batch[0]), batch[1])

    def configure_optimizers(self):
        return torch.optim.Adam(self.parameters())


def test_a_users_module_can_save_its_patterns_as_hyperparameters(tmp_path):
    module = UsersOwn(PatternSet.ngrams(LABELS, 3), constraints.tagging_scheme(LABELS))
    (runner := trainer(tmp_path, logger=True)).fit(module, loader(*rows(4)))
    loaded = UsersOwn.load_from_checkpoint(runner.checkpoint_callback.best_model_path)
    assert module.crf.weight.any() and torch.equal(loaded.crf.weight, module.crf.weight)


def test_an_instance_cannot_be_mistaken_for_loaded():
    with pytest.raises(TypeError, match="cannot be called on an instance"):
        labelling().load_from_checkpoint("any.ckpt")


def test_a_newer_format_is_refused():
    with pytest.raises(InputError, match="has format 3, and this version reads formats 1 to 2"):
        labelling().on_load_checkpoint({"patterncrf": {"format": 3}})


@pytest.mark.filterwarnings("error:.*callbacks")
def test_a_run_of_the_last_release_resumes_and_its_module_unpickles(tmp_path):
    shutil.copytree(FIXTURES / "run_2834b3c", tmp_path / "old")
    stored = torch.load(tmp_path / "old" / "last.ckpt")["callbacks"]["_History"]["epochs"]
    (resumed, record), (whole, _) = (released_run.run(tmp_path / name, epochs=4) for name in ("old", "new"))
    assert record.epochs[:2] == stored and len(record.epochs) == 4
    torch.testing.assert_close(resumed.state_dict(), whole.state_dict())
    torch.testing.assert_close(*(torch.load(tmp_path / name / "last.ckpt")["state_dict"] for name in ("old", "new")))

    module = torch.load(tmp_path / "old" / "module.pickle", weights_only=False).train()
    batches = loader(torch.tensor([[0, 1, 2]]), torch.tensor([[0, 1, 1]]))
    (runner := trainer(tmp_path / "more")).fit(module, batches, batches)
    assert runner.callback_metrics["dev_tokens"] == 3


def test_runs_that_are_killed_at_random_times_end_as_an_unbroken_one(tmp_path):
    result = in_a_process(Path(__file__).with_name("kill_runs.py"), tmp_path, 2)
    assert result.returncode == 0, result.stderr[-2000:]
    assert int(result.stdout) >= 2


def disk_full(*_, **__):
    raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))


def test_a_full_disk_keeps_the_old_checkpoint_and_names_it(tmp_path, monkeypatch):
    def fit(epochs, **options):
        saving = ModelCheckpoint(tmp_path, "last", enable_version_counter=False)
        trainer(tmp_path, max_epochs=epochs, callbacks=saving).fit(labelling(), tiny.Data(), **options)

    fit(1)
    before = (last := tmp_path / "last.ckpt").read_bytes()
    monkeypatch.setattr(os, "fsync", disk_full)
    with pytest.raises(OSError, match=r"No space left on device: .*last\.ckpt"):
        fit(2, ckpt_path=last)
    assert last.read_bytes() == before and list(tmp_path.iterdir()) == [last]


def test_no_checkpoint_goes_through_the_temporary_folder(train_file, tmp_path, patterncrf, monkeypatch):
    for name in ("move", "copyfile"):
        monkeypatch.setattr(shutil, name, disk_full)
    assert patterncrf("fit", train_file, "--out", tmp_path / "m", *SMALL, "--trainer.logger=false")[0] == 0


@pytest.mark.parametrize(
    ("target", "named"),
    [
        ("pathlib.Path.write_bytes", "weights.safetensors"),
        ("pathlib.Path.write_text", "tagger.json"),
        ("os.fsync", "best.ckpt"),
        ("csv.DictWriter.writerows", "m.checkpoints/logs"),
    ],
)
def test_a_full_disk_is_reported_with_the_file(train_file, tmp_path, patterncrf, monkeypatch, target, named):
    monkeypatch.setattr(target, disk_full)
    status, _, err = patterncrf("fit", train_file, "--out", tmp_path / "m", *SMALL)
    assert status == 2 and err.endswith(f"{named}: No space left on device\n")


def test_a_full_disk_is_found_in_the_text_of_a_rust_error():
    with pytest.raises(OSError, match="No space left on device: 'here'"), writing("here"):
        raise Exception(f"No space left on device (os error {errno.ENOSPC})")


def test_a_folder_that_cannot_be_written_is_found_before_training(train_file, tmp_path, patterncrf, monkeypatch):
    (closed := tmp_path / "closed").mkdir()
    temporary = tempfile.TemporaryFile

    def refuse(dir=None, **options):  # Permissions would not stop the root user.
        if dir == closed:
            raise PermissionError(errno.EACCES, "Permission denied")
        return temporary(dir=dir, **options)

    monkeypatch.setattr(tempfile, "TemporaryFile", refuse)
    monkeypatch.setattr(LabellingModule, "training_step", lambda *_: pytest.fail("it trained"))
    for out in (closed, closed / "new" / "m", train_file / "m"):
        status, _, err = patterncrf("fit", train_file, "--out", out, *SMALL)
        assert status == 2 and f"{out}: cannot be written" in err
    with pytest.raises(InputError, match=r"cannot be written \(Permission denied"):
        trainer(closed).fit(LabellingModule(labeller()), tiny.Data())


@pytest.mark.parametrize("name", ["ner::v2", "ner::zip::v2", "ner[1]*?", "{epoch} ner#%20", "s3:ner"])
def test_a_local_path_means_itself(train_file, tmp_path, patterncrf, interrupted, name):
    for neighbour in ("ner", "ner1x"):
        (tmp_path / neighbour).write_text("notes")
    command = interrupted(name)
    assert patterncrf(*command)[0] == 0
    assert {path.name for path in tmp_path.iterdir()} == {name, "ner", "ner1x", train_file.name}
    assert (tmp_path / "ner").read_text() == "notes" and list((tmp_path / name / "logs").glob("*/metrics.csv"))


def test_a_trainers_folder_means_itself_too(tmp_path):
    (tmp_path / "ner").write_text("notes")
    (runner := trainer(tmp_path / "ner::v[2]", max_epochs=2)).fit(labelling(), tiny.Data())
    assert [str(path) for path in tmp_path.glob("*/*/*")] == [runner.checkpoint_callback.best_model_path]
    assert (tmp_path / "ner").read_text() == "notes"


@pytest.fixture
def interrupted(train_file, tmp_path, patterncrf, monkeypatch):
    """Makes a run that stops early, after its best epoch, and then fails to write its model. Gives the command."""

    def run(name):
        command = ["fit", train_file, *SMALL, "--max-epochs=40", "--patience=2", "--out", tmp_path / name]
        with monkeypatch.context() as patch:
            patch.setattr(Path, "write_bytes", disk_full)
            assert patterncrf(*command)[0] == 2
        return command

    return run


def flip_a_bit(path):
    content = bytearray(path.read_bytes())
    weights = torch.load(path)["state_dict"]["model.projection.weight"].numpy().tobytes()
    content[content.index(weights)] ^= 1
    path.write_bytes(content)


@pytest.mark.parametrize(
    "damage", [None, flip_a_bit, lambda path: os.truncate(path, 1000), lambda path: os.truncate(path, 0)]
)
def test_a_run_that_had_stopped_early_ends_as_an_unbroken_one_even_if_damaged(
    tmp_path, patterncrf, interrupted, damage
):
    command = interrupted("resumed")
    if damage:
        damage(tmp_path / "resumed.checkpoints" / "last.ckpt")
    status, _, err = patterncrf(*command)
    assert status == 0 and ("because last.ckpt is damaged" if damage else "had already stopped early") in err
    assert patterncrf(*command[:-1], tmp_path / "whole")[0] == 0
    whole, resumed = ((tmp_path / name / "weights.safetensors").read_bytes() for name in ("whole", "resumed"))
    assert bool(whole == resumed)


def test_damage_without_a_way_back_names_the_file_and_what_to_do(tmp_path, patterncrf, interrupted):
    command, folder = interrupted("m"), tmp_path / "m.checkpoints"
    for name in ("best", "last"):
        flip_a_bit(folder / f"{name}.ckpt")
        status, _, err = patterncrf(*command)
        assert status == 2 and f"{folder / name}.ckpt: is damaged" in err and f"delete {folder} to start again" in err


def test_a_lost_best_checkpoint_can_be_copied_from_the_last(tmp_path):
    released_run.run(tmp_path, epochs=1)
    (tmp_path / "best.ckpt").unlink()
    with pytest.raises(InputError, match=r"copy .*last\.ckpt, which has the same epoch"):
        released_run.run(tmp_path, epochs=1)
    shutil.copy(tmp_path / "last.ckpt", tmp_path / "best.ckpt")
    assert released_run.run(tmp_path, epochs=1)[1].best["epoch"] == 1


def test_any_trainer_stays_stopped_and_refuses_a_damaged_checkpoint(tmp_path):
    def fit(**options):
        callbacks = [EarlyStopping("dev_tokens", patience=1), ModelCheckpoint(tmp_path, "{epoch}", save_top_k=-1)]
        (runner := trainer(tmp_path, max_epochs=9, callbacks=callbacks)).fit(labelling(), tiny.Data(), **options)
        return runner.global_step

    assert fit() == fit(ckpt_path=tmp_path / "epoch=1.ckpt") == 6
    flip_a_bit(tmp_path / "epoch=1.ckpt")
    with pytest.raises(InputError, match=r"epoch=1\.ckpt: is damaged.*use .*epoch=0\.ckpt, which is whole"):
        fit(ckpt_path=tmp_path / "epoch=1.ckpt")
    with pytest.raises(InputError, match=r"epoch=1\.ckpt: is damaged"):
        LabellingModule.load_from_checkpoint(tmp_path / "epoch=1.ckpt", model=labeller())


@pytest.mark.parametrize("per_node", [{}, {"SLURM_NTASKS_PER_NODE": "4"}])
def test_one_device_runs_in_a_slurm_job_of_several_tasks(train_file, tmp_path, patterncrf, monkeypatch, per_node):
    for name, value in {"SLURM_NTASKS": "4", "SLURM_JOB_NAME": "job", **per_node}.items():
        monkeypatch.setenv(name, value)
    assert patterncrf("fit", train_file, "--out", tmp_path / "m", *SMALL)[0] == 0
    if not per_node:
        status, _, err = patterncrf("fit", train_file, "--out", tmp_path / "two", *SMALL, "--trainer.devices=2")
        assert status == 2 and "add --trainer.devices 1" in err and "--ntasks-per-node" in err
