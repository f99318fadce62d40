"""Training a shipped config from Python."""

import logging
import tempfile
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import torch
import yaml

from ..lightning_cli import find_argument, run
from ..loop import without_idle_advice
from ..plain import plain

_QUIET = {
    "trainer.devices": 1,
    "trainer.logger": False,
    "trainer.enable_progress_bar": False,
    "trainer.enable_model_summary": False,
    "trainer.num_sanity_val_steps": 0,
}


@contextmanager
def _without_banners() -> Iterator[None]:
    levels = {log: log.level for log in map(logging.getLogger, ("lightning.pytorch", "lightning.fabric"))}
    for log in levels:
        log.setLevel(logging.WARNING)
    try:
        yield
    finally:
        for log, level in levels.items():
            log.setLevel(level)


def fit_config(name: str, changes: Mapping[str, Any]) -> tuple[Any, Any]:
    """Train a shipped config quietly on one device and without leaving files, as a study of many runs needs.

    Args:
        name: ``"tagger"``, ``"ocr"``, ``"membrane"``, ``"basecalling"`` or ``"activity"``.
        changes: New values by their dotted names in the config, such as ``{"trainer.max_epochs": 3}``.

    Returns:
        The module, with the weights of the config's first ``ModelCheckpoint`` if it has one, and the data module.
    """
    config = yaml.safe_load(Path(__file__).with_name(f"{name}.yaml").read_text(encoding="utf-8"))
    with tempfile.TemporaryDirectory() as folder, without_idle_advice(), _without_banners():
        for key, value in (_QUIET | {"trainer.default_root_dir": folder} | dict(changes)).items():
            holder, last = find_argument(config, key)
            holder[last] = plain(value)
        for callback in config["trainer"]["callbacks"] or ():
            if isinstance(callback, dict) and "dirpath" in callback.get("init_args", {}):
                callback["init_args"]["dirpath"] = folder
        (file := Path(folder, "changed.yaml")).write_text(yaml.safe_dump(config), encoding="utf-8")
        cli = run(["fit", f"--config={file}"])
        if saved := getattr(cli.trainer.checkpoint_callback, "best_model_path", None):
            cli.model.load_state_dict(torch.load(saved, weights_only=True)["state_dict"])
    return cli.model.eval(), cli.datamodule
