"""Training for torch-patterncrf, on Lightning. Needs the ``train`` extra."""

import importlib
from typing import TYPE_CHECKING, Any

from .errors import InputError
from .options import FileOptions, ModelOptions, TrainingOptions
from .prediction import Prediction, Span

if TYPE_CHECKING:
    from .callbacks import RecentAverage, WritePredictions
    from .checkpoints import Safeguards
    from .data import SequenceData
    from .loop import train
    from .model import SequenceLabeller
    from .module import LabellingModule
    from .optimizers import OneCycle
    from .tagger.fit import fit_tagger
    from .tagger.folder import load_tagger
    from .tagger.tagger import Tagger
    from .transcription import TranscriptionModule

__all__ = [
    "FileOptions",
    "InputError",
    "LabellingModule",
    "ModelOptions",
    "OneCycle",
    "Prediction",
    "RecentAverage",
    "Safeguards",
    "SequenceData",
    "SequenceLabeller",
    "Span",
    "Tagger",
    "TrainingOptions",
    "TranscriptionModule",
    "WritePredictions",
    "fit_tagger",
    "load_tagger",
    "train",
]

# These names are imported on first use, because the command imports this package and its help must not wait for torch.
_HOMES = {
    "LabellingModule": "module",
    "OneCycle": "optimizers",
    "RecentAverage": "callbacks",
    "Safeguards": "checkpoints",
    "SequenceData": "data",
    "SequenceLabeller": "model",
    "Tagger": "tagger.tagger",
    "TranscriptionModule": "transcription",
    "WritePredictions": "callbacks",
    "fit_tagger": "tagger.fit",
    "load_tagger": "tagger.folder",
    "train": "loop",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(importlib.import_module(f".{_HOMES[name]}", __name__), name)
