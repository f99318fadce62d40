"""The Lightning module for data whose tokens have no times, as in speech, handwriting and basecalling."""

from typing import Any, Literal

import torch
from torch import Tensor, nn
from torch.nn.utils.rnn import pad_sequence

from torch_patterncrf.ctc import Call, TokenCRF

from .base import CRFModule
from .batches import Inputs, encode, parts, parts_to_predict
from .metrics import EditRate
from .model import OFF
from .options import Decoding
from .plain import Items, Patterns, Rules, expand, pattern_set, plain


class TranscriptionModule(CRFModule):
    """Trains an encoder under a ``TokenCRF``, on batches ``(inputs, tokens)`` or ``(inputs, tokens, mask)``.

    ``tokens`` is ``[batch, tokens]``, padded with -100, and ``mask`` is over the encoder's frames. Logs ``train_loss``
    per token, and the edits per true token as ``dev_edit_rate`` and ``test_edit_rate``.

    Args:
        encoder: Maps a batch's inputs to ``[batch, frames, width]``.
        width: Size of the encoder's last dimension.
        patterns: The patterns to score. Their labels are the tokens.
        potentials: With ``"position"`` the encoder scores every pattern at every frame. With ``"shared"`` it scores
            single tokens and waiting, and each longer pattern has one weight.
        forbidden: Patterns that the tokens never hold.
        grammar: What the tokens of every row must match as a whole.
        decoding: The layer's method of decoding.
        zero_infinity: Whether a row whose tokens outnumber its frames or break a rule has a loss of 0, not infinity.
    """

    monitor = "dev_edit_rate"

    def __init__(
        self,
        encoder: nn.Module,
        width: int,
        patterns: Patterns,
        *,
        potentials: Literal["position", "shared"] = "position",
        forbidden: Items = (),
        grammar: Rules = None,
        decoding: Decoding = "viterbi",
        zero_infinity: bool = False,
        **optimization: Any,
    ) -> None:
        super().__init__(**optimization)
        if potentials not in ("shared", "position"):
            raise ValueError(f"potentials must be 'shared' or 'position', got {potentials!r}")
        self.encoder, self.decoding, self.zero_infinity = encoder, decoding, zero_infinity
        patterns, is_shared = pattern_set(patterns), potentials == "shared"
        forbidden, grammar = expand(forbidden, patterns.labels), expand(grammar, patterns.labels)
        # Where the encoder scores every column, the projection's bias takes the place of the layer's weights.
        self.crf = TokenCRF(patterns, forbidden=forbidden, grammar=grammar, learn_weights=is_shared)
        self.projection = nn.Linear(width, patterns.num_labels + 1 if is_shared else self.crf.num_columns)
        for parameter in () if is_shared else self.projection.parameters():
            nn.init.zeros_(parameter)
        self._scores = EditRate()
        self._remember({"width": width, "potentials": potentials, "decoding": decoding, "zero_infinity": zero_infinity})
        # These are for reloading only. They can be too long for a logger.
        for name in ("patterns", "forbidden", "grammar"):
            if name not in self.hparams:
                self.hparams[name] = plain(getattr(self.crf, name))

    def forward(self, inputs: Inputs) -> Tensor:
        """The potentials of the layer, ``[batch, frames, columns]``."""
        return self.projection(encode(self.encoder, inputs, self.projection.in_features))

    def losses(self, inputs: Inputs, tokens: Tensor, mask: Tensor | None = None) -> Tensor:
        """``[batch]`` negative log-likelihoods."""
        losses = self.crf(self(inputs), tokens, mask, reduction="none")
        return losses.masked_fill(losses.isposinf(), 0) if self.zero_infinity else losses

    def decode(self, inputs: Inputs, mask: Tensor | None = None) -> list[Call | None]:
        """Each row's tokens with their frames and confidences, or ``None`` if the rules allow nothing so short."""
        return self.crf.decode(self(inputs), mask, method=self.decoding)

    def training_step(self, batch: Any, batch_idx: int) -> Tensor:
        inputs, tokens, mask = parts(batch)
        return self._logged(self.losses(inputs, tokens, mask).sum() / (tokens != OFF).sum().clamp(min=1))

    def predict_step(self, batch: Any, batch_idx: int = 0, dataloader_idx: int = 0) -> Tensor:
        """``[batch, tokens]``, padded with -100."""
        inputs, _, mask = parts_to_predict(batch)
        rows = [torch.tensor(row, dtype=torch.int64, device=self.device) for row in self._tokens(inputs, mask)]
        return pad_sequence(rows, batch_first=True, padding_value=OFF)

    def _tokens(self, inputs: Inputs, mask: Tensor | None) -> list[list[int]]:
        return [[] if call is None else call.tokens for call in self.decode(inputs, mask)]

    def _evaluate(self, batch: Any, batch_idx: int, dataloader_idx: int) -> None:
        inputs, tokens, mask = parts(batch)
        gold = [[token for token in row if token != OFF] for row in tokens.tolist()]
        self._score(self._tokens(inputs, mask), gold, batch_idx, dataloader_idx)
