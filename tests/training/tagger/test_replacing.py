"""``--overwrite``: at every step, and after a crash at any, the folder gives the old model or the new."""

import os
import shutil

import pytest
import torch
from made_up import FIXTURES
from patterncrf_training import InputError, load_tagger
from patterncrf_training.tagger import folder as model_folder


@pytest.fixture
def out(tmp_path):
    return shutil.copytree(FIXTURES / "format_1", tmp_path / "live" / "model")


def marked(value):
    """A tagger that has ``value`` both in its weights and in its description."""
    tagger = load_tagger(FIXTURES / "format_1")
    torch.nn.init.constant_(tagger.model.crf.weight, value)
    tagger._trained_on["mark"] = value
    return tagger


def mark(folder):
    tagger = load_tagger(folder)
    assert tagger.model.crf.weight[0] == tagger._trained_on["mark"]
    return tagger._trained_on["mark"]


def save(value, folder, logs=None):
    model_folder.save_tagger(marked(value), folder, overwrite=True, training={}, logs=logs)


def test_a_crash_after_any_step_leaves_a_whole_model_that_can_be_replaced_again(out, tmp_path, monkeypatch):
    save(1, out, logs=FIXTURES / "format_1")
    crashes = []

    def recording(step):
        def run(*arguments, **options):
            step(*arguments, **options)
            crashes.append(shutil.copytree(out, tmp_path / str(len(crashes))))

        return run

    with monkeypatch.context() as patch:
        for name in ("rename", "replace", "unlink", "rmdir"):
            patch.setattr(os, name, recording(getattr(os, name)))
        patch.setattr(type(out), "rename", recording(type(out).rename))  # Python 3.10 binds os.rename early
        save(2, out)
    assert len(crashes) > 4 and {mark(crash) for crash in crashes} == {2}
    for crash in (out, *crashes):
        save(3, crash)
        assert mark(crash) == 3 and sorted(os.listdir(crash)) == ["tagger.json", "weights.safetensors"]
    assert os.listdir(out.parent) == ["model"]


def test_a_reader_that_is_overtaken_by_a_replacement_gets_the_new_model_whole(out, monkeypatch):
    save(1, out)
    load_file = model_folder.load_file

    def overtaken(path):
        monkeypatch.undo()
        save(2, out)
        return load_file(path)

    monkeypatch.setattr(model_folder, "load_file", overtaken)
    assert mark(out) == 2


def test_a_users_own_folder_named_incoming_is_never_deleted(out):
    (out / "incoming").mkdir()
    with pytest.raises(InputError, match="would delete incoming"):
        save(1, out)
