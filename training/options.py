"""The one definition of every option, with its default and its help.

This module does not import torch, so that ``--help`` need not wait for it.
"""

import shlex
import unicodedata
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, fields, replace
from typing import Any, Literal

from .errors import InputError

Decoding = Literal["viterbi", "posterior", "pattern_posterior"]
# The names of constraints.SCHEME_PREFIXES are written out, because importing them would import torch.
Scheme = Literal["auto", "none", "BIO", "IOB1", "BIOES", "BILOU", "BMES", "IO"]
RULES = ("grammar", "forbid", "pattern")  # the options that take expressions, and may be given several times


def _option(default: Any, text: str, *, least: float | None = None, below: float = float("inf")) -> Any:
    """A dataclass field with its help ``text``. If ``least`` is given, a value must be in ``[least, below)``."""
    return field(default=default, metadata={"help": text, "least": least, "below": below})


def flag(name: str) -> str:
    """The command-line flag of an option, such as ``--max-length`` for ``max_length``."""
    return "--" + name.replace("_", "-")


def with_value(name: str, value: object) -> str:
    """An option and its value as a shell takes them, for a message to advise."""
    return flag(name) + ("=" if str(value).startswith("-") else " ") + shlex.quote(str(value))


def split_names(given: str | Sequence[str] | None) -> list[str]:
    """The label names in a list, or in a string with commas between them, in Unicode NFC."""
    names = given.split(",") if isinstance(given, str) else given or ()
    return [unicodedata.normalize("NFC", str(name).strip()) for name in names]


@dataclass(frozen=True, kw_only=True)
class _Options:
    """The base of the options classes, which checks each number against the bounds of its field."""

    def __post_init__(self) -> None:
        for option in fields(self):
            value, least, below = getattr(self, option.name), option.metadata["least"], option.metadata["below"]
            if value is not None and least is not None and not least <= value < below:
                limit = "" if below == float("inf") else f" and below {below}"
                raise InputError(f"{flag(option.name)} must be at least {least}{limit}, got {value}")


@dataclass(frozen=True, kw_only=True)
class FileOptions(_Options):
    """How to read a file."""

    format: Literal["auto", "conllu", "conll", "csv", "jsonl", "offsets", "text"] = _option(
        "auto", "Format of the input."
    )
    column: str | None = _option(
        None, "Where the labels are: a column's name or number, a JSON key, or an attribute in CoNLL-U's MISC."
    )
    token_column: int | str | None = _option(None, "Where the tokens are: a column's name or number, or a JSON key.")
    encoding: str | None = _option(None, "Encoding of files without a byte-order mark (UTF-8).")
    labels: str | Sequence[str] | None = _option(None, "Names of the labels 0, 1, 2 and so on, as in O,B-PER,I-PER.")
    unknown_label: str | None = _option(None, "A label that stands for any label: its tokens are unlabelled.")
    outside_label: str | Sequence[str] | None = _option(
        None, "The label of tokens outside every span, if it is not O. Several, as in Other,Punct, are read as one."
    )
    strict_labels: bool = _option(False, "Stop at a gold label that breaks the scheme, instead of repairing it.")

    def __post_init__(self) -> None:
        super().__post_init__()
        for option in ("labels", "outside_label"):
            names = split_names(getattr(self, option))
            if "" in names or len(set(names)) < len(names):
                got = ",".join(names)
                raise InputError(f"{flag(option)} must name each label once, with commas between; got {got}")

    def label_names(self) -> list[str]:
        """The names given in ``labels``, as a list in Unicode NFC. The list is empty if none were given."""
        return split_names(self.labels)

    def layout(self) -> dict[str, Any]:
        """The options that a model remembers of its training file."""
        return {"format": self.format, "column": self.column, "token_column": self.token_column}

    def resolved(self, format: Any, trained_on: Mapping[str, Any]) -> "FileOptions":
        """A copy with ``format`` filled in. If the training file had that format, its columns are the defaults."""
        inherited = trained_on if trained_on.get("format") == format else {}
        return replace(
            self,
            format=format,
            column=inherited.get("column") if self.column is None else self.column,
            token_column=inherited.get("token_column") if self.token_column is None else self.token_column,
        )


@dataclass(frozen=True, kw_only=True)
class ModelOptions(_Options):
    """What a tagger is made of."""

    max_length: int = _option(4, "Longest label pattern: 1 is a softmax, 2 a first-order CRF.", least=1)
    max_patterns: int = _option(1000, "Most patterns kept, beyond the single labels.", least=0)
    min_count: int = _option(3, "Fewest occurrences of a pattern in the training labels.", least=1)
    potentials: Literal["shared", "position"] = _option(
        "shared", "One weight per pattern, or also a score from the encoder at each position."
    )
    scheme: Scheme = _option("auto", "Span scheme of the labels.")  # noqa: RUF009
    unconstrained: bool = _option(False, "Score spans, but allow label sequences that break the scheme.")
    grammar: Sequence[str] = _option((), "An expression over labels that every sentence must match as a whole.")
    forbid: Sequence[str] = _option((), "An expression over labels that may match nowhere.")
    pattern: Sequence[str] = _option((), "An expression over labels that gets a weight, beside the mined patterns.")
    decode: Decoding = _option(  # noqa: RUF009
        "viterbi", "The most probable labelling, or the one with most labels, or longest patterns, right on average."
    )
    encoder: str = _option("bilstm", "bilstm, or a Hugging Face model's name or folder.")
    hidden_size: int = _option(128, "Width of each direction of the BiLSTM.", least=1)
    layers: int = _option(1, "Depth of the BiLSTM.", least=1)
    dropout: float = _option(0.3, "Dropout around the BiLSTM, or after a Hugging Face encoder.", least=0, below=1)

    def __post_init__(self) -> None:
        super().__post_init__()
        for name in RULES:
            given = getattr(self, name)
            texts = tuple(given) if isinstance(given, list | tuple) else () if given is None else (given,)
            if not all(isinstance(text, str) for text in texts):
                raise InputError(f"{flag(name)} takes expressions as strings, got {given!r}; in YAML, quote them")
            object.__setattr__(self, name, tuple(dict.fromkeys(texts)))


@dataclass(frozen=True, kw_only=True)
class TrainingOptions(_Options):
    """How a model is trained."""

    max_epochs: int = _option(30, "Most epochs.", least=1)
    patience: int = _option(3, "Stop after this many epochs without a better dev score.", least=1)
    batch_tokens: int = _option(512, "Tokens per step, over all processes together.", least=1)
    min_epoch_steps: int = _option(50, "An epoch repeats a small training set to reach this many steps.", least=1)
    learning_rate: float = _option(4e-3, "Learning rate of what is trained from scratch.", least=0)
    pattern_learning_rate: float = _option(2e-2, "Learning rate of the pattern weights.", least=0)
    pretrained_learning_rate: float = _option(3e-5, "Learning rate of a Hugging Face encoder.", least=0)
    seed: int = _option(0, "Seed of every random choice.", least=0, below=2**32)
