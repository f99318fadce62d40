"""A ``Trainer`` that gives the CRF layer a learning rate of its own."""

from __future__ import annotations

from typing import Any

import torch
from transformers import DataCollatorForTokenClassification, PreTrainedTokenizerBase, Trainer

from .. import PatternCRF, compat
from ._tokenizers import with_padding


class _Collator(DataCollatorForTokenClassification):
    """The stock collator for token classification, extended to pad ``word_mask``."""

    def torch_call(self, features: list[dict[str, Any]]) -> Any:
        batch = super().torch_call([{key: row[key] for key in row if key != "word_mask"} for row in features])
        if "word_mask" in features[0]:
            masks = [torch.as_tensor(row["word_mask"]) for row in features]
            side = self.tokenizer.padding_side
            batch["word_mask"] = torch.nn.utils.rnn.pad_sequence(masks, batch_first=True, padding_side=side)
        return batch


class PatternCRFTrainer(Trainer):
    """A ``Trainer`` that gives every CRF layer in the model its own learning rate, and no weight decay.

    With a tokenizer as ``processing_class``, its default collator pads ``labels`` and ``word_mask``, even if the
    tokenizer has no padding token.

    Args:
        crf_learning_rate: The layers' rate, which follows the same schedule as ``learning_rate``. A layer's weights
            start at 0 and must reach several units, which they never do at an encoder's rate.
    """

    def __init__(
        self,
        model: Any = None,
        args: Any = None,
        data_collator: Any = None,
        *others: Any,
        crf_learning_rate: float = 0.01,
        **options: Any,
    ) -> None:
        if not crf_learning_rate >= 0:
            raise ValueError(f"crf_learning_rate must be at least 0, got {crf_learning_rate}")
        self.crf_learning_rate = crf_learning_rate
        super().__init__(model, args, data_collator, *others, **options)
        if data_collator is None and isinstance(self.processing_class, PreTrainedTokenizerBase):
            self.data_collator = _Collator(with_padding(self.processing_class))

    def create_optimizer(self, *args: Any, **options: Any) -> Any:
        """Create the usual optimiser, and move the layers' weights to the end of its ``param_groups``.

        An optimiser that the caller handed in stays as it is.
        """
        if self.optimizer is not None:
            return self.optimizer
        optimizer = super().create_optimizer(*args, **options)
        model: Any = self.model
        layers = [module for module in model.modules() if isinstance(module, PatternCRF | compat.CRF)]
        own = {id(weight) for layer in layers for weight in layer.parameters()}
        moved = []
        for group in optimizer.param_groups:
            moved += [weight for weight in group["params"] if id(weight) in own]
            group["params"] = [weight for weight in group["params"] if id(weight) not in own]
        if moved:
            optimizer.add_param_group({"params": moved, "lr": self.crf_learning_rate, "weight_decay": 0.0})
        return optimizer
