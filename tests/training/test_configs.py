"""patterncrf lightning and patterncrf configs: the shipped configs, and a user's own."""

import csv
import json
import os
import shutil
import sys
import textwrap
from pathlib import Path

import pytest
import tiny
import torch
import yaml
from lightning.pytorch.cli import LightningCLI
from made_up import trips, write_columns, write_letters, write_movements, write_proteins, write_reads
from patterncrf_training import LabellingModule, SequenceLabeller, TranscriptionModule
from patterncrf_training.tagger.bilstm import find_vocabularies
from probes import in_a_process

pytestmark = pytest.mark.usefixtures("no_idle_advice")
QUIET = ["--trainer.accelerator=cpu", "--trainer.enable_progress_bar=false", "--trainer.enable_model_summary=false"]
BRIEF = ["--trainer.max_epochs=1", "--trainer.limit_train_batches=2"]
# YAML would read these words as something else, unless they are quoted.
ODD_WORDS = [(["no", "1e3", "=", "null", "[", "0x1f", "<<", "2024-01-01"], ["O"] * 8)] * 3


@pytest.fixture
def lightning(patterncrf, tmp_path, monkeypatch):
    """Runs patterncrf lightning in a folder with the shipped configs, and gives its output."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(os, "environ", dict(os.environ))  # Lightning leaves its seed there.
    assert patterncrf("configs", ".")[0] == 0

    def run(command, config, *options, status=0):
        found, out, err = patterncrf("lightning", command, f"--config={config}.yaml", *QUIET, *options)
        assert found == status, err
        run.err = err
        return out if status == 0 else err

    return run


def made_up_data(name):
    """Writes data for a shipped config in the current folder, and gives the options that name it."""
    if name == "tagger":
        write_columns(Path("train.conll"), trips(30, seed=0) + ODD_WORDS)
        return [f"--data.test_file={write_columns(Path('test.conll'), trips(5, seed=1))}"]
    if name == "ocr":
        write_letters(Path("letters"))
        return ["--data.file=letters"]
    if name == "membrane":
        return [f"--data.files=[{write_proteins(Path('a.fasta'))}]"]
    (write_movements if name == "activity" else write_reads)(Path())
    return ["--data.folder=."]


def checkpoint(version=0):
    """That of a shipped config, or else that of a run with Lightning's default callback."""
    (path,) = [*Path().glob("*_run/last.ckpt"), *Path().glob(f"lightning_logs/version_{version}/checkpoints/*")]
    return path


SHIPPED = {"tagger": 5, "ocr": 12, "membrane": 2, "basecalling": 1, "activity": 1}  # with their numbers of test rows


@pytest.mark.parametrize("name", SHIPPED)
def test_a_shipped_config_trains_reloads_tests_and_predicts(lightning, name, assert_plain):
    assert {path.stem for path in Path().glob("*.yaml")} == set(SHIPPED)
    data = made_up_data(name)
    lightning("fit", name, *data, "--trainer.fast_dev_run=true")
    assert not list(Path().rglob("*.ckpt"))
    lightning("fit", name, *data, *BRIEF)
    stored, kind = assert_plain(checkpoint()), TranscriptionModule if name == "basecalling" else LabellingModule
    module = kind.load_from_checkpoint(checkpoint())
    torch.testing.assert_close(module.state_dict(), stored["state_dict"])
    out = lightning("test", name, *data, f"--ckpt_path={checkpoint()}")
    assert module.monitor.replace("dev_", "test_") in out
    lightning("predict", name, *data, f"--ckpt_path={checkpoint()}")
    rows = list(map(json.loads, Path("predictions.jsonl").read_text().splitlines()))
    assert len(rows) == SHIPPED[name] and {label for row in rows for label in row} <= set(module.labels)
    if name == "tagger":
        assert list(map(len, rows)) == [len(tags) for _, tags in trips(5, seed=1)] and module.monitor == "dev_span_f1"
        assert {"no", "1e3", "=", "null", "["} <= set(module.model.encoder.vocabularies["words"])
        assert module.model.encoder.vocabularies == stored["patterncrf"]["vocabularies"]


