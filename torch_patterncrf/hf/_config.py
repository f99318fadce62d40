"""The classifier's configuration, which is saved as ``config.json``."""

from __future__ import annotations

from typing import Any

from transformers import CONFIG_MAPPING, AutoConfig, PreTrainedConfig

from .. import PatternCRF
from ._labels import label_maps

FORMAT = 1


class PatternCRFConfig(PreTrainedConfig):
    """Everything that defines a :class:`PatternCRFForTokenClassification`, apart from its weights.

    Args:
        encoder_config: The encoder's own configuration.
        crf: The layer, as ``PatternCRF.to_dict()`` gives it. The default is a linear chain over the labels in
            ``id2label``, which obeys their tagging scheme if their names show one.
        classifier_dropout: The dropout between the encoder and the head.
        format_version: The version of the saved format. Any other than the current one is refused.
    """

    model_type = "patterncrf"
    sub_configs = {"encoder_config": AutoConfig}  # noqa: RUF012
    has_no_defaults_at_init = True
    # Trainer then hands compute_metrics the logits alone, as for any token classifier.
    keys_to_ignore_at_inference = ["tags", "potentials", "hidden_states", "attentions"]  # noqa: RUF012

    def __init__(
        self,
        encoder_config: PreTrainedConfig | dict[str, Any] | None = None,
        crf: dict[str, Any] | None = None,
        classifier_dropout: float = 0.1,
        format_version: int = FORMAT,
        **options: Any,
    ) -> None:
        if format_version != FORMAT:
            raise ValueError(
                f"the classifier has format {format_version!r}, and this version reads format {FORMAT}; "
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
        self.classifier_dropout, self.format_version = classifier_dropout, format_version
        super().__init__(**options)

    def get_text_config(self, *args: Any, **options: Any) -> PreTrainedConfig:
        """Return the encoder's text configuration, where transformers looks for the size of the vocabulary."""
        return self.encoder_config.get_text_config(*args, **options)


AutoConfig.register(PatternCRFConfig.model_type, PatternCRFConfig, exist_ok=True)
