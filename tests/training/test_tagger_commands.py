import contextlib
import itertools
import json
import re
import select
import shutil
import signal
import subprocess
import sys
from dataclasses import fields

import pytest
import torch
from made_up import FIXTURES, SMALL, trips, write_columns, write_jsonl
from patterncrf_training import ModelOptions, TrainingOptions, cli, load_tagger
from patterncrf_training.tagger.folder import _from_format_1
from safetensors.torch import load_file

FORMAT_1 = FIXTURES / "format_1"
MANUAL = FIXTURES.parents[2] / "docs" / "guides" / "command.md"


def description(folder):
    return json.loads((folder / "tagger.json").read_text())


def test_defaults_learn_a_small_corpus_and_stop_early(patterncrf, train_file, tmp_path):
    status, out, err = patterncrf("fit", train_file, "--out", tmp_path / "new" / "model")
    assert (status, out) == (0, "") and "36 training and 4 dev sentences, 5 labels, scheme BIO" in err
    assert [path.name for path in (tmp_path / "new").iterdir()] == ["model"]
    record = description(tmp_path / "new" / "model")["training"]
    assert len(record["epochs"]) == record["best_epoch"] + 3
    assert list((tmp_path / "new" / "model" / "logs").rglob("metrics.csv"))

    test = write_jsonl(tmp_path / "test.jsonl", trips(20, seed=1))
    scores = json.loads(patterncrf("evaluate", tmp_path / "new" / "model", test, "--json")[1])
    assert (scores["accuracy"], scores["span_f1"], scores["sequences"], scores["invalid_sequences"]) == (1, 1, 20, 0)


def test_patterns_learn_what_no_encoder_of_one_word_can(patterncrf, tmp_path):
    """Every token is the same and the encoder is frozen, so the period of three must come from the patterns."""
    file = write_columns(tmp_path / "a.conll", [(["x"] * n, list("AAB" * 4)[:n]) for n in range(6, 13)])
    accuracies = []
    for length in (2, 3):
        out = tmp_path / str(length)
        frozen = ("--learning-rate", 0, "--pattern-learning-rate", 0.2, "--min-epoch-steps", 30)
        patterncrf("fit", file, "--dev", file, "--out", out, "--max-length", length, *SMALL, *frozen)
        accuracies.append(load_tagger(out).evaluate(file)["accuracy"])
    assert accuracies[0] < 0.9 and accuracies[1] == 1


def test_a_config_file_sets_options_and_the_trainer_and_the_command_line_wins(patterncrf, train_file, tmp_path):
    (tmp_path / "fit.yaml").write_text(
        "max_length: 2\npotentials: position\nmax_patterns: 3\n"
        "trainer:\n  log_every_n_steps: 1\n  gradient_clip_val: 1.0\n"
        "  callbacks:\n    - class_path: lightning.pytorch.callbacks.LearningRateMonitor\n"
    )
    out = tmp_path / "model"
    status, _, err = patterncrf(
        "fit", train_file, "--out", out, "--config", tmp_path / "fit.yaml", "--max-patterns", 4, *SMALL
    )
    assert status == 0, err
    model = load_tagger(out).model
    assert len(model.patterns) == 5 + 4
    assert model.pattern_projection.shape == (4, 16) and model.pattern_projection.abs().max() > 0
    assert "lr-Adam" in next(out.rglob("metrics.csv")).read_text()


def test_the_model_remembers_its_column(patterncrf, tmp_path):
    file = FIXTURES / "sample.conllu"
    assert patterncrf("fit", file, "--dev", file, "--column", "xpos", "--out", tmp_path / "m", *SMALL)[0] == 0
    assert list(json.loads(patterncrf("evaluate", tmp_path / "m", file, "--json")[1])) == [
        "accuracy",
        "sequences",
        "tokens",
    ]
    row = patterncrf("tag", tmp_path / "m", file)[1].splitlines()[2].split("\t")
    assert row[3] == "PROPN" and row[4] in {"NNP", "MD", "RB", "VB", "NN", "CD"}


def test_an_untrained_tagger_still_keeps_to_the_scheme_unless_unconstrained(patterncrf, train_file, tmp_path):
    invalid = []
    for name, extra in (("kept", ()), ("free", ("--unconstrained", "--max-length", 1))):
        frozen = ("--learning-rate", 0, "--pattern-learning-rate", 0)
        patterncrf("fit", train_file, "--out", tmp_path / name, *SMALL, *frozen, *extra)
        invalid.append(load_tagger(tmp_path / name).evaluate(train_file)["invalid_sequences"])
    assert invalid[0] == 0 < invalid[1]


def test_a_folder_of_format_1_loads_and_tags(patterncrf):
    status, out, _ = patterncrf("tag", FORMAT_1, FIXTURES / "sample.txt")
    assert status == 0
    assert out == "Zoë/B-PER flew/O to/O San/B-LOC José/I-LOC\n\nTom/B-PER Reed/I-PER left/O Oslo/B-LOC\n"


