"""From the text of a :attr:`Model.spec`, as pickles and exported programs hold it, back to the model."""

from __future__ import annotations

import json
from functools import lru_cache

from .._language import PatternSet, TextRules
from .labels import WATCHED, label_model_from_dict
from .model import Model, alive, as_spec
from .text import WITH_TWINS, pooling, text_model
from .tokens import token_model

_WATCHED_IN_LAST_PATTERN = "watched"
"""The key ``WATCHED`` in the programs that release 0.1 exported, whose last pattern stands in for the watch column."""


def restore_model(spec: str) -> Model:
    """The model with the given :attr:`Model.spec`, for a caller that will hold it, such as a loaded layer."""
    if (model := alive.get(spec)) is not None:
        return model
    data = json.loads(spec)
    if "text" in data:
        whole = text_model(TextRules.from_json(data["text"]))
        return pooling(whole, data["pooled"] == WITH_TWINS).model if data["pooled"] else whole
    if "tokens" in data:
        return token_model(restore_model(as_spec(data["tokens"])))
    if _WATCHED_IN_LAST_PATTERN in data:
        data[WATCHED] = data.pop(_WATCHED_IN_LAST_PATTERN)
        data["patterns"].pop()
    return label_model_from_dict(PatternSet.from_dict(data), data)


# A program that is loaded without its layer holds only the text, and nothing tells us when it is freed. Rebuilding
# at every call would take up to seconds, so the last few models that no layer held are kept.
_kept_for_programs = lru_cache(maxsize=8)(restore_model)


def model_from_spec(spec: str) -> Model:
    """The model with the given :attr:`Model.spec`, for an operator in a compiled or exported graph."""
    model = alive.get(spec)
    return _kept_for_programs(spec) if model is None else model
