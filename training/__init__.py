"""Training for torch-patterncrf, on Lightning. Needs the ``train`` extra."""

import importlib
from typing import TYPE_CHECKING, Any

from .errors import InputError
from .options import FileOptions, ModelOptions, TrainingOptions
from .prediction import Prediction, Span

if TYPE_CHECKING:
    from .data import SequenceData
    from .loop import train
    from .model import SequenceLabeller
    from .module import LabellingModule
    from .tagger.fit import fit_tagger
    from .tagger.folder import load_tagger
    from .tagger.tagger import Tagger

__all__ = [
    "FileOptions",
    "InputError",
    "LabellingModule",
    "ModelOptions",
    "Prediction",
    "SequenceData",
    "SequenceLabeller",
    "Span",
    "Tagger",
    "TrainingOptions",
    "fit_tagger",
    "load_tagger",
    "train",
]

# These names are imported on first use, because the command imports this package and its help must not wait for torch.
_HOMES = {
    "LabellingModule": "module",
    "SequenceData": "data",
    "SequenceLabeller": "model",
    "Tagger": "tagger.tagger",
    "fit_tagger": "tagger.fit",
    "load_tagger": "tagger.folder",
    "train": "loop",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(importlib.import_module(f".{_HOMES[name]}", __name__), name)