@pytest.mark.parametrize(("characters", "cut"), [("ab", "characters"), ("abc", "spaces")])
def test_a_model_of_characters_is_known_by_its_vocabulary_in_format_1(characters, cut):
    old = description(FORMAT_1)
    old["encoder"]["vocabularies"] = {"words": ["a", "b"], "characters": list(characters)}
    assert _from_format_1(old)["trained_on"]["cut"] == cut


@pytest.mark.parametrize("name", ["sample.conll", "sample.tsv", "sample.conllu", "sample.jsonl", "sample.txt"])
def test_tag_keeps_every_line(patterncrf, name):
    status, out, _ = patterncrf("tag", FORMAT_1, FIXTURES / name, "--confidence")
    lines = (FIXTURES / name).read_text(encoding="utf-8").splitlines()
    assert status == 0 and [line[:2] for line in out.splitlines()] == [line[:2] for line in lines]


def test_tag_answers_each_line_of_a_pipe_before_the_next_is_written():
    command = [sys.executable, "-m", "patterncrf_training", "tag", FORMAT_1]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, bufsize=0) as process:
        for question, answer in [("Ada left Lima", "Ada/B-PER left/O Lima/B-LOC"), ("", "")]:
            process.stdin.write(f"{question}\n".encode())
            assert select.select([process.stdout], [], [], 300)[0], "no answer while the pipe is open"
            assert process.stdout.readline().decode() == f"{answer}\n"
    assert process.returncode == 0


def test_confidences_match_enumeration():
    tagger, tokens = load_tagger(FORMAT_1), ["York", "Moss", "van", "Kyiv"]
    with torch.no_grad():
        emissions = tagger.model(tagger.model.encoder.prepare([tokens]))[0].double()
    patterns = tagger.model.patterns
    weights = {patterns.describe(k): weight for k, weight in enumerate(tagger.model.crf.weight.tolist())}
    scores = {}
    for tags in itertools.product(tagger.labels, repeat=4):
        if all(b[0] != "I" or a[2:] == b[2:] for a, b in zip(("O", *tags), tags, strict=False)):
            path = ("<START>", *tags, "<END>")
            grams = [" ".join(path[i:j]) for i, j in itertools.combinations(range(7), 2)]
            emitted = sum(emissions[t, tagger.labels.index(tag)].item() for t, tag in enumerate(tags))
            scores[tags] = emitted + sum(weights.get(gram, 0) for gram in grams)
    shares = dict(zip(scores, torch.tensor(list(scores.values())).softmax(0).tolist(), strict=True))
    best = max(shares, key=shares.get)

    def share(start, stop):
        return sum(value for tags, value in shares.items() if tags[start:stop] == best[start:stop])

    # Beside a longer sentence, whose padding must not matter.
    _, prediction, empty = tagger.tag([["Unbelievablyextraordinary"] * 9, tokens, []], confidence=True)
    assert prediction.tags == list(best) and prediction.spans and empty.tags == []
    assert prediction.confidences == pytest.approx([share(t, t + 1) for t in range(4)], abs=1e-5)
    for span in prediction.spans:
        assert span.confidence == pytest.approx(share(span.start, span.stop), abs=1e-5)


def test_a_string_is_not_taken_for_a_sentence():
    with pytest.raises(TypeError, match="list of strings"):
        load_tagger(FORMAT_1).tag(["Ada", "left"])


def test_patterns_are_listed_by_strength(patterncrf):
    rows = json.loads(patterncrf("patterns", FORMAT_1, "--top", 3, "--json")[1])
    stored = load_file(FORMAT_1 / "weights.safetensors")["crf.weight"][5:].tolist()
    assert [row["weight"] for row in rows] == sorted(stored, key=abs, reverse=True)[:3]
    assert patterncrf("patterns", FORMAT_1)[1].splitlines()[0].split(maxsplit=1)[1] == rows[0]["pattern"]


def test_an_unseen_label_stops_with_its_place_or_counts_as_a_mistake(patterncrf, train_file, tmp_path):
    file = write_columns(tmp_path / "gold", [(["Ada", "left", "Lima"], ["B-PER", "O", "B-CITY"])])
    for command in (("evaluate", FORMAT_1, file), ("fit", train_file, "--dev", file, "--out", tmp_path / "m", *SMALL)):
        status, _, err = patterncrf(*command)
        assert status == 2 and err.startswith(f"patterncrf: {file}:3: the label 'B-CITY'") and err.count("\n") == 1
        assert patterncrf(*command, "--allow-unseen-labels")[0] == 0
    assert "accuracy           0.6667" in patterncrf("evaluate", FORMAT_1, file, "--allow-unseen-labels")[1]


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (("--max-length", 0), "--max-length must be at least 1"),
        (("--dropout", 1), "below 1"),
        (("--scheme", "IOB9"), "IOB9"),
        (("--scheme", "BIOES", "--strict-labels"), "train.conll:"),
        (("--trainer.strategy", "sideways"), "sideways"),
        (("--trainer.devices", 0), "devices"),
        (("--colour", "red"), "--colour"),
        (("--config", "absent.yaml"), "absent.yaml"),
        (("--dev", "absent.conll"), "absent.conll: No such file"),
    ],
)
def test_a_wrong_option_gets_one_line_and_leaves_nothing(patterncrf, train_file, tmp_path, arguments, cause):
    status, _, err = patterncrf("fit", train_file, "--out", tmp_path / "m", *SMALL, *arguments)
    assert status == 2 and cause in err.splitlines()[-1] and "Traceback" not in err
    assert list(tmp_path.iterdir()) == [train_file]


