"""``patterncrf lightning``: Lightning's own command line, in which the data can supply arguments of the model."""

import os
import sys
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import torch
from jsonargparse import ArgumentParser, Namespace
from lightning.pytorch import LightningDataModule, Trainer
from lightning.pytorch.cli import LightningArgumentParser, LightningCLI

from .checkpoints import Safeguards, check_whole
from .clusters import within_slurm
from .disk import writing
from .errors import InputError
from .plain import plain

_FROM_DATA = (
    "Arguments of the module that come from the data, such as model.patterns. Each is replaced by the data module's "
    "attribute that has the last part of its name."
)


class _CLI(LightningCLI):
    def add_arguments_to_parser(self, parser: LightningArgumentParser) -> None:
        parser.add_argument("--from_data", type=list[str], default=[], help=_FROM_DATA)

    def parse_arguments(self, parser: LightningArgumentParser, args: Any) -> None:
        with warnings.catch_warnings():
            # DDP starts its other processes from sys.argv, which must therefore keep the word "lightning".
            warnings.filterwarnings("ignore", "LightningCLI's args parameter")
            super().parse_arguments(parser, args)
        if (path := self._own().get("ckpt_path")) and Path(path).is_file():
            check_whole(Path(path))

    def _own(self) -> Namespace:
        """The options of the subcommand that was chosen."""
        return self.config[self.config["subcommand"]]

    def instantiate_classes(self) -> None:
        config = self._own()
        if not config.from_data or self._checkpoint_has_model():
            return super().instantiate_classes()
        written = config.clone()
        data = _data_module(config.pop("data", None))
        values = {name: _replace(config.model, name, data) for name in config.from_data}
        super().instantiate_classes()
        # Lightning took the hyperparameters through YAML, where, in an untyped argument, "no" becomes False.
        for name, value in values.items():
            if name.split(".")[0] in self.model.hparams:
                arguments, last = find_argument(self.model.hparams, name)
                arguments[last] = value
        # The saved config.yaml is to say what the user wrote.
        self.datamodule, config.data, config.model = data, written.data, written.model

    def _checkpoint_has_model(self) -> bool:
        """Whether Lightning has taken the model's arguments from ``--ckpt_path``. They then outrank the data's."""
        path = self._own().get("ckpt_path")
        if not (path and Path(path).is_file()):
            return False
        return "_class_path" in torch.load(path, "cpu", weights_only=True, mmap=True).get("hyper_parameters", {})

    def instantiate_trainer(self, **kwargs: Any) -> Trainer:
        settings = dict(self.config_init[self.config["subcommand"]]["trainer"]) | kwargs
        with within_slurm(settings) as plugins:
            trainer = super().instantiate_trainer(**kwargs | {"plugins": plugins})
        callbacks = getattr(trainer, "callbacks", [])
        if not any(isinstance(callback, Safeguards) for callback in callbacks):
            callbacks.insert(0, Safeguards())
        return trainer

    def _call_trainer(self, **kwargs: Any) -> None:
        with writing(self.trainer.default_root_dir):  # For the logs; checkpoints name themselves.
            getattr(self.trainer, self.config["subcommand"])(**kwargs)

    fit = validate = test = predict = _call_trainer


def _data_module(config: Namespace | None) -> LightningDataModule:
    if config is None:
        raise InputError("from_data needs a data module; add 'data' to the config")
    parser = ArgumentParser(exit_on_error=False)
    parser.add_subclass_arguments(LightningDataModule, "data", fail_untyped=False)
    data: LightningDataModule = parser.instantiate(Namespace(data=config)).data
    return data


def find_argument(config: Any, name: str) -> tuple[Any, str]:
    """The part of a config that holds the dotted ``name``, and the key there. The name may leave out ``init_args``."""
    parts = [part for part in name.split(".") if part != "init_args"]
    for depth, part in enumerate(parts, 1):
        if "init_args" in config and part != "class_path":
            config = config["init_args"]
        if depth < len(parts) and not isinstance(config := config.get(part), Namespace | dict):
            raise InputError(f"{name}: the config has no section {part!r} there")
    return config, parts[-1]


def _replace(module: Namespace, name: str, data: LightningDataModule) -> Any:
    """Set the argument ``name`` in the config of a ``module`` from the data, and return its value."""
    arguments, last = find_argument(module, name)
    if last not in arguments:
        raise InputError(f"from_data: {module.class_path} has no argument {name}")
    if not hasattr(type(data), last) and not hasattr(data, last):
        raise InputError(f"from_data: {type(data).__name__} has no attribute {last!r} once it is constructed")
    value = getattr(data, last)
    try:
        arguments[last] = plain(value)
    except TypeError as error:
        raise InputError(f"from_data: {name} cannot go into a checkpoint, because {error}") from None
    return arguments[last]


@contextmanager
def _importing_from_here() -> Iterator[None]:
    """Let a ``class_path`` name a module in the current folder, as it can under ``python -m``."""
    sys.path.insert(0, here := os.getcwd())
    try:
        yield
    finally:
        sys.path.remove(here)


def run(arguments: Sequence[str]) -> LightningCLI:
    """Run ``patterncrf lightning`` with these arguments."""
    with _importing_from_here():
        return _CLI(args=list(arguments), parser_kwargs={"prog": "patterncrf lightning"})
