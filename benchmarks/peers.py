"""The other libraries, set up to compute the same thing as we do, and checked for it."""

from __future__ import annotations

import itertools
import tempfile
import time
from pathlib import Path
from typing import Any

import pycrfsuite
import torch
import torch_struct
import torchcrf
from torch import Tensor, nn
from torch.testing import assert_close

from torch_patterncrf import PatternCRF, PatternSet

from .workloads import BATCH, TIME

_IMPOSSIBLE = -1e4


def check_same_loss(ours: PatternCRF, potentials: Tensor, tags: Tensor, their_loss: Tensor) -> None:
    """The summed loss and its gradient by the potentials."""
    loss = ours(potentials, tags, reduction="sum")
    assert_close(loss, their_loss, rtol=1e-4, atol=0)
    gradients = [torch.autograd.grad(value, potentials) for value in (loss, their_loss)]
    assert_close(gradients[0], gradients[1], rtol=0, atol=2e-3)


def check_best(ours: PatternCRF, potentials: Tensor, their_best: list[list[int]]) -> None:
    """By score, as rounding may break a near tie either way. A peer's sums also lose digits along a row."""
    dist = ours.distribution(potentials.detach().double())
    own, theirs = dist.score(ours.decode(potentials)), dist.score(torch.tensor(their_best))
    assert (own >= theirs - 1e-6 * theirs.abs()).all()
    assert_close(own, theirs, rtol=1e-8 * max(100, potentials.shape[1]), atol=0)


def chain_weights(chain: PatternCRF) -> list[Tensor]:
    """Singles, pairs, starts and ends."""
    assert chain.weight is not None
    count = chain.patterns.num_labels
    singles, pairs, starts, ends = chain.weight.detach().split([count, count * count, count, count])
    return [singles, pairs.view(count, count), starts, ends]


def pytorch_crf(chain: PatternCRF, potentials: Tensor, tags: Tensor) -> Any:
    """Its layer with the weights of a linear chain."""
    singles, pairs, starts, ends = chain_weights(chain)
    peer = torchcrf.CRF(len(singles), batch_first=True)
    peer.load_state_dict(
        {"transitions": pairs + singles, "start_transitions": starts + singles, "end_transitions": ends}
    )
    check_same_loss(chain, potentials, tags, -peer(potentials, tags))
    check_best(chain, potentials, peer.decode(potentials))
    return peer


def pytorch_crf_on_pairs(full: PatternCRF, potentials: Tensor, tags: Tensor) -> tuple[Any, Tensor, Tensor]:
    """A full second-order CRF as its layer over pairs of labels, with the emissions and tags for that."""
    assert full.weight is not None
    count = full.patterns.num_labels
    singles, pairs, triples = full.weight.detach().split([count, count**2, count**3])
    peer, labels = torchcrf.CRF(count**2, batch_first=True), torch.arange(count)
    transitions = torch.full((count,) * 4, _IMPOSSIBLE)
    transitions[:, labels, labels] = triples.view(count, count, count) + pairs.view(count, count) + singles
    # The first position has no label before it; state (0, b) stands for it, and its triples are left out.
    starts = torch.cat([singles, torch.full((count**2 - count,), _IMPOSSIBLE)])
    peer.load_state_dict(
        {"transitions": transitions.view(count**2, -1), "start_transitions": starts, "end_transitions": 0 * starts}
    )

    def emissions() -> Tensor:
        wide = potentials.repeat(1, 1, count)
        return wide.index_add(1, torch.tensor([1]), -triples[: count**2].expand(len(wide), 1, -1))

    states = nn.functional.pad(tags[:, :-1], (1, 0)) * count + tags
    check_same_loss(full, potentials, tags, -peer(emissions(), states))
    return peer, emissions().detach().requires_grad_(), states


class TorchStruct(nn.Module):
    """Its linear chain, on the edge scores that emissions and a transition matrix give."""

    def __init__(self, chain: PatternCRF, potentials: Tensor, tags: Tensor) -> None:
        super().__init__()
        self.weights = nn.ParameterList(chain_weights(chain))
        check_same_loss(chain, potentials, tags, self(potentials, tags))

    def forward(self, potentials: Tensor, tags: Tensor) -> Tensor:
        singles, pairs, starts, ends = self.weights
        nodes = potentials + singles
        edges = nodes[:, 1:, :, None] + pairs.T
        edges[:, 0] += (nodes[:, 0] + starts)[:, None]
        edges[:, -1] += ends[:, None]
        gold = edges.flatten(2).gather(2, (tags[:, 1:] * len(singles) + tags[:, :-1])[..., None])
        loss: Tensor = torch_struct.LinearChain(torch_struct.LogSemiring).sum(edges).sum() - gold.sum()
        return loss


class CRFsuite:
    """A first-order model with one feature per position, which is its cheapest way to have emissions.

    Attributes:
        ours: Our layer with the weights that it learned, for ``potentials`` and ``tags``.
    """

    def __init__(self, num_labels: int) -> None:
        words, self.tags = torch.randint(num_labels, (2, BATCH, TIME))
        self._items = [pycrfsuite.ItemSequence([[str(word)] for word in row]) for row in words.tolist()]
        self._tagger = pycrfsuite.Tagger()
        self._folder = tempfile.TemporaryDirectory()
        self._path = str(Path(self._folder.name) / "model")
        self.seconds_per_pass()
        self._tagger.open(self._path)

        model, pairs = self._tagger.info(), list(itertools.product(map(str, range(num_labels)), repeat=2))
        table = torch.tensor([model.state_features.get(pair, 0.0) for pair in pairs]).view(num_labels, -1)
        self.potentials = table[words].requires_grad_()
        self.ours = PatternCRF(PatternSet.ngrams(num_labels, 2))
        weight = [0.0] * num_labels + [model.transitions.get(pair, 0.0) for pair in pairs]
        self.ours.weight = nn.Parameter(torch.tensor(weight))

        check_best(self.ours, self.potentials, [list(map(int, row)) for row in self.tag()])
        dist = self.ours.distribution(self.potentials.detach())
        marginals = [[self._tagger.marginal(str(label), t) for label in range(num_labels)] for t in range(TIME)]
        assert_close(torch.tensor(marginals), dist.label_marginals()[-1], rtol=0, atol=1e-4)

    def seconds_per_pass(self) -> float:
        """Train briefly, and take the median time of one loss and gradient over the batch."""
        marks: list[tuple[float, int]] = []

        class Trainer(pycrfsuite.Trainer):
            def message(self, text: str) -> None:
                if text.startswith("Line search trials:"):
                    marks.append((time.perf_counter(), int(text.split(":")[1])))

        everything = {"feature.possible_states": True, "feature.possible_transitions": True}
        trainer = Trainer(params={"max_iterations": 12, "c2": 0.1, **everything})
        for items, row in zip(self._items, self.tags.tolist(), strict=True):
            trainer.append(items, list(map(str, row)))
        trainer.train(self._path)
        times = sorted((stop - start) / passes for (start, _), (stop, passes) in itertools.pairwise(marks))
        return times[len(times) // 2]

    def tag(self) -> list[list[str]]:
        return [self._tagger.tag(items) for items in self._items]
