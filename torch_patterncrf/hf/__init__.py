"""A token classifier for Hugging Face transformers: any encoder, and the layer over words. Needs the extra [hf].

Importing this makes ``AutoModelForTokenClassification`` and ``pipeline`` know the classifier.
"""

import importlib.util

if importlib.util.find_spec("transformers") is None:
    raise ImportError("torch_patterncrf.hf needs transformers; install torch-patterncrf with the extra [hf]")

from . import _pipeline
from ._config import PatternCRFConfig
from ._model import PatternCRFForTokenClassification
from ._trainer import PatternCRFTrainer
from ._words import encode_words, load_tokenizer

__all__ = [
    "PatternCRFConfig",
    "PatternCRFForTokenClassification",
    "PatternCRFTrainer",
    "encode_words",
    "load_tokenizer",
]

_pipeline.register()
