"""A Hugging Face encoder, read at the first piece of each word."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any, Self

import torch
from torch import Tensor, nn

from ..errors import InputError

FILES = "encoder"


def _transformers() -> Any:
    try:
        import transformers
    except ImportError:
        raise InputError(
            "a Hugging Face encoder needs transformers; install torch-patterncrf with the extra [hf]"
        ) from None
    return transformers


class TransformerEncoder(nn.Module):
    """A sentence longer than the model's limit is read in overlapping windows, so no word is lost."""

    kind = "transformer"

    def __init__(self, pretrained: Any, tokenizer: Any, dropout: float = 0.0) -> None:
        super().__init__()
        self.pretrained, self.tokenizer = pretrained.float().train(), tokenizer
        self.dropout = nn.Dropout(dropout)
        self.output_size = pretrained.config.hidden_size
        # RoBERTa's table of positions has two rows that no token can use.
        self._window = min(tokenizer.model_max_length, getattr(pretrained.config, "max_position_embeddings", 514) - 2)
        if getattr(pretrained, "pooler", None) is not None:
            pretrained.pooler.requires_grad_(False)  # it gets no gradient, and DDP would wait for one

    @classmethod
    def from_pretrained(cls, name: str, dropout: float) -> Self:
        transformers = _transformers()
        try:
            model = transformers.AutoModel.from_pretrained(name, trust_remote_code=False)
            tokenizer = transformers.AutoTokenizer.from_pretrained(name, add_prefix_space=True, trust_remote_code=False)
        except (OSError, ValueError) as error:
            cause = " ".join(str(error).split())
            raise InputError(f"--encoder {name}: not 'bilstm', nor a Hugging Face model to be had: {cause}") from None
        if not tokenizer.is_fast or model.config.is_encoder_decoder:
            raise InputError(f"--encoder {name}: expected an encoder-only model with a fast tokenizer")
        return cls(model, tokenizer, dropout)

    def save(self, folder: Path) -> dict[str, Any]:
        """Write the configuration and the tokenizer. The weights go with the rest of the tagger's."""
        self.pretrained.config.save_pretrained(folder / FILES)
        self.tokenizer.save_pretrained(folder / FILES)
        return {}

    @classmethod
    def restore(cls, folder: Path, description: dict[str, Any]) -> Self:
        transformers = _transformers()
        local = {"local_files_only": True, "trust_remote_code": False}
        config = transformers.AutoConfig.from_pretrained(folder / FILES, **local)
        tokenizer = transformers.AutoTokenizer.from_pretrained(folder / FILES, **local)
        return cls(transformers.AutoModel.from_config(config, trust_remote_code=False), tokenizer)

    def prepare(self, sentences: Sequence[Sequence[str]]) -> dict[str, Tensor]:
        """The arguments of ``forward``. A word is read in the window that gives it most context on both sides."""
        windows = self.tokenizer(
            [list(sentence) for sentence in sentences],
            is_split_into_words=True,
            truncation=True,
            max_length=self._window,
            stride=self._window // 4,
            return_overflowing_tokens=True,
        )
        rows = [torch.tensor(ids, dtype=torch.int64) for ids in windows["input_ids"]]
        width = max(1, *map(len, rows))
        ids = torch.full((len(rows), width), self.tokenizer.pad_token_id or 0)
        attention = torch.zeros_like(ids)
        # A word that the tokenizer drops, such as a zero-width space, keeps -1 and reads as zeros.
        pieces = [[-1] * max(map(len, sentences)) for _ in sentences]
        margins: dict[tuple[int, int], int] = {}
        for window, (sentence, row) in enumerate(zip(windows["overflow_to_sample_mapping"], rows, strict=True)):
            ids[window, : len(row)], attention[window, : len(row)] = row, 1
            words = [(piece, word) for piece, word in enumerate(windows.word_ids(window)) if word is not None]
            for i, (piece, word) in enumerate(words):
                margin = min(i, len(words) - 1 - i)
                if (i == 0 or words[i - 1][1] != word) and margin > margins.get((sentence, word), -1):
                    margins[sentence, word], pieces[sentence][word] = margin, window * width + piece
        return {"ids": ids, "attention": attention, "pieces": torch.tensor(pieces)}

    def forward(self, ids: Tensor, attention: Tensor, pieces: Tensor) -> Tensor:
        """``[batch, time, output_size]``; ``pieces`` is ``[batch, time]`` and indexes the flattened windows."""
        hidden = self.pretrained(input_ids=ids, attention_mask=attention).last_hidden_state.flatten(0, 1)
        return self.dropout(torch.where(pieces[..., None] >= 0, hidden[pieces], 0.0))