def test_a_tagger_is_tested_with_the_labels_and_words_that_it_was_trained_on(lightning):
    data = made_up_data("tagger")
    lightning("fit", "tagger", *data, "--trainer.max_epochs=1", "--model.model.encoder.sizes.word=4")
    before = lightning("test", "tagger", *data, f"--ckpt_path={checkpoint()}")
    write_columns(Path("train.conll"), [(["Al", "Al"], ["B-A", "I-A"]), *trips(9, seed=5)])
    assert lightning("test", "tagger", *data, f"--ckpt_path={checkpoint()}") == before
    assert "label 'B-A', which the model lacks" in lightning("fit", "tagger", f"--ckpt_path={checkpoint()}", status=2)


def test_a_large_vocabulary_is_not_checked_item_by_item(lightning, monkeypatch):
    """jsonargparse copies a typed list once for each of its items, which took minutes for 3,000 words."""
    from jsonargparse import _typehints

    words = [([f"w{number}"] * 2, [f"B-{number % 30}", f"I-{number % 30}"]) for number in range(2000)]
    write_columns(Path("train.conll"), words)
    lightning("fit", "tagger", *BRIEF, "--trainer.limit_val_batches=1")
    calls, adapt = [], _typehints.adapt_typehints
    monkeypatch.setattr(_typehints, "adapt_typehints", lambda *a, **k: calls.append(0) or adapt(*a, **k))
    model = LabellingModule.load_from_checkpoint(checkpoint()).model
    assert len(model.crf.forbidden) > 1500 and len(find_vocabularies(tokens for tokens, _ in words)["words"]) == 2000
    assert 0 < len(calls) < 1500


def test_a_config_runs_on_two_processes(lightning, tmp_path):
    data = made_up_data("tagger")
    command = ["-m", "patterncrf_training", "lightning", "fit", "--config=tagger.yaml", *QUIET, *BRIEF, *data]
    result = in_a_process(*command, "--trainer.devices=2", "--trainer.strategy=ddp", cwd=tmp_path)
    assert result.returncode == 0 and "Starting with 2 processes" in result.stderr, result.stderr
    assert "args parameter" not in result.stderr
    scores = next(csv.DictReader(Path("lightning_logs/version_0/metrics.csv").read_text().splitlines()))
    assert float(scores["dev_sequences"]) == 4 and LabellingModule.load_from_checkpoint(checkpoint()).labels


OWN = """
    seed_everything: 0
    model:
      class_path: patterncrf_training.LabellingModule
      init_args:
        scheme: BIO
        model:
          encoder: {class_path: %s.Encoder}
          width: 4
          patterns: {labels: [O, B-X, I-X], longer: [{ngrams: 2}]}
          forbidden: [{tagging_scheme: BIO}]
        optimizer: {class_path: torch.optim.SGD, init_args: {lr: 0.1, momentum: 0.5}}
        scheduler: {class_path: torch.optim.lr_scheduler.StepLR, init_args: {step_size: 1, gamma: 0.5}}
    data: {class_path: %s.Data}
    trainer: {max_epochs: 1}
"""


def own_config(module="tiny"):
    Path("own.yaml").write_text(textwrap.dedent(OWN % (module, module)))
    return "own"


