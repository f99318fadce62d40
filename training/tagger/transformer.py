"""A Hugging Face model as a tagger's encoder. Each word is represented by its first subword, or piece."""

from __future__ import annotations

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn

from ..errors import InputError

FILES = "encoder"


def _transformers() -> Any:
    """Import transformers, or raise an error that says how to install it."""
    try:
        import transformers
    except ImportError:
        raise InputError(
            "a Hugging Face encoder needs transformers; install torch-patterncrf with the extra [hf]"
        ) from None
    return transformers


def _freeze_unused(model: Any, ids: Tensor) -> None:
    """Freeze the weights that the hidden states do not depend on, such as BERT's pooler or XLNet's segment weights.

    They would get no gradient, and DDP would wait for one. ``ids`` is any input, which is run to find them.
    """
    # In a mixture of experts one input reaches only some of them, so their weights are never frozen.
    weights = [weight for name, weight in model.named_parameters() if weight.requires_grad and "expert" not in name]
    with torch.enable_grad():
        total = model(input_ids=ids, attention_mask=torch.ones_like(ids)).last_hidden_state.sum()
    for weight, gradient in zip(weights, torch.autograd.grad(total, weights, allow_unused=True), strict=True):
        weight.requires_grad_(gradient is not None)


class TransformerEncoder(nn.Module):
    """Encodes words with a pretrained model. A sentence past the model's limit is read in overlapping windows."""

    kind = "transformer"

    def __init__(self, pretrained: Any, tokenizer: Any, dropout: float = 0.0) -> None:
        super().__init__()
        self.pretrained, self.tokenizer = pretrained.float().train(), tokenizer
        self.dropout = nn.Dropout(dropout)
        self.output_size = pretrained.config.hidden_size

    @classmethod
    def from_pretrained(cls, name: str, dropout: float) -> TransformerEncoder:
        """Load a model and its tokenizer by name or from a folder, and raise ``InputError`` if they are unusable."""
        transformers = _transformers()
        from torch_patterncrf.hf import load_tokenizer

        def refusal(what: str, error: Exception) -> InputError:
            return InputError(f"--encoder {name}: {what}: {' '.join(str(error).split())}")

        try:
            model = transformers.AutoModel.from_pretrained(name, trust_remote_code=False)
        except (OSError, ValueError) as error:
            raise refusal("not 'bilstm', nor a Hugging Face model to be had", error) from None
        if model.config.is_encoder_decoder:
            raise InputError(f"--encoder {name}: expected an encoder-only model, got an encoder-decoder")
        try:
            tokenizer = load_tokenizer(name, trust_remote_code=False)
        except (OSError, ValueError, TypeError, ImportError) as error:
            raise refusal("has no usable tokenizer", error) from None
        if tokenizer.vocab_size > (known := getattr(model.config, "vocab_size", tokenizer.vocab_size)):
            raise InputError(
                f"--encoder {name}: the tokenizer has {tokenizer.vocab_size} pieces and the model {known}; "
                "put the model's own tokenizer in its folder"
            )
        try:
            encoder = cls(model, tokenizer, dropout)
            _freeze_unused(model.eval(), encoder.prepare([["a"] * 8])["ids"])
        except (ValueError, TypeError, AttributeError, RuntimeError) as error:
            raise refusal(f"a {type(model).__name__} cannot encode text alone", error) from None
        return encoder.train()

    def save(self, folder: Path) -> dict[str, Any]:
        """Write the configuration and the tokenizer, and return the description that ``restore`` needs.

        The weights are saved with the rest of the tagger's.
        """
        self.pretrained.config.save_pretrained(folder / FILES)
        self.tokenizer.save_pretrained(folder / FILES)
        return {"generic_tokenizer": type(self.tokenizer) is _transformers().PreTrainedTokenizerFast}

    @classmethod
    def restore(cls, folder: Path, description: dict[str, Any]) -> TransformerEncoder:
        """An encoder with new weights, built from what ``save`` wrote.

        The tokenizer is neither checked nor adjusted, because words must be cut as they were in training.
        """
        transformers = _transformers()
        local = {"local_files_only": True, "trust_remote_code": False}
        config = transformers.AutoConfig.from_pretrained(folder / FILES, **local)
        # For some models AutoTokenizer overrules the saved class, with one that drops the steps in the file.
        generic = description.get("generic_tokenizer", False)
        loader = transformers.PreTrainedTokenizerFast if generic else transformers.AutoTokenizer
        tokenizer = loader.from_pretrained(folder / FILES, **local)
        return cls(transformers.AutoModel.from_config(config, trust_remote_code=False), tokenizer)

    def prepare(self, sentences: Sequence[Sequence[str]]) -> dict[str, Tensor]:
        """The arguments of ``forward``: the padded windows of pieces, and where each word's first piece is."""
        from torch_patterncrf.hf import word_windows  # It is imported late, because a BiLSTM needs no transformers.

        windows, places = word_windows(self.tokenizer, sentences, self.pretrained.config)
        rows = [torch.tensor(ids, dtype=torch.int64) for ids in windows]
        width = max(1, *map(len, rows))
        ids = torch.full((len(rows), width), self.tokenizer.pad_token_id or 0)
        attention = torch.zeros_like(ids)
        for window, row in enumerate(rows):
            ids[window, : len(row)], attention[window, : len(row)] = row, 1
        # A word that the tokenizer drops, such as a zero-width space, keeps -1 and reads as zeros.
        pieces = [[-1] * max(map(len, sentences)) for _ in sentences]
        for sentence, words in enumerate(places):
            for word, (window, piece) in words.items():
                pieces[sentence][word] = window * width + piece
        return {"ids": ids, "attention": attention, "pieces": torch.tensor(pieces)}

    def forward(self, ids: Tensor, attention: Tensor, pieces: Tensor) -> Tensor:
        """Encode a batch as ``[batch, time, output_size]``.

        ``ids`` and ``attention`` are ``[windows, pieces]``. ``pieces`` is ``[batch, time]``, and holds the index of
        each word's first piece in the flattened windows, or -1 if there is none.
        """
        hidden = self.pretrained(input_ids=ids, attention_mask=attention).last_hidden_state.flatten(0, 1)
        return self.dropout(torch.where(pieces[..., None] >= 0, hidden[pieces], 0.0))
