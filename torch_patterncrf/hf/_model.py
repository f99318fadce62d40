"""The token classifier: how it is built, loaded and given another layer, and its forward pass."""

from __future__ import annotations

import copy
import inspect
import os
from collections.abc import Sequence
from typing import Any

import torch
import transformers
from torch import Tensor, nn
from transformers import AutoConfig, AutoModel, AutoModelForTextEncoding, PreTrainedConfig, PreTrainedModel

from .. import PatternCRF
from ._config import PatternCRFConfig
from ._head import Head, Output, decode
from ._labels import default_layer, label_maps, label_names
from ._words import OFF

_WITH_OWN_ENCODER = ("t5", "mt5", "umt5")
"""The encoder-decoder models whose encoder transformers can load alone."""
_HUB_OPTIONS = ("cache_dir", "force_download", "local_files_only", "revision", "subfolder", "token")
"""The options of ``from_pretrained`` that say where the files are, and so also apply to the configuration."""


def _encoder_class(config: PreTrainedConfig) -> Any:
    """Return the auto class that builds the bare encoder for a configuration."""
    if config.model_type in _WITH_OWN_ENCODER:
        return AutoModelForTextEncoding
    if config.is_encoder_decoder:
        raise ValueError(f"{config.model_type} is an encoder-decoder model whose encoder cannot be loaded alone")
    return AutoModel


def _without_pooler(encoder: Any) -> Any:
    """Remove the encoder's pooler, if it can run without one, and return the encoder.

    The pooler would get no gradient, and ``DistributedDataParallel`` would wait for one.
    """
    if "add_pooling_layer" in inspect.signature(type(encoder).__init__).parameters:
        encoder.pooler = None
    return encoder


def _as_layer(crf: PatternCRF | Sequence[str]) -> PatternCRF:
    """Return a given layer as it is, or the default linear chain for a list of label names."""
    if isinstance(crf, PatternCRF):
        return crf
    if isinstance(crf, str) or not isinstance(crf, Sequence) or not all(isinstance(name, str) for name in crf):
        raise TypeError(f"expected a PatternCRF or a list of label names, got {crf!r:.60}")
    return default_layer(crf)


def _configured_names(config: Any) -> list[str]:
    """Return the label names in a configuration's ``id2label``, in the order of their indices."""
    return [str(config.id2label[index]) for index in sorted(config.id2label, key=int)]


