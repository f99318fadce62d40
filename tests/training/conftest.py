import pytest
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
