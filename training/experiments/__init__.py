"""The encoders and the data of the shipped configs, which are the YAML files of this folder."""

from ..tagger.bilstm import BiLSTMEncoder
from .activity import BodyMovements, MotionEncoder
from .basecalling import NanoporeReads, SignalEncoder
from .membrane import MembraneProteins, ResidueEncoder
from .ocr import HandwrittenWords, LetterEncoder
from .running import fit_config
from .tagger import TaggedFiles

__all__ = [
    "BiLSTMEncoder",
    "BodyMovements",
    "HandwrittenWords",
    "LetterEncoder",
    "MembraneProteins",
    "MotionEncoder",
    "NanoporeReads",
    "ResidueEncoder",
    "SignalEncoder",
    "TaggedFiles",
    "fit_config",
]
