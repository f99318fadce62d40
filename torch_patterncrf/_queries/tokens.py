"""The queries about given tokens, for a model whose frames each emit one or wait."""

from __future__ import annotations

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from .._backends import Backend, Evaluation, Lattice, log_alignments
from .._inputs import Batch, as_tokens, check_token_range, packing_of
from .._language import IGNORE_INDEX
from .declaration import Query
from .eager import Call, Gradients, with_backend
from .operators import MATCH, by_autograd, evaluation_shapes, pull_back_value
from .posterior import evaluate, with_gradient


def _checked(batch: Batch, tokens: Tensor) -> Tensor:
    check_token_range(tokens := as_tokens(batch, tokens), batch.model.num_labels - 1)
    return tokens


def _token_loss(backend: Backend, batch: Batch, tokens: Tensor, gradient: bool) -> Evaluation:
    return backend.token_loss(batch, _checked(batch, tokens), gradient)


def _shapes(batch: Batch, tokens: Tensor, gradient: bool) -> Sequence[Tensor]:
    return evaluation_shapes(batch, None, gradient)


def _pull_back(call: Call, upstream: Tensor) -> Gradients:
    """Scale the gradient that came with the loss. Under ``create_graph``, let autograd find it again instead."""
    batch, (tokens, has_gradient), results, wanted = call
    if not torch.is_grad_enabled():
        results = results if has_gradient else TOKEN_LOSS(batch, tokens, True)  # As when an exported program trains.
        return pull_back_value(Call(batch, (None, True), results, wanted), upstream)

    def losses(scored: Batch) -> list[Tensor]:
        scored, _ = scored.centred()
        total = log_alignments(Lattice(scored, tokens, lambda labels, mask: MATCH(scored, labels, mask)))
        return [(evaluate(scored) - total).where(total != -math.inf, 0)]

    return by_autograd(losses)(Call(batch, (), (), wanted), upstream)


TOKEN_LOSS = Query(
    "token_loss(str backend, Tensor tokens, bool gradient) -> (Tensor, Tensor, Tensor)",
    _token_loss,
    _shapes,
    _pull_back,
    outputs=1,
)
"""The negative log-probability of each row's tokens, as an :class:`Evaluation`."""


def token_loss(batch: Batch, tokens: Tensor) -> Tensor:
    """Return the ``[batch]`` losses of ``[batch, tokens]`` targets, in the potentials' dtype or a more precise one.

    A row whose tokens have no alignment gets ``+inf``, with a gradient of 0.
    """
    value: Tensor = TOKEN_LOSS(batch, tokens, with_gradient(batch))[0]
    return value


def _best_alignments(backend: Backend, batch: Batch, tokens: Tensor) -> tuple[Tensor, Tensor]:
    total, frames = backend.alignments(batch, tokens, True, None)
    assert frames is not None
    (rows, time, _), given = batch.potentials.shape, packing_of(tokens != IGNORE_INDEX)
    # The padding, and the tokens of a row without an alignment, go to one more frame.
    frames = frames.where(given.kept & total.isfinite()[:, None], time)
    labels = tokens.new_full((rows, time + 1), batch.model.num_labels - 1).scatter_(1, frames, given.pack(tokens, 0))
    return labels[:, :time].where(batch.full_mask(), IGNORE_INDEX), total.isfinite()


def best_alignments(batch: Batch, tokens: Tensor) -> tuple[Tensor, Tensor]:
    """Return the ``[batch, time]`` labels of the best alignment of each row's tokens, and whether the row has one.

    The call cannot be traced.
    """
    labels, fits = with_backend(_best_alignments, batch, _checked(batch, tokens))
    return labels, fits
