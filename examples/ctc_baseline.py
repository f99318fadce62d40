"""The baseline of ``basecalling.py``: CTC with a prefix beam search, in the place of a ``TokenCRF``."""

import heapq
import math
from collections import defaultdict
from typing import Any

import torch
from patterncrf_training import TranscriptionModule
from torch import Tensor

from torch_patterncrf.ctc import Call


def beam_search(logits: Tensor, beam: int, bonus: float = 0.0) -> list[int]:
    """The most probable tokens that the search finds for ``[frames, labels]`` logits, whose last label is the blank.

    Args:
        beam: How many prefixes it keeps.
        bonus: What each token adds to a prefix's log-probability.
    """
    # A prefix is a number. It stands for an earlier prefix and one more token, and 0 is the empty one.
    prefixes, gain = [(0, -1)], math.exp(bonus)
    numbers: dict[tuple[int, int], int] = {}
    # For each prefix in the beam, the probability of its alignments that end in a blank, and of those that do not.
    kept = {0: [1.0, 0.0]}
    for *frame, blank in logits.double().softmax(1).tolist():
        grown: dict[int | tuple[int, int], list[float]] = defaultdict(lambda: [0.0, 0.0])
        for prefix, (closed, running) in kept.items():
            last = prefixes[prefix][1]
            grown[prefix][0] += (closed + running) * blank
            grown[prefix][1] += running * frame[last]
            for token, chance in enumerate(frame):
                longer = numbers.get((prefix, token), (prefix, token))
                grown[longer][1] += (closed if token == last else closed + running) * chance * gain
        best = heapq.nlargest(beam, grown.items(), key=lambda item: item[1][0] + item[1][1])
        kept, scale = {}, sum(best[0][1])
        for key, (closed, running) in best:
            if isinstance(key, tuple):
                numbers[key] = len(prefixes)
                prefixes.append(key)
            kept[numbers[key] if isinstance(key, tuple) else key] = [closed / scale, running / scale]
    prefix, tokens = next(iter(kept)), []
    while prefix:
        prefix, token = prefixes[prefix]
        tokens.append(token)
    return tokens[::-1]


class CTCModule(TranscriptionModule):
    """With ``potentials="shared"``, reads the column of waiting as CTC's blank. It takes no mask."""

    beam, bonus = 5, 0.0

    def __init__(self, **kwargs: Any) -> None:
        super().__init__(**kwargs)
        self.crf.weight = None

    def losses(self, inputs: Tensor, tokens: Tensor, mask: None = None) -> Tensor:
        logs, counts = self(inputs).log_softmax(2).transpose(0, 1), (tokens >= 0).sum(1)
        frames, blank = torch.full_like(counts, len(logs)), len(self.labels)
        return torch.nn.functional.ctc_loss(logs, tokens, frames, counts, blank, "none", self.zero_infinity)

    def decode(self, inputs: Tensor, mask: None = None) -> list[Call]:
        return [Call(beam_search(logits, self.beam, self.bonus), [], []) for logits in self(inputs)]
