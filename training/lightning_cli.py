"""``patterncrf lightning``: Lightning's own command line, in which the data can supply arguments of the model."""

import logging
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

from .checkpoints import check_whole, is_local, missing_safeguards
from .clusters import within_slurm
from .disk import writing
from .errors import InputError
from .plain import plain

_FROM_DATA = (
    "Arguments of the module that come from the data, such as model.patterns. Each is replaced by the data module's "
    "attribute that has the last part of its name."
)

_log = logging.getLogger(__package__)


class _CLI(LightningCLI):
    def add_arguments_to_parser(self, parser: LightningArgumentParser) -> None:
        parser.add_argument("--from_data", type=list[str], default=[], help=_FROM_DATA)

    def parse_arguments(self, parser: LightningArgumentParser, args: Any) -> None:
        with warnings.catch_warnings():
            # DDP starts its other processes from sys.argv, which must therefore keep the word "lightning".
            warnings.filterwarnings("ignore", "LightningCLI's args parameter")
            super().parse_arguments(parser, args)
        self._has_stored_model = False
        if (path := self._own().get("ckpt_path")) and Path(path).is_file():
            check_whole(Path(path))
            stored = torch.load(path, "cpu", weights_only=True, mmap=True).get("hyper_parameters", {})
            self._has_stored_model = "_class_path" in stored
        if self._has_stored_model and (flags := [arg.partition("=")[0] for arg in args if arg.startswith("--model")]):
            _log.warning("warning: %s has no effect, because the model's arguments come from %s", flags[0], path)

    def _parse_ckpt_path(self) -> None:
        """Take the model's arguments from ``--ckpt_path``, but only if a config made it. Others lack the encoder."""
        if self._has_stored_model:
            super()._parse_ckpt_path()

    def _own(self) -> Namespace:
        """The options of the subcommand that was chosen."""
        return self.config[self.config["subcommand"]]

    def instantiate_classes(self) -> None:
        try:
            self._instantiate()
        except ValueError as error:
            # jsonargparse wraps what a constructor raises in a page about the types that it tried.
            cause: BaseException | None = error
            while cause is not None and not isinstance(cause, InputError | OSError):
                cause = cause.__cause__ or cause.__context__
            if cause is None or cause is error:
                raise
            raise cause from None

    def _instantiate(self) -> None:
        config = self._own()
        if not config.from_data or self._has_stored_model:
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

    def instantiate_trainer(self, **kwargs: Any) -> Trainer:
        settings = dict(self.config_init[self.config["subcommand"]]["trainer"]) | kwargs
        root = str(settings.get("default_root_dir"))
        if "::" in root and is_local(root):  # Loggers would take the start of a relative path for a protocol.
            kwargs["default_root_dir"] = os.path.abspath(root)
        with within_slurm(settings) as plugins:
            trainer = super().instantiate_trainer(**kwargs | {"plugins": plugins})
        getattr(trainer, "callbacks", [])[:0] = missing_safeguards(trainer)
        return trainer

    def _call_trainer(self, **kwargs: Any) -> None:
        if self.config["subcommand"] != "fit" and not kwargs.get("ckpt_path"):
            _log.warning("warning: without --ckpt_path, the model has the weights that it was constructed with")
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
    try:
        arguments, last = find_argument(module, name)
        arguments[last]
    except (InputError, KeyError):
        raise InputError(
            f"from_data: {module.class_path} has no argument {name}; names start at its own, as model.patterns does"
        ) from None
    if not hasattr(type(data), last) and not hasattr(data, last):
        raise InputError(f"from_data: {type(data).__name__} has no attribute {last!r} once it is constructed")
    if isinstance(arguments[last], list | dict) and arguments[last]:
        _log.warning("warning: the config's %s has no effect, because from_data lists it", name)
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
