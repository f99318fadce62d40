"""The classifier's configuration, which is saved as ``config.json``."""

from __future__ import annotations

import copy
from typing import Any

from transformers import CONFIG_MAPPING, AutoConfig, PreTrainedConfig

from .. import PatternCRF
from ._labels import label_maps

FORMATS = (1, 2)
"""The versions of the saved format. Version 2 adds ``stock_head``, and only a classifier that needs it has it."""
_NOT_FOR_ENCODER = {"id2label", "label2id", "num_labels", "classifier_dropout", "return_dict", "name_or_path"}
"""The options of ``from_pretrained`` that an encoder's configuration knows too, but that are about the classifier."""
_PASSED_ON = {"dtype", "torch_dtype"}
"""The options that transformers itself hands on to the encoder."""


class PatternCRFConfig(PreTrainedConfig):
    """Everything that defines a :class:`PatternCRFForTokenClassification`, apart from its weights.

    Args:
        encoder_config: The encoder's own configuration.
        crf: The layer, as ``PatternCRF.to_dict()`` gives it. The default is a linear chain over the labels in
            ``id2label``, which obeys their tagging scheme if their names show one.
        classifier_dropout: The dropout between the encoder and the head.
        format_version: The version of the saved format. One from a later release is refused.
        stock_head: Whether the encoder is transformers' own token classifier without its last linear map, instead of
            the bare model. That keeps a fine-tuned head that has more layers than one.
    """

    model_type = "patterncrf"
    sub_configs = {"encoder_config": AutoConfig}  # noqa: RUF012
    has_no_defaults_at_init = True
    stock_head = False  # A configuration that was pickled in format 1 has no value of its own.
    # Trainer then hands compute_metrics the logits alone, as for any token classifier.
    keys_to_ignore_at_inference = ["tags", "potentials", "hidden_states", "attentions"]  # noqa: RUF012

    def __init__(
        self,
        encoder_config: PreTrainedConfig | dict[str, Any] | None = None,
        crf: dict[str, Any] | None = None,
        classifier_dropout: float = 0.1,
        format_version: int = 1,
        stock_head: bool = False,
        **options: Any,
    ) -> None:
        if format_version not in FORMATS:
            raise ValueError(
                f"the classifier has format {format_version!r}, and this version reads up to {FORMATS[-1]}; "
                "upgrade torch-patterncrf"
            )
        if encoder_config is None:
            raise ValueError(
                "expected the configuration of a saved classifier, got one without encoder_config. To start from "
                "a plain encoder, call PatternCRFForTokenClassification.from_encoder(name, labels)"
            )
        if isinstance(encoder_config, dict):
            if (kind := encoder_config.get("model_type", "")) not in CONFIG_MAPPING:
                raise ValueError(f"transformers does not know the encoder type {kind!r}; upgrade it or register that")
            encoder_config = CONFIG_MAPPING[kind](**encoder_config)
        if crf is not None and not options.keys() & {"id2label", "num_labels"}:
            options |= label_maps(PatternCRF.from_dict(crf))
        self.encoder_config, self.crf = encoder_config, crf
        self.classifier_dropout, self.stock_head = classifier_dropout, stock_head
        self.format_version = 2 if stock_head else 1
        super().__init__(**options)

    @classmethod
    def from_dict(cls, config_dict: dict[str, Any], **options: Any) -> Any:
        """Build the configuration. The options that the encoder's configuration knows go to that one."""
        stored = config_dict.get("encoder_config")
        if isinstance(stored, dict) and stored.get("model_type") in CONFIG_MAPPING:
            kind = CONFIG_MAPPING[stored["model_type"]]
            plain = kind(**copy.deepcopy(stored))
            known = [key for key in options if hasattr(plain, key) and key not in _NOT_FOR_ENCODER | _PASSED_ON]
            encoder_config = kind.from_dict(copy.deepcopy(stored), **{key: options.pop(key) for key in known})
            config_dict = config_dict | {"encoder_config": encoder_config}
        return super().from_dict(config_dict, **options)

    def get_text_config(self, *args: Any, **options: Any) -> PreTrainedConfig:
        """Return the encoder's text configuration, where transformers looks for the size of the vocabulary."""
        return self.encoder_config.get_text_config(*args, **options)


AutoConfig.register(PatternCRFConfig.model_type, PatternCRFConfig, exist_ok=True)
