"""The token classifier: how it is built, loaded and given another layer, and its forward pass."""

from __future__ import annotations

import copy
import os
from collections.abc import Sequence
from typing import Any

import torch
import transformers
from torch import Tensor, nn
from transformers import AutoConfig, PreTrainedModel

from .. import PatternCRF
from . import _stock
from ._bare_encoder import encoder_class, fits_bare_encoder, without_pooler
from ._config import PatternCRFConfig
from ._cut_rows import CutRows
from ._gradients import reaching_every_weight
from ._head import Head, Output, decode
from ._labels import default_layer, label_maps, label_names
from ._words import OFF

_HUB_OPTIONS = ("cache_dir", "force_download", "local_files_only", "revision", "subfolder", "token")
"""The options of ``from_pretrained`` that say where the files are, and so also apply to the configuration."""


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
        if config.stock_head:
            stock = transformers.AutoModelForTokenClassification.from_config(config.encoder_config)
            self.encoder, width = _stock.without_projection(stock), _stock.projection(stock).in_features
        else:
            self.encoder = without_pooler(encoder_class(config.encoder_config).from_config(config.encoder_config))
            width = config.get_text_config().hidden_size
        self.dropout = nn.Dropout(config.classifier_dropout)
        crf = default_layer(_configured_names(config)) if config.crf is None else PatternCRF.from_dict(config.crf)
        config.crf = crf.to_dict()
        self.classifier = Head(width, crf, self.encoder.dtype)
        self.post_init()

    def _new_head(self, crf: PatternCRF) -> Head:
        return Head(self.classifier.weight.shape[1], crf, self.encoder.dtype)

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
            loader = cls if isinstance(found, PatternCRFConfig) else encoder_class(found)
            loaded = loader.from_pretrained(encoder, **options)
        elif options:
            raise TypeError(f"{', '.join(options)} would be for loading the encoder, and this one is loaded already")
        if isinstance(loaded.config, PatternCRFConfig):
            loaded = loaded.encoder.base_model if loaded.config.stock_head else loaded.encoder
        else:
            loaded = loaded.base_model
        return cls._around(loaded, layer, dropout)

    @classmethod
    def from_classifier(
        cls, name_or_model: str | os.PathLike[str] | PreTrainedModel, **options: Any
    ) -> PatternCRFForTokenClassification:
        """Build a classifier that keeps a fine-tuned token classifier's head, so that its potentials are those logits.

        The layer is a linear chain with weights of 0, which obeys the tagging scheme that the label names show.

        Args:
            name_or_model: A token classifier's name or folder, or the model. A model then shares its encoder with the
                result.
            options: Keywords for its ``from_pretrained``.
        """
        stock: Any = name_or_model
        if isinstance(name_or_model, str | os.PathLike):
            stock = _stock.load_stock(name_or_model, **options)
        elif options:
            raise TypeError(f"{', '.join(options)} would be for loading the classifier, and this one is loaded already")
        if isinstance(stock, cls):
            return stock.eval()
        _stock.check_stock(stock)
        layer, projection = default_layer(_configured_names(stock.config)), _stock.projection(stock)
        if fits_bare_encoder(stock):
            model = cls._around(stock.base_model, layer, _stock.head_dropout(stock))
        else:
            model = cls._around(_stock.without_projection(stock), layer, 0.0, stock_head=True)
        with torch.no_grad():
            model.classifier.weight.copy_(projection.weight)
            if projection.bias is not None:
                model.classifier.bias.copy_(projection.bias)
        _stock.check_same_logits(stock.eval(), model)
        return model

    @classmethod
    def _around(
        cls, encoder: Any, layer: PatternCRF, dropout: float, *, stock_head: bool = False
    ) -> PatternCRFForTokenClassification:
        """Build a classifier with a new projection around an encoder that is loaded already."""
        settings = {"stock_head": stock_head, **label_maps(layer)}
        # On the meta device, so that no second encoder is allocated and no trained weight is initialised again.
        with torch.device("meta"):
            model = cls(PatternCRFConfig(copy.deepcopy(encoder.config), layer.to_dict(), dropout, **settings))
        if not stock_head and type(encoder) is not type(model.encoder):
            expected, got = type(model.encoder).__name__, type(encoder).__name__
            raise TypeError(f"expected a {expected}, which is what from_pretrained would build again, got a {got}")
        model.encoder, model.config.encoder_config = without_pooler(encoder), encoder.config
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

    def _load_from_state_dict(self, state_dict: dict[str, Any], prefix: str, *others: Any, **options: Any) -> None:
        """Let ``load_state_dict`` take the encoder's weights in the form in which ``save_pretrained`` writes them.

        For some encoders, transformers renames, joins or splits weights on saving. Only ``from_pretrained`` undoes
        that, whereas ``Trainer`` resumes with ``load_state_dict`` and merely logs the weights that it could not place.
        """
        given = {key.removeprefix(prefix): value for key, value in state_dict.items() if key.startswith(prefix)}
        own = self.encoder.state_dict(prefix="encoder.").keys()
        foreign, absent = {key for key in given if key.startswith("encoder.")} - own, own - given.keys()
        if foreign and absent:
            settings = {"config": self.config, "dtype": self.encoder.dtype, "output_loading_info": True}
            converted, report = type(self).from_pretrained(None, state_dict=given, **settings)
            weights = converted.state_dict()
            if found := (own & weights.keys()) - set(report["missing_keys"]):
                for key in foreign - set(report["unexpected_keys"]):
                    del state_dict[prefix + key]
                state_dict.update({prefix + key: weights[key] for key in found})
        super()._load_from_state_dict(state_dict, prefix, *others, **options)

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
            kept = old.chain.with_patterns(layer.patterns, forbidden=layer.forbidden, grammar=())
            layer.weight, layer.backend = kept.weight, kept.backend  # Not that layer itself: its ends may be open.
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
        words_before: Tensor | None = None,
        words_after: Tensor | None = None,
        overflow_to_sample_mapping: Tensor | None = None,
        **inputs: Any,
    ) -> Output | tuple[Any, ...]:
        """Compute the loss if there are labels, and decode unless there are labels and the model is in training mode.

        Args:
            labels: ``[batch, pieces]``: each word's label at its first piece, and -100 elsewhere.
            word_mask: ``[batch, pieces]``, true at each word's first piece. The default is wherever ``labels`` is
                not -100.
            num_items_in_batch: The number of words in all batches of this optimiser step, which ``Trainer`` counts.
            words_before: ``[batch]``: for a row that is a window, the number of its sentence's words before its own.
                If there are any, the row may open inside a span.
            words_after: ``[batch]``: the same for the words after the row's own, and for closing inside a span.
            overflow_to_sample_mapping: Not used. It is accepted because ``encode_words`` gives it with windows.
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
        for flag in "output_hidden_states", "output_attentions":
            if inputs.get(flag) is None and (getattr(self.config, flag) or getattr(self.config.encoder_config, flag)):
                inputs[flag] = True
        encoded = self.encoder(**{name: value for name, value in inputs.items() if value is not None})
        hidden = encoded.logits if self.config.stock_head else encoded.last_hidden_state
        if labels is not None or self.training:
            hidden = reaching_every_weight(hidden, self.encoder)
        potentials = self.classifier(self.dropout(hidden))
        is_cut = words_before is not None or words_after is not None
        cut = CutRows.around(potentials, words_before, words_after) if is_cut else None
        mask: Any = None if word_mask is None else word_mask.to(potentials.device)
        loss = tags = logits = None
        if labels is not None:
            labels = labels.to(potentials.device)
            mask = labels != OFF if mask is None else mask
            loss = self._loss(potentials, labels, mask, cut, num_items_in_batch)
        # Decoding raises on NaN, where a gradient scaler only wants to skip the step.
        if labels is None or not self.training:
            tags, logits = decode(self.crf, potentials, mask) if cut is None else cut.decode(self.crf, mask)
        output = Output(loss, logits, tags, potentials, encoded.get("hidden_states"), encoded.get("attentions"))
        if return_dict is None:
            return_dict = self.config.return_dict
        return output if return_dict else output.to_tuple()

    def _loss(
        self, potentials: Tensor, labels: Tensor, mask: Tensor, cut: CutRows | None, words: Tensor | int | None
    ) -> Tensor:
        """Return the negative log-likelihood divided by ``words``, whose default is the number of labelled words."""
        if cut is None and words is None:
            return self.crf(potentials, labels, mask, reduction="token_mean")
        if cut is None:
            total = self.crf(potentials, labels, mask, reduction="sum")
        else:
            labelled = mask.bool() & (labels != OFF)
            total, words = cut.loss(self.crf, labels, labelled), labelled.sum() if words is None else words
        return total / torch.as_tensor(words, device=potentials.device).clamp(min=1)


transformers.AutoModelForTokenClassification.register(PatternCRFConfig, PatternCRFForTokenClassification, exist_ok=True)
