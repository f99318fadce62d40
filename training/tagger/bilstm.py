"""The default encoder: a BiLSTM over word, character and spelling embeddings."""

import itertools
from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

_UNKNOWN = 0
_MAX_CHARACTERS = 16
_SHORT_WORD = 6


@dataclass(frozen=True)
class Sizes:
    """Widths of the embeddings and of each direction of the LSTMs."""

    word: int = 64
    spelling: int = 48
    character: int = 24
    character_hidden: int = 32
    hidden: int = 128
    layers: int = 1


def _clip(word: str) -> str:
    """Shorten a long word to its first and last characters, so that it fits the character BiLSTM's input."""
    half = _MAX_CHARACTERS // 2
    return word if len(word) <= _MAX_CHARACTERS else word[:half] + word[-half:]


def _spelling(word: str) -> list[str]:
    """The spelling features of a word: its shape (``Xx`` for ``Ada``), prefixes and suffixes, marked by kind."""
    classes = ("X" if c.isupper() else "x" if c.isalpha() else "9" if c.isdigit() else c for c in word)
    shape = "".join(kind for kind, _ in itertools.groupby(classes))
    lower = word.lower()
    return [f"s:{shape}", *(f"<{n}:{lower[:n]}" for n in (2, 3)), *(f">{n}:{lower[-n:]}" for n in (1, 2, 3, 4))]


def _frequent(items: Iterable[str], min_count: int) -> list[str]:
    return sorted(item for item, count in Counter(items).items() if count >= min_count)


def find_vocabularies(sentences: Iterable[Sequence[str]]) -> dict[str, list[str]]:
    """The words, spelling features and characters that recur.

    The rare ones are left out, so that they train the embeddings of unknown items.
    """
    tokens = [token for sentence in sentences for token in sentence]
    return {
        "words": _frequent((token.lower() for token in tokens), 2),
        "spellings": _frequent((feature for word in set(tokens) for feature in _spelling(word)), 3),
        "characters": _frequent("".join(tokens), 2),
    }


class _BiLSTM(nn.Module):
    """A bidirectional LSTM over rows padded on the right. It avoids packing, which is much slower on the CPU."""

    def __init__(self, input_size: int, hidden_size: int) -> None:
        super().__init__()
        self.rightward = nn.LSTM(input_size, hidden_size, batch_first=True)
        self.leftward = nn.LSTM(input_size, hidden_size, batch_first=True)

    def forward(self, inputs: Tensor, lengths: Tensor) -> tuple[Tensor, Tensor]:
        """The states of the two directions, each ``[batch, time, hidden]`` and aligned with ``inputs``."""
        if inputs.is_cpu and torch.is_autocast_enabled("cpu"):
            # Torch asks whether oneDNN can take the dtype that it is given, not the one that autocast then makes of it.
            inputs = inputs.to(torch.get_autocast_dtype("cpu"))
        batch, time, _ = inputs.shape
        positions = torch.arange(time, device=inputs.device)
        mirrored = (lengths[:, None] - 1 - positions) % time
        mirrored = (mirrored + time * torch.arange(batch, device=inputs.device)[:, None]).flatten()

        def mirror(values: Tensor) -> Tensor:
            return values.flatten(0, 1).index_select(0, mirrored).unflatten(0, (batch, time))

        return self.rightward(inputs)[0], mirror(self.leftward(mirror(inputs))[0])


