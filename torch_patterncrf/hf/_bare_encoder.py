"""Chooses the *bare* encoder for a type of model: the one that gives hidden states, without any head."""

from __future__ import annotations

import copy
import inspect
from typing import Any

import torch
from transformers import AutoModel, AutoModelForTextEncoding, PreTrainedConfig

from . import _stock

_WITH_OWN_ENCODER = ("t5", "mt5", "umt5")
"""The encoder-decoder models whose encoder transformers can load alone."""


def encoder_class(config: PreTrainedConfig) -> Any:
    """Return the auto class that builds the bare encoder for a configuration."""
    if config.model_type in _WITH_OWN_ENCODER:
        return AutoModelForTextEncoding
    if config.is_encoder_decoder:
        raise ValueError(f"{config.model_type} is an encoder-decoder model whose encoder cannot be loaded alone")
    return AutoModel


def without_pooler(encoder: Any) -> Any:
    """Remove the encoder's pooler, if it can run without one, and return the encoder.

    The classifier never uses the pooler's output.
    """
    if "add_pooling_layer" in inspect.signature(type(encoder).__init__).parameters:
        encoder.pooler = None
    return encoder


def fits_bare_encoder(stock: Any) -> bool:
    """Whether a stock classifier is one linear map on the very model that ``from_encoder`` would load."""
    config = stock.base_model.config
    if not _stock.has_plain_head(stock) or (config.is_encoder_decoder and config.model_type not in _WITH_OWN_ENCODER):
        return False
    with torch.device("meta"):
        return type(encoder_class(config).from_config(copy.deepcopy(config))) is type(stock.base_model)
