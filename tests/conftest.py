import gc
import os
import platform
import sys
from importlib import metadata
from pathlib import Path

import pytest
import torch
from hypothesis import HealthCheck, settings
from packaging.requirements import Requirement
from packaging.version import Version

os.environ["HF_HUB_OFFLINE"] = "1"

settings.register_profile(
    "seeded", derandomize=True, deadline=None, max_examples=60, database=None, suppress_health_check=list(HealthCheck)
)
settings.register_profile("quick", settings.get_profile("seeded"), max_examples=15)
settings.register_profile("thorough", settings.get_profile("seeded"), derandomize=False, max_examples=1500)
settings.load_profile("seeded")


def pytest_addoption(parser):
    parser.addoption("--device", default="cpu", help="where the backends' invariants run, such as cuda, mps or pretend")
    parser.addoption("--versions", default="", help="refuse to run with others, as in 'python==3.10.* torch==2.4'")


def pytest_configure(config):
    for wanted in map(Requirement, config.option.versions.split()):
        found = platform.python_version() if wanted.name == "python" else metadata.version(wanted.name)
        if Version(found).base_version not in wanted.specifier:
            raise pytest.UsageError(f"--versions asks for {wanted}, but this environment has {found}")
    if config.option.device == "pretend":
        # The device must exist before the first backward pass, which is when autograd counts the devices.
        sys.path.append(str(Path(__file__).with_name("backends")))
        import pretend  # noqa: F401
    try:
        torch.ones(1, device=config.option.device)
    except Exception as error:  # Each kind of device has its own way to be absent.
        raise pytest.UsageError(f"--device={config.option.device} cannot be used here: {error}") from None


def pytest_collection_modifyitems(config, items):
    """Deselect the tests that download models, unless the option -m names their marker.

    The checked sweep takes longest, so it goes first. Otherwise one worker would still be at it when the other is done.
    """
    items.sort(key=lambda item: item.path.name != "test_sweep.py")
    if "models" not in config.option.markexpr:
        config.hook.pytest_deselected(items=[item for item in items if item.get_closest_marker("models")])
        items[:] = [item for item in items if not item.get_closest_marker("models")]


def pytest_collection_finish(session):
    """Spare the garbage collector the objects that the imports have made, which it would go through very often."""
    gc.freeze()
    gc.set_threshold(50_000)


@pytest.fixture
def device(request):
    return torch.device(request.config.option.device)


@pytest.fixture(autouse=True)
def seed():
    torch.manual_seed(0)