class BiLSTMEncoder(nn.Module):
    """Embeds each word by identity, spelling and a character BiLSTM, then reads the sentence in both directions."""

    kind = "bilstm"

    # The vocabularies are lists of strings. Under that type, jsonargparse would take minutes to check a config's.
    def __init__(self, vocabularies: dict[str, list], sizes: Sizes, dropout: float = 0.0) -> None:
        super().__init__()
        self.vocabularies, self.sizes = vocabularies, sizes
        self._ids = {name: {item: i for i, item in enumerate(items, 1)} for name, items in vocabularies.items()}
        self.words = nn.Embedding(len(vocabularies["words"]) + 1, sizes.word)
        self.spellings = nn.EmbeddingBag(len(vocabularies["spellings"]) + 1, sizes.spelling, mode="sum")
        self.characters = nn.Embedding(len(vocabularies["characters"]) + 1, sizes.character)
        self.character_lstm = _BiLSTM(sizes.character, sizes.character_hidden)
        self.output_size = 2 * sizes.hidden
        widths = [sizes.word + sizes.spelling + 2 * sizes.character_hidden] + [self.output_size] * (sizes.layers - 1)
        self.layers = nn.ModuleList(_BiLSTM(width, sizes.hidden) for width in widths)
        self.dropout = dropout
        self.word_dropout = 0.25
        nn.init.normal_(self.words.weight, std=0.1)
        nn.init.normal_(self.spellings.weight, std=0.05)

    def save(self, folder: Path) -> dict[str, Any]:
        """A description for JSON with everything that ``restore`` needs, apart from the weights."""
        return {"sizes": asdict(self.sizes), "vocabularies": self.vocabularies}

    @classmethod
    def restore(cls, folder: Path, description: dict[str, Any]) -> "BiLSTMEncoder":
        """An encoder with new weights, built from the description that ``save`` gave."""
        return cls(description["vocabularies"], Sizes(**description["sizes"]))

    def _row(self, word: str) -> list[int]:
        """A word as integers: its clipped length, its id, its padded character ids, then its spelling ids."""
        clipped = _clip(word)
        return [
            len(clipped),
            self._ids["words"].get(word.lower(), _UNKNOWN),
            *(self._ids["characters"].get(character, _UNKNOWN) for character in clipped),
            *[_UNKNOWN] * (_MAX_CHARACTERS - len(clipped)),
            *(self._ids["spellings"].get(feature, _UNKNOWN) for feature in _spelling(word)),
        ]

    def prepare(self, sentences: Sequence[Sequence[str]]) -> dict[str, Tensor]:
        """The arguments of ``forward`` for a batch of sentences.

        Each distinct word of the batch is encoded once, shortest first, and ``tokens`` indexes those words.
        """
        distinct = sorted(dict.fromkeys(token for sentence in sentences for token in sentence), key=len)
        place = {word: i for i, word in enumerate(distinct)}
        time = max(map(len, sentences))
        tokens = [[place[token] for token in sentence] + [0] * (time - len(sentence)) for sentence in sentences]
        table = torch.from_numpy(np.array([self._row(word) for word in distinct], dtype=np.int64))
        word_lengths, words, characters, spellings = table.tensor_split([1, 2, 2 + _MAX_CHARACTERS], dim=1)
        return {
            "tokens": torch.tensor(tokens),
            "lengths": torch.tensor([len(sentence) for sentence in sentences]),
            "words": words[:, 0],
            "spellings": spellings.contiguous(),
            "characters": characters,
            "word_lengths": word_lengths[:, 0],
        }

    def _read_characters(self, characters: Tensor, lengths: Tensor) -> Tensor:
        """Run the character BiLSTM, and return its final states, ``[words, 2 * character_hidden]``.

        ``characters`` is ``[words, characters]``, and must have the shortest words first.
        """
        short = [int((lengths <= _SHORT_WORD).sum())]  # most words are short: spare them the padding of the rest
        vectors = []
        for part, part_lengths in zip(characters.tensor_split(short), lengths.tensor_split(short), strict=True):
            if len(part):
                embedded = self.characters(part[:, : int(part_lengths[-1])])
                rightward, leftward = self.character_lstm(embedded, part_lengths)
                last = rightward[torch.arange(len(part), device=part.device), part_lengths - 1]
                vectors.append(torch.cat([last, leftward[:, 0]], dim=-1))
        return torch.cat(vectors)

    def _drop(self, values: Tensor) -> Tensor:
        return nn.functional.dropout(values, self.dropout, self.training)

    def forward(
        self,
        tokens: Tensor,
        lengths: Tensor,
        words: Tensor,
        spellings: Tensor,
        characters: Tensor,
        word_lengths: Tensor,
    ) -> Tensor:
        """Encode a batch as ``[batch, time, output_size]``.

        ``tokens`` is ``[batch, time]`` and ``lengths`` is ``[batch]``. The other arguments have one row for each
        distinct word of the batch, and ``tokens`` indexes those rows.
        """
        if self.training:
            words = words.masked_fill(torch.rand(words.shape, device=words.device) < self.word_dropout, _UNKNOWN)
        parts = [self.words(words), self.spellings(spellings), self._read_characters(characters, word_lengths)]
        hidden = nn.functional.embedding(tokens, torch.cat(parts, dim=-1))
        for layer in self.layers:
            hidden = torch.cat(layer(self._drop(hidden), lengths), dim=-1)
        return self._drop(hidden)