def test_a_users_classes_come_from_the_current_folder_and_the_run_resumes(lightning, monkeypatch, assert_plain):
    shutil.copy(tiny.__file__, "my_classes.py")
    config = own_config("my_classes")
    try:
        lightning("fit", config)
        lightning("fit", config, "--trainer.max_epochs=2", f"--ckpt_path={checkpoint()}")
        lightning("fit", config, "--trainer.max_epochs=2")
        resumed, whole = (assert_plain(max(Path().glob(f"*/version_{n}/*/epoch=1*"))) for n in ("[01]", 2))
        torch.testing.assert_close(resumed["state_dict"], whole["state_dict"])
        assert whole["optimizer_states"][0]["param_groups"][0]["lr"] == 0.025

        # Further training from Python keeps the config in the checkpoints.
        (runner := tiny.trainer("more")).fit(LabellingModule.load_from_checkpoint(checkpoint(2)), tiny.Data())
        assert (
            len(LabellingModule.load_from_checkpoint(runner.checkpoint_callback.best_model_path).model.patterns) == 12
        )
    finally:
        sys.modules.pop("my_classes", None)


def test_what_comes_from_the_data_is_in_the_checkpoint_and_not_in_the_saved_config(lightning, assert_plain):
    wanted = "--from_data=[model.patterns, model.forbidden, model.encoder.num_inputs, model.encoder.words]"
    lightning("fit", own_config(), wanted, "--data.max_length=4", "--data.num_inputs=9")
    assert_plain(checkpoint())
    model = LabellingModule.load_from_checkpoint(checkpoint()).model
    assert model.patterns == tiny.Data(4).patterns and model.encoder.num_embeddings == 9
    lightning("fit", "own", wanted, "--trainer.max_epochs=2", f"--ckpt_path={checkpoint()}")
    for path in Path().rglob("*.ckpt"):
        assert LabellingModule.load_from_checkpoint(path).model.encoder.words == ["no", "1e3"]
    saved = yaml.safe_load(Path("lightning_logs/version_0/config.yaml").read_text())
    assert saved["data"]["init_args"]["max_length"] == 4
    assert saved["model"]["init_args"]["model"]["init_args"]["patterns"]["longer"] == [{"ngrams": 2}]
    assert "test_span_f1" in lightning("test", "lightning_logs/version_0/config", f"--ckpt_path={checkpoint()}")


@pytest.mark.parametrize(
    ("name", "message"),
    [
        ("model.pattern", "has no argument model.pattern"),
        ("modle.patterns", "no argument modle.patterns"),
        ("scheme", "no attr"),
    ],
)
def test_a_wrong_name_in_from_data_is_named(lightning, name, message):
    assert message in lightning("fit", own_config(), f"--from_data=[{name}]", status=2)


def test_patterns_that_a_users_own_command_links_from_the_data_are_stored_plain(lightning, monkeypatch, assert_plain):
    class Linking(LightningCLI):
        def add_arguments_to_parser(self, parser):
            for name in ("patterns", "forbidden"):
                parser.link_arguments(f"data.{name}", f"model.{name}", apply_on="instantiate")

    monkeypatch.setattr(sys, "argv", ["main.py"])
    arguments = ["fit", "--model.encoder=tiny.Encoder", "--model.width=4", "--trainer.max_epochs=1", *QUIET]
    crf = Linking(TranscriptionModule, tiny.Data, args=arguments).model.crf
    assert_plain(checkpoint())
    assert crf.forbidden and TranscriptionModule.load_from_checkpoint(checkpoint()).crf.to_dict() == crf.to_dict()


def test_lightnings_own_options_work(lightning, capsys):
    with pytest.raises(SystemExit, match="0"):
        lightning("fit", "tagger", "--print_config")  # There is no training file.
    assert yaml.safe_load(capsys.readouterr().out)["data"]["init_args"]["train_file"] == "train.conll"
    options = [
        "--optimizer=RMSprop",
        "--optimizer.lr=0.125",
        "--trainer.precision=bf16-mixed",
        "--trainer.logger=false",
    ]
    lightning("fit", own_config(), *options)
    (stored,) = Path("checkpoints").iterdir()
    assert torch.load(stored)["optimizer_states"][0]["param_groups"][0]["alpha"] == 0.99


