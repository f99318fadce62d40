"""Takes a *stock* token classifier, one of transformers' own, apart into its last linear map and all before that."""

from __future__ import annotations

import copy
import os
from typing import Any

import torch
from torch import Tensor, nn
from transformers import AutoModelForTokenClassification, PreTrainedModel

_WITH_IMAGE_POSITIONS = ("layoutlmv2", "layoutlmv3")
"""The models whose classifier cuts an image's positions off the encoder's output."""


def load_stock(name: str | os.PathLike[str], **options: Any) -> Any:
    """Load a token classifier, and raise unless the checkpoint holds a head that was trained for that task."""
    model, report = AutoModelForTokenClassification.from_pretrained(name, output_loading_info=True, **options)
    if untrained := sorted({*report["missing_keys"], *(key for key, *_ in report["mismatched_keys"])}):
        raise ValueError(
            f"{name} is not a fine-tuned token classifier: it has no fitting weights for {', '.join(untrained):.200}. "
            "To train a new head, call from_encoder(name, labels)"
        )
    # A classifier of whole texts stores its head under the same name, so it loads without complaint.
    saved_as = model.config.architectures or [type(model).__name__]
    if not any(kind.endswith("ForTokenClassification") for kind in saved_as):
        raise ValueError(
            f"{name} was saved as a {saved_as[0]}, not as a token classifier. If its head does label tokens, load "
            "it with AutoModelForTokenClassification and pass the model; otherwise call from_encoder(name, labels)"
        )
    return model


def check_stock(model: Any) -> None:
    """Raise unless the model computes what its type's stock classifier does, which is all that loading can rebuild."""
    if not isinstance(model, PreTrainedModel):
        raise TypeError(
            f"expected a name, a folder or a transformers model, got a {type(model).__name__}; "
            "for a PEFT model, pass its merge_and_unload()"
        )
    try:
        with torch.device("meta"):
            rebuilt = AutoModelForTokenClassification.from_config(copy.deepcopy(model.config), trust_remote_code=False)
    except ValueError:
        rebuilt = None
    if rebuilt is None or not isinstance(model, type(rebuilt)) or _head_shapes(model) != _head_shapes(rebuilt):
        raise ValueError(
            f"the head of this {type(model).__name__} cannot be kept, because it is not the one that transformers' own "
            f"token classifier for {model.config.model_type} has. To train a new head, call from_encoder(model, labels)"
        )


def _head_modules(model: Any) -> dict[str, nn.Module]:
    """Return the modules outside the encoder, by name and in the order of their making."""
    inside = set(model.base_model.modules())
    return {name: module for name, module in model.named_modules() if name and module not in inside}


def _head_shapes(model: Any) -> dict[tuple[str, str], torch.Size]:
    modules = _head_modules(model).items()
    return {(name, key): weight.shape for name, part in modules for key, weight in part.named_parameters(recurse=False)}


def projection(model: Any) -> nn.Linear:
    """Return the linear map that gives the model's logits."""
    return [module for module in _head_modules(model).values() if isinstance(module, nn.Linear)][-1]


def head_dropout(model: Any) -> float:
    """Return the rate of the dropout in the model's head."""
    return max((module.p for module in _head_modules(model).values() if isinstance(module, nn.Dropout)), default=0.0)


def has_plain_head(model: Any) -> bool:
    """Whether the logits are one linear map of the encoder's output."""
    last = projection(model)
    plain = all(part is last or isinstance(part, nn.Dropout | nn.Identity) for part in _head_modules(model).values())
    return plain and model.config.model_type not in _WITH_IMAGE_POSITIONS


def without_projection(model: Any) -> Any:
    """Return a copy of the model whose ``logits`` are the input of its projection. It shares the encoder."""
    shared = {id(part): part for part in (model.base_model, model.config)}
    return copy.deepcopy(model, shared | {id(projection(model)): nn.Identity()})


@torch.no_grad()
def check_same_logits(stock: Any, classifier: Any) -> None:
    """Raise if a subclass of a stock classifier has a ``forward`` whose logits the new classifier does not give.

    Both models must be in evaluation mode.
    """
    if type(stock).forward.__module__.startswith("transformers."):
        return
    ids = torch.arange(4, 12, device=stock.device)[None]
    inputs = {"input_ids": ids, "attention_mask": torch.ones_like(ids)}
    output = stock(**inputs)
    old: Tensor = output["logits"] if isinstance(output, dict) else output[0]
    new = classifier(**inputs, word_mask=torch.zeros_like(ids), return_dict=True).potentials
    # The new head computes in float32 at least, so the two differ by the rounding of the old one.
    rounding = max(1e-5, 4 * torch.finfo(old.dtype).eps) * float(new.abs().max())
    if old.shape != new.shape or (old - new).abs().max() > rounding:
        raise ValueError(
            f"the head of this {type(stock).__name__} cannot be kept, because its own forward changes the logits. "
            "To train a new head, call from_encoder(model, labels)"
        )
