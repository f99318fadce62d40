"""The queries about given tokens, for a model whose frames each emit one or wait."""

from __future__ import annotations

from collections.abc import Sequence

from torch import Tensor

from .._backends import Backend, Evaluation, Gradient, token_hessian_product
from .._inputs import Batch, as_tokens, check_token_range, packing_of
from .._language import IGNORE_INDEX
from .declaration import Query
from .eager import Call, Gradients, with_backend
from .operators import as_gradients, by_autograd, evaluation_shapes, gradient_shapes, scaled_gradient
from .posterior import with_gradient


def _checked(batch: Batch, tokens: Tensor) -> Tensor:
    check_token_range(tokens := as_tokens(batch, tokens), batch.model.num_labels - 1)
    return tokens


def _token_loss(backend: Backend, batch: Batch, tokens: Tensor, gradient: bool) -> Evaluation:
    return backend.token_loss(batch, _checked(batch, tokens), gradient)


def _shapes(batch: Batch, tokens: Tensor, gradient: bool) -> Sequence[Tensor]:
    return evaluation_shapes(batch, None, gradient)


def _pull_back(call: Call, upstream: Tensor) -> Gradients:
    batch, (tokens, has_gradient) = call.batch, call.arguments
    results = call.results if has_gradient else TOKEN_LOSS(batch, tokens, True)  # As when an exported program trains.
    return scaled_gradient(call, Evaluation(*results), upstream, lambda: TOKEN_SLOPES(batch, tokens))


TOKEN_LOSS = Query(
    "token_loss(str backend, Tensor tokens, bool gradient) -> (Tensor, Tensor, Tensor)",
    _token_loss,
    _shapes,
    _pull_back,
    outputs=1,
)
"""The negative log-probability of each row's tokens, as an :class:`Evaluation`."""

TOKEN_SLOPES = Query(
    "token_slopes(str backend, Tensor tokens) -> (Tensor, Tensor)",
    lambda backend, batch, tokens: backend.token_loss(batch, tokens.long(), True)[1:3],
    lambda batch, tokens: gradient_shapes(batch, batch.potentials.shape[2]),
    lambda call, *upstream: as_gradients(call, *TOKEN_CURVATURE(call.batch, call.arguments[0], *upstream)),
    outputs=2,
)
"""The :class:`Gradient` of those losses."""


def _pull_back_curvature(call: Call, *upstream: Tensor) -> Gradients:
    tokens, *direction = call.arguments
    pull_back = by_autograd(lambda batch, *direction: token_hessian_product(batch, tokens, Gradient(*direction)))
    by_position, by_weight, *by_direction = pull_back(call._replace(arguments=direction), *upstream)
    return by_position, by_weight, None, *by_direction


TOKEN_CURVATURE: Query = Query(
    "token_curvature(Tensor tokens, Tensor by_position, Tensor by_row) -> (Tensor, Tensor)",
    lambda backend, batch, tokens, *direction: token_hessian_product(batch, tokens, Gradient(*direction)),
    lambda batch, *arguments: gradient_shapes(batch, batch.potentials.shape[2]),
    _pull_back_curvature,
    outputs=2,
)
"""The derivative of ``TOKEN_SLOPES``. It runs in tensor operations on every backend."""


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
    fits = total.to(batch.potentials.dtype).isfinite()
    frames = frames.where(given.kept & fits[:, None], time)
    labels = tokens.new_full((rows, time + 1), batch.model.num_labels - 1).scatter_(1, frames, given.pack(tokens, 0))
    return labels[:, :time].where(batch.full_mask(), IGNORE_INDEX), fits


def best_alignments(batch: Batch, tokens: Tensor) -> tuple[Tensor, Tensor]:
    """Return the ``[batch, time]`` labels of the best alignment of each row's tokens, and whether the row has one.

    The call cannot be traced.
    """
    labels, fits = with_backend(_best_alignments, batch.centred()[0], _checked(batch, tokens))
    return labels, fits
