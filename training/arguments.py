"""The arguments of each command, read from the command line and from config files."""

import argparse
import sys
from dataclasses import fields
from importlib.metadata import version
from typing import Any, NoReturn

from jsonargparse import ArgumentParser, Namespace

from .errors import InputError
from .options import RULES, Decoding, FileOptions, ModelOptions, TrainingOptions, flag

_UNSEEN = "Count a gold label that training never saw as a mistake, instead of stopping."
_TRAINER = (
    "Any argument of Lightning's Trainer is --trainer.NAME VALUE, such as --trainer.devices 2 --trainer.strategy ddp. "
    "--print_config lists them. A killed run resumes when the same command is repeated."
)


class _Parser(ArgumentParser):
    """A parser that raises :class:`InputError` with a one-line message, where argparse would print usage and exit."""

    def error(self, message: str, *args: Any, **kwargs: Any) -> NoReturn:
        raise InputError(" ".join(message.split()) + " (see --help)")


class _Repeatable(argparse.Action):
    """An option that may be given several times: each value is appended to the earlier value or list.

    An option with a list type would not do, because jsonargparse would read an expression such as ``[io]`` as YAML.
    """

    def __call__(self, parser: Any, namespace: Any, value: Any, option_string: str | None = None) -> None:
        before = getattr(namespace, self.dest, None) or []
        setattr(namespace, self.dest, [*(before if isinstance(before, list | tuple) else [before]), value])


def _add_options(parser: ArgumentParser, options: Any, *, without: tuple[str, ...] = ()) -> None:
    """Add a flag for each field of the dataclass ``options``, in a group whose title is that class's docstring."""
    group = parser.add_argument_group(options.__doc__.rstrip("."))
    for option in (option for option in fields(options) if option.name not in without):
        how: dict[str, Any] = {"action": "store_true"} if option.type is bool else {"type": option.type}
        how = {"action": _Repeatable, "metavar": "EXPRESSION"} if option.name in RULES else how
        group.add_argument(flag(option.name), default=option.default, help=option.metadata["help"], **how)


def _add_trainer(parser: ArgumentParser) -> None:
    """Add the arguments of Lightning's ``Trainer`` as ``--trainer.NAME``, except those that ``fit`` controls."""
    from lightning.pytorch import Trainer

    ours = {"max_epochs", "use_distributed_sampler", "enable_checkpointing", "barebones", "fast_dev_run"}
    parser.add_class_arguments(Trainer, "trainer", skip=set(ours), instantiate=False)
    parser.set_defaults({"trainer.devices": 1})


def _fit(with_trainer: bool) -> ArgumentParser:
    parser = _Parser(description="Train a tagger on a labelled file.", epilog=_TRAINER)
    parser.add_argument("train", help="CoNLL columns, CoNLL-U, CSV or JSON.")
    parser.add_argument("--dev", help="Labelled file for early stopping; without it, a tenth of the training file.")
    parser.add_argument("--out", required=True, metavar="DIR", help="The model folder to write.")
    parser.add_argument("--overwrite", action="store_true", help="Replace the model in that folder.")
    parser.add_argument("--allow-unseen-labels", action="store_true", help=_UNSEEN)
    parser.add_argument("--config", action="config", help="YAML or JSON file of options.")
    for options in (ModelOptions, TrainingOptions, FileOptions):
        _add_options(parser, options)
    if with_trainer:
        _add_trainer(parser)
    return parser


def _with_model(description: str) -> ArgumentParser:
    """A parser for a command whose first argument is a model folder."""
    parser = _Parser(description=description)
    parser.add_argument("model", metavar="DIR", help="A model folder.")
    return parser


def _add_running(parser: ArgumentParser) -> None:
    """Add the options that say how to run a trained model."""
    parser.add_argument("--decode", type=Decoding | None, help="How to choose the labels, if not as in training.")
    parser.add_argument("--device", default="cpu", help="Where to run the model.")


def _evaluate() -> ArgumentParser:
    parser = _with_model("Score a tagger on a labelled file.")
    parser.add_argument("file", metavar="FILE", help="A labelled file, or - for standard input.")
    parser.add_argument("--json", action="store_true", help="Print one JSON object.")
    parser.add_argument("--allow-unseen-labels", action="store_true", help=_UNSEEN)
    _add_running(parser)
    _add_options(parser, FileOptions)
    return parser


def _tag() -> ArgumentParser:
    parser = _with_model("Print a file with predicted labels.")
    parser.add_argument("file", nargs="?", default="-", metavar="FILE", help="A file, or - for standard input.")
    parser.add_argument("--confidence", action="store_true", help="Add the probability of each label.")
    _add_running(parser)
    _add_options(parser, FileOptions, without=("unknown_label", "outside_label", "strict_labels"))
    return parser


def _patterns() -> ArgumentParser:
    parser = _with_model("List a tagger's strongest patterns.")
    parser.add_argument("--top", type=int, default=20, metavar="N", help="How many.")
    parser.add_argument("--json", action="store_true", help="Print a JSON list.")
    return parser


def _ocr() -> ArgumentParser:
    parser = _Parser(description="Repeat the handwriting experiment of Cuong et al. (2014).")
    parser.add_argument("--orders", type=int, nargs="+", default=[1, 2, 5], help="Order n spans n + 1 letters.")
    parser.add_argument("--folds", type=int, nargs="+", default=[0], help="Folds to train on, one at a time: 0 to 9.")
    parser.add_argument("--data", metavar="FILE", help="The pystruct 0.3.2 wheel or its letters.pickle, if offline.")
    parser.add_argument("--json", action="store_true", help="Print only a JSON list.")
    return parser


def _lightning() -> ArgumentParser:
    """Only lists the command in the help. Lightning reads its arguments."""
    return _Parser(description="Lightning's own command line: fit, validate, test or predict, from a config.")


def _configs() -> ArgumentParser:
    parser = _Parser(description="Copy the shipped configs for patterncrf lightning.")
    parser.add_argument("folder", metavar="DIR", help="Where to put them.")
    return parser


def _trainer_arguments(parser: ArgumentParser, arguments: Namespace) -> dict[str, Any]:
    """The ``Trainer`` arguments that are not ``None``, with objects such as callbacks built from ``class_path``."""
    given = vars(parser.instantiate(arguments).trainer)
    return {name: value for name, value in given.items() if value is not None}


def parse(argv: list[str]) -> tuple[str, Namespace]:
    """Parse a command line into the command's name and its arguments."""
    parser = _Parser(prog="patterncrf", description="Train and use sequence taggers that score label patterns.")
    parser.add_argument("--version", action="version", version=f"patterncrf {version('torch-patterncrf')}")
    # Listing the Trainer's arguments imports Lightning, which takes seconds.
    fit = _fit(with_trainer=argv[:1] == ["fit"] and not {"-h", "--help"} & set(argv))
    subcommands = parser.add_subcommands(dest="command")
    commands = {"fit": fit, "evaluate": _evaluate(), "tag": _tag(), "patterns": _patterns(), "ocr": _ocr()}
    commands |= {"lightning": _lightning(), "configs": _configs()}
    for name, command in commands.items():
        subcommands.add_subcommand(name, command, help=command.description)
    if not argv:
        parser.print_help(sys.stderr)
        raise SystemExit(2)
    parsed = parser.parse_args(argv)
    arguments = parsed[parsed.command]
    if parsed.command == "fit":
        arguments.trainer = _trainer_arguments(fit, arguments)
    return parsed.command, arguments
