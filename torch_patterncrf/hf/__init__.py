"""A token classifier for Hugging Face transformers: any encoder, followed by a CRF layer over the words.

It needs the extra [hf]. Importing this module registers the classifier with ``AutoModelForTokenClassification`` and
``pipeline``. Throughout, a *piece* is one of the tokenizer's tokens, and a word is read at its first piece.
"""

import importlib.util

if importlib.util.find_spec("transformers") is None:
    raise ImportError("torch_patterncrf.hf needs transformers; install torch-patterncrf with the extra [hf]")

from . import _pipeline
from ._config import PatternCRFConfig
from ._model import PatternCRFForTokenClassification
from ._tokenizers import load_tokenizer
from ._trainer import PatternCRFTrainer
from ._words import encode_words, word_windows

__all__ = [
    "PatternCRFConfig",
    "PatternCRFForTokenClassification",
    "PatternCRFTrainer",
    "encode_words",
    "load_tokenizer",
    "word_windows",
]

_pipeline.register()