def test_labels_that_yaml_would_misread_stay_names(lightning):
    patterns = '--model.model.patterns={"labels": ["no", "1", "null"], "longer": [["1", "no"]]}'
    Path("odd.yaml").write_text('model: {scheme: null, model: {forbidden: [["no", "null", "no", "no", "1", "1"]]}}')
    lightning("fit", own_config(), "--config=odd.yaml", patterns)
    crf = LabellingModule.load_from_checkpoint(checkpoint()).model.crf
    assert list(crf.patterns) == [("no",), ("1",), ("null",), ("1", "no")] and crf.forbidden[0][:2] == ("no", "null")


def test_options_that_have_no_effect_get_a_warning(lightning):
    lightning("fit", own_config(), "--from_data=[model.forbidden]", "--trainer.default_root_dir=ner::v2")
    assert "model.forbidden has no effect, because from_data lists it" in lightning.err
    (path,) = Path("ner::v2").rglob("*.ckpt")
    lightning("test", "own", f"--ckpt_path={path.absolute()}", "--model.model.decoding", "posterior")
    assert "--model.model.decoding has no effect" in lightning.err


class Ignoring(LabellingModule):
    def __init__(self, **kwargs):
        super().__init__(**kwargs)
        self.save_hyperparameters(ignore="model")


def test_a_subclass_that_ignores_its_model_still_reloads_from_a_config(lightning):
    lightning("fit", own_config(), f"--model={__name__}.Ignoring")
    assert len(Ignoring.load_from_checkpoint(checkpoint()).model.patterns) == 12


def test_a_checkpoint_from_python_is_tested_with_the_model_of_a_config(lightning):
    patterns = {"labels": tiny.LABELS, "longer": [{"ngrams": 2}]}
    (runner := tiny.trainer("python")).fit(LabellingModule(SequenceLabeller(tiny.Encoder(), 4, patterns)), tiny.Data())
    assert "test_span_f1" in lightning(
        "test", own_config(), f"--ckpt_path={runner.checkpoint_callback.best_model_path}"
    )


def test_a_resumed_shipped_config_remembers_its_best_epoch(lightning):
    options = [*made_up_data("ocr"), "--trainer.limit_train_batches=20"]
    lightning("fit", "ocr", *options, "--trainer.max_epochs=2")
    best = Path("ocr_run/best.ckpt").read_bytes()  # It has every letter right.
    lightning("fit", "ocr", *options, "--trainer.max_epochs=3", f"--ckpt_path={checkpoint()}")
    assert [path.read_bytes() == best for path in Path().rglob("best*")] == [True]
    assert torch.load(checkpoint())["epoch"] == 2


def test_faults_in_the_data_and_the_rules_give_one_line(lightning):
    assert lightning("fit", "tagger", status=2).endswith("patterncrf: train.conll: No such file or directory\n")
    assert "patterncrf: a.fasta: No such file" in lightning("fit", "membrane", "--data.files=[a.fasta]", status=2)
    Path("typo.yaml").write_text("model: {model: {forbidden: [{taging_scheme: BIO}]}}")
    assert "patterncrf: expected a mapping with" in lightning("fit", own_config(), "--config=typo.yaml", status=2)
    lightning("validate", "own")
    assert "warning: without --ckpt_path" in lightning.err


def test_a_damaged_checkpoint_and_a_slurm_job_give_messages(lightning):
    Path("a.ckpt").write_bytes(b"PK")
    assert "a.ckpt: is damaged" in lightning("test", own_config(), "--ckpt_path=a.ckpt", status=2)
    os.environ.update(SLURM_NTASKS="4", SLURM_JOB_NAME="job")
    assert "add --trainer.devices 1" in lightning("fit", "own", status=2)
    lightning("fit", "own", "--trainer.devices=1")


def test_a_changed_config_is_not_overwritten(lightning, patterncrf):
    assert patterncrf("configs", ".")[0] == 0
    Path("ocr.yaml").write_text("mine")
    status, _, err = patterncrf("configs", ".")
    assert status == 2 and "ocr.yaml: exists and differs" in err and Path("ocr.yaml").read_text() == "mine"
