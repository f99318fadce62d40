import pickletools
import warnings
import zipfile

import pytest
import torch
from made_up import trips, write_columns


@pytest.fixture
def train_file(tmp_path):
    return write_columns(tmp_path / "train.conll", trips(40, seed=0))


@pytest.fixture
def patterncrf(capsys):
    """Runs the command in this process and gives its status, output and error output."""
    from patterncrf_training.cli import main

    def run(*arguments):
        capsys.readouterr()
        status = main([str(argument) for argument in arguments])
        return status, *capsys.readouterr()

    return run


@pytest.fixture
def no_idle_advice():
    """Hides Lightning's advice about workers, loggers and the like, which says nothing about these small runs."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", module=r"lightning\.")
        yield


@pytest.fixture
def assert_plain():
    """Opens a checkpoint, and asserts that it names no class that a process without this package would refuse."""

    def check(path):
        with zipfile.ZipFile(path) as archive:
            (name,) = (name for name in archive.namelist() if name.endswith("/data.pkl"))
            named = {value for code, value, _ in pickletools.genops(archive.read(name)) if code.name == "GLOBAL"}
        assert {name.split()[0] for name in named} <= {"collections", "torch", "torch._utils"}, named
        return torch.load(path, weights_only=True)

    return check
