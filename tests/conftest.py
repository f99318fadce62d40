import gc
import os

import pytest
import torch
from hypothesis import HealthCheck, settings

os.environ["HF_HUB_OFFLINE"] = "1"

settings.register_profile(
    "seeded", derandomize=True, deadline=None, max_examples=60, database=None, suppress_health_check=list(HealthCheck)
)
settings.register_profile("quick", settings.get_profile("seeded"), max_examples=15)
settings.register_profile("thorough", settings.get_profile("seeded"), derandomize=False, max_examples=1500)
settings.load_profile("seeded")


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


@pytest.fixture(autouse=True)
def seed():
    torch.manual_seed(0)