def test_a_model_is_replaced_only_when_asked_and_other_files_never(patterncrf, train_file, tmp_path):
    out = shutil.copytree(FORMAT_1, tmp_path / "model")
    fit = ("fit", train_file, "--out", out, *SMALL)
    assert "add --overwrite" in patterncrf(*fit)[2]
    (out / "notes.txt").write_text("mine")
    assert "would delete notes.txt" in patterncrf(*fit, "--overwrite")[2]
    assert "not a model folder" in patterncrf("fit", train_file, "--out", tmp_path, "--overwrite")[2]
    assert description(out) == description(FORMAT_1)
    (out / "notes.txt").unlink()
    assert patterncrf(*fit, "--overwrite")[0] == 0
    assert description(out)["training"]["options"]["max_epochs"] == 1


def test_ctrl_c_says_how_to_resume_and_exits_with_130(patterncrf, train_file, tmp_path):
    fit, handler = (
        ("fit", train_file, "--out", tmp_path / "m", *SMALL, "--max-epochs", 2),
        signal.getsignal(signal.SIGINT),
    )
    status, _, err = patterncrf(*fit, "--trainer.callbacks=probes.InterruptInEpoch2")
    assert status == 130 and signal.getsignal(signal.SIGINT) is handler
    assert err.endswith(f"repeat the same command to resume from {tmp_path.resolve() / 'm.checkpoints'}\n")
    status, _, err = patterncrf(*fit)
    assert status == 0 and "resuming" in err and "epoch 1:" not in err and "epoch 2:" in err


def test_a_failed_write_leaves_the_old_model_whole(patterncrf, train_file, tmp_path, monkeypatch):
    def full_disk(tensors):
        raise OSError(28, "No space left on device")

    monkeypatch.setattr("patterncrf_training.tagger.folder.save", full_disk)
    out = shutil.copytree(FORMAT_1, tmp_path / "model")
    status, _, err = patterncrf("fit", train_file, "--out", out, "--overwrite", *SMALL)
    assert status == 2 and "No space left" in err and description(out) == description(FORMAT_1)
    assert sorted(path.name for path in tmp_path.iterdir()) == ["model", "model.checkpoints", "train.conll"]


@pytest.mark.parametrize(
    ("name", "content", "cause"),
    [
        ("tagger.json", '{"format": 4}', "has format 4"),
        ("tagger.json", '{"format": 1', "damaged"),
        ("weights.safetensors", "cut short", "damaged"),
        ("tagger.json", None, "not a model folder"),
        ("weights.safetensors", None, "damaged"),
    ],
)
def test_a_damaged_or_newer_folder_is_named(patterncrf, tmp_path, name, content, cause):
    out = shutil.copytree(FORMAT_1, tmp_path / "model")
    (out / name).unlink()
    if content:
        (out / name).write_text(content)
    status, _, err = patterncrf("patterns", out)
    assert status == 2 and cause in err and err.count("\n") == 1


def test_without_the_extra_one_line_says_what_to_install(patterncrf, monkeypatch):
    monkeypatch.setattr(cli.importlib.util, "find_spec", lambda name: None)
    status, _, err = patterncrf("--help")
    assert status == 2 and "extra [train]" in err and err.count("\n") == 1


def test_help_does_not_import_torch():
    command = [sys.executable, "-X", "importtime", "-m", "patterncrf_training", "fit", "--help"]
    result = subprocess.run(command, capture_output=True, text=True, check=True)
    assert "--max-patterns" in result.stdout
    assert "torch" not in {line.split("|")[-1].strip() for line in result.stderr.splitlines()}


def test_help_lists_every_option_with_its_default_and_the_manual_names_no_other(capsys):
    text = ""
    for command in "fit", "evaluate", "tag":
        with contextlib.suppress(SystemExit):
            cli.main([command, "--help"])
        text += " ".join(capsys.readouterr().out.split())
    for option in (*fields(ModelOptions), *fields(TrainingOptions)):
        default = re.search(rf" --{option.name.replace('_', '-')} .*?default: (\S*)\)", text)[1]
        assert default == str(option.default)
    for page in MANUAL, MANUAL.parents[1] / "reference" / "command.md":
        assert set(re.findall(r"--\w[\w-]*", page.read_text(encoding="utf-8"))) <= set(re.findall(r"--[\w-]+", text))


def test_the_manuals_python_example_runs(train_file, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    shutil.copy(train_file, "test.conll")
    (code,) = re.findall(r"```python\n(.*?)```", MANUAL.read_text(encoding="utf-8"), re.DOTALL)
    exec(code, {})
    assert "['B-PER', 'O', 'O', 'B-LOC']" in capsys.readouterr().out