class PatternCRFForTokenClassification(PreTrainedModel):
    """An encoder, a projection, and a :class:`~torch_patterncrf.PatternCRF` over the first piece of each word."""

    config_class = PatternCRFConfig
    base_model_prefix = "encoder"
    accepts_loss_kwargs = True
    # These are all claimed here, because the encoder itself refuses those that it does not support.
    supports_gradient_checkpointing = _supports_sdpa = _supports_flash_attn = _supports_flex_attn = True
    _no_split_modules = ["Head"]  # noqa: RUF012

    def __init__(self, config: PatternCRFConfig) -> None:
        super().__init__(config)
        self.encoder = _without_pooler(_encoder_class(config.encoder_config).from_config(config.encoder_config))
        self.dropout = nn.Dropout(config.classifier_dropout)
        crf = default_layer(_configured_names(config)) if config.crf is None else PatternCRF.from_dict(config.crf)
        config.crf = crf.to_dict()
        self.classifier = self._new_head(crf)
        self.post_init()

    def _new_head(self, crf: PatternCRF) -> Head:
        return Head(self.config.get_text_config().hidden_size, crf, self.encoder.dtype)

    def _init_weights(self, module: nn.Module) -> None:
        if isinstance(module, Head | PatternCRF):
            module.reset_parameters()

    @classmethod
    def from_encoder(
        cls,
        encoder: str | os.PathLike[str] | PreTrainedModel,
        crf: PatternCRF | Sequence[str],
        *,
        dropout: float = 0.1,
        **options: Any,
    ) -> PatternCRFForTokenClassification:
        """Build a new classifier on a pretrained encoder.

        Args:
            encoder: A model's name or folder, or a model. Any head that it has is left out.
            crf: The layer, which keeps its weights; or label names, for a linear chain that obeys their scheme.
            dropout: The dropout between the encoder and the head.
            options: Keywords for the encoder's ``from_pretrained``.
        """
        layer = _as_layer(crf)
        loaded: Any = encoder
        if not isinstance(encoder, PreTrainedModel):
            found = AutoConfig.from_pretrained(encoder, **{key: options[key] for key in _HUB_OPTIONS if key in options})
            loader = cls if isinstance(found, PatternCRFConfig) else _encoder_class(found)
            loaded = loader.from_pretrained(encoder, **options)
        elif options:
            raise TypeError(f"{', '.join(options)} would be for loading the encoder, and this one is loaded already")
        loaded = loaded.base_model
        # On the meta device, so that no second encoder is allocated and no trained weight is initialised again.
        with torch.device("meta"):
            model = cls(PatternCRFConfig(copy.deepcopy(loaded.config), layer.to_dict(), dropout, **label_maps(layer)))
        if type(loaded) is not type(model.encoder):
            expected, got = type(model.encoder).__name__, type(loaded).__name__
            raise TypeError(f"expected a {expected}, which is what from_pretrained would build again, got a {got}")
        model.encoder, model.config.encoder_config = _without_pooler(loaded), loaded.config
        model._install(model._new_head(layer))
        return model.eval()

    @classmethod
    def from_pretrained(cls, *args: Any, **options: Any) -> Any:
        """Load a saved classifier.

        To change its labels, pass another ``id2label`` and ``ignore_mismatched_sizes=True``. The new names then go to
        :meth:`set_crf`, so a linear chain replaces the saved patterns and rules.
        """
        result = super().from_pretrained(*args, **options)
        model: Any = result[0] if isinstance(result, tuple) else result
        asked, saved = _configured_names(model.config), label_names(model.crf)
        if asked != saved:
            if not options.get("ignore_mismatched_sizes"):
                raise ValueError(
                    f"the classifier was trained with the labels {saved}, and id2label has {asked}; "
                    "to fine-tune it with those, pass ignore_mismatched_sizes=True"
                )
            transformers.logging.get_logger("transformers").warning(
                "The labels have changed, so the saved patterns and rules give way to a new linear chain. Train it."
            )
            model.set_crf(asked)
        return result

    @property
    def crf(self) -> PatternCRF:
        """The CRF layer. Under PEFT, it is the active adapter's copy."""
        return self.classifier.chain

    def __setattr__(self, name: str, value: Any) -> None:
        if name == "crf":  # torch would pass the property by, and register a module that nothing calls
            raise AttributeError("call set_crf(layer), which also updates the projection and the configuration")
        super().__setattr__(name, value)

    def set_crf(self, crf: PatternCRF | Sequence[str]) -> None:
        """Replace the layer by another one, or by the default linear chain for a list of label names.

        The projection keeps its weights for each label that it already knows. A chain that is made from names also
        keeps the weight of each pattern that the old layer had.
        """
        old, layer = self.classifier, _as_layer(crf)
        if not isinstance(old, Head):
            raise RuntimeError("the head is wrapped, as PEFT does; call set_crf before that, or after merging")
        if layer is not crf:
            layer = old.chain.with_patterns(layer.patterns, forbidden=layer.forbidden, grammar=())
        new = self._new_head(layer)
        rows = {name: row for row, name in enumerate(label_names(old.chain))}
        with torch.no_grad():
            for row, name in enumerate(label_names(new.chain)):
                if name in rows:
                    new.weight[row], new.bias[row] = old.weight[rows[name]], old.bias[rows[name]]
        self._install(new)

    def _install(self, head: Head) -> None:
        """Make ``head`` the classifier's head, and record its layer and labels in the configuration."""
        self.classifier = head.to(self.encoder.device).train(self.training)
        self.config.update({"crf": head.chain.to_dict(), **label_maps(head.chain)})

    def forward(
        self,
        input_ids: Tensor | None = None,
        attention_mask: Tensor | None = None,
        token_type_ids: Tensor | None = None,
        position_ids: Tensor | None = None,
        inputs_embeds: Tensor | None = None,
        labels: Tensor | None = None,
        word_mask: Tensor | None = None,
        num_items_in_batch: Tensor | int | None = None,
        return_dict: bool | None = None,
        **inputs: Any,
    ) -> Output | tuple[Any, ...]:
        """Compute the loss if there are labels, and decode unless there are labels and the model is in training mode.

        Args:
            labels: ``[batch, pieces]``: each word's label at its first piece, and -100 elsewhere.
            word_mask: ``[batch, pieces]``, true at each word's first piece. The default is wherever ``labels`` is
                not -100.
            num_items_in_batch: The number of words in all batches of this optimiser step, which ``Trainer`` counts.
            inputs: Further arguments of the encoder.
        """
        if word_mask is None and labels is None:
            raise ValueError(
                "the layer runs over words, so it needs labels or word_mask to find them: make the inputs with "
                "encode_words, or call transformers.pipeline. Trainer holds the labels back under "
                "label_smoothing_factor and compute_loss_func, so leave those unset"
            )
        inputs.update(input_ids=input_ids, attention_mask=attention_mask, token_type_ids=token_type_ids)
        inputs.update(position_ids=position_ids, inputs_embeds=inputs_embeds, return_dict=True)
        encoded = self.encoder(**{name: value for name, value in inputs.items() if value is not None})
        potentials = self.classifier(self.dropout(encoded.last_hidden_state))
        mask = None if word_mask is None else word_mask.to(potentials.device)
        loss = tags = logits = None
        if labels is not None:
            labels = labels.to(potentials.device)
            if num_items_in_batch is None:
                loss = self.crf(potentials, labels, mask, reduction="token_mean")
            else:
                words = torch.as_tensor(num_items_in_batch, device=potentials.device).clamp(min=1)
                loss = self.crf(potentials, labels, mask, reduction="sum") / words
            mask = labels != OFF if mask is None else mask
        # Decoding raises on NaN, where a gradient scaler only wants to skip the step.
        if labels is None or not self.training:
            tags, logits = decode(self.crf, potentials, mask)
        output = Output(loss, logits, tags, potentials, encoded.get("hidden_states"), encoded.get("attentions"))
        if return_dict is None:
            return_dict = self.config.return_dict
        return output if return_dict else output.to_tuple()


transformers.AutoModelForTokenClassification.register(PatternCRFConfig, PatternCRFForTokenClassification, exist_ok=True)
