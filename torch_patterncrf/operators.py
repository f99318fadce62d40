"""The queries as ``torch.library`` operators, so that a compiled or exported graph holds each as one node.

The structure travels as its text, which makes a saved program self-contained. Saved programs name these operators,
so their names and schemas must not change.
"""

from __future__ import annotations

from typing import Any

import torch
from torch import Tensor

from . import backends, matching
from .autodiff import pull_back_marginals, pull_back_value, save_batch, saved_batch
from .backends.protocol import Evaluation, Gradient
from .backends.tensor.curvature import hessian_product
from .batch import Batch, as_tags, check_rows, make_batch
from .structure import structure_from_spec

_library = torch.library.Library("torch_patterncrf", "DEF")
_BATCH = "str spec, Tensor potentials, Tensor? weight, Tensor? mask"


def _define(name: str, schema: str, compute: Any, shapes: Any) -> Any:
    """Register an operator whose first arguments are a batch, from two functions that take it as one."""

    def unpacked(function: Any) -> Any:
        def call(spec: str, potentials: Tensor, weight: Tensor | None, mask: Tensor | None, *rest: Any) -> Any:
            # Checked again: a traced graph keeps none of the layer's checks, and the kernels trust their shapes.
            with torch.no_grad():
                result = function(make_batch(structure_from_spec(spec), potentials, weight, mask), *rest)
            # The graph was planned for fresh, dense tensors.
            return _dense(result) if isinstance(result, Tensor) else tuple(map(_dense, result))

        return call

    _library.define(f"{name}({_BATCH}{schema}", tags=(torch.Tag.pt2_compliant_tag,))
    _library.impl(name, unpacked(compute), "CompositeExplicitAutograd")
    torch.library.register_fake(f"torch_patterncrf::{name}", unpacked(shapes), lib=_library)
    return getattr(torch.ops.torch_patterncrf, name).default


def _dense(tensor: Tensor) -> Tensor:
    return tensor.clone(memory_format=torch.contiguous_format)


def _per_row(batch: Batch, *shape: int) -> Tensor:
    return batch.potentials.new_empty(batch.potentials.shape[0], *shape)


def _labels(batch: Batch, *shape: int) -> Tensor:
    return batch.potentials.new_empty(*shape, *batch.potentials.shape[:2], dtype=torch.int64)


def _gradient_shapes(batch: Batch, columns: int) -> Gradient:
    return Gradient(_per_row(batch, batch.potentials.shape[1], columns), _per_row(batch, batch.structure.num_patterns))


def _save_inputs(ctx: Any, inputs: Any, *tensors: Tensor | None) -> None:
    spec, potentials, weight, mask, ctx.backend, *_ = inputs
    save_batch(ctx, Batch(structure_from_spec(spec), potentials, weight, mask), *tensors)


def arguments(batch: Batch) -> tuple[str, Tensor, Tensor | None, Tensor | None]:
    """A batch as the first arguments of an operator."""
    return batch.structure.spec, batch.potentials, batch.weight, batch.mask


def _evaluate(batch: Batch, backend: str, tags: Tensor | None, gradient: bool) -> tuple[Tensor, ...]:
    if tags is not None:
        tags = as_tags(batch, tags)
        if tags.dtype == torch.bool:
            raise TypeError("this graph was traced with integer tags, got sets of allowed labels")
    evaluation = backends.choose(backend, batch.potentials).evaluate(batch, tags, gradient)
    parts = evaluation.gradient or (_per_row(batch, 0), _per_row(batch, 0))
    return tuple(part.to(batch.potentials.dtype) for part in (evaluation.value, *parts))


def _evaluate_shapes(batch: Batch, backend: str, tags: Tensor | None, gradient: bool) -> tuple[Tensor, ...]:
    parts = _gradient_shapes(batch, batch.potentials.shape[2]) if gradient else (_per_row(batch, 0), _per_row(batch, 0))
    return _per_row(batch), *parts


def _evaluate_context(ctx: Any, inputs: Any, output: Any) -> None:
    ctx.mark_non_differentiable(*output[1:])
    _save_inputs(ctx, inputs, inputs[5], *output)


def _evaluate_backward(ctx: Any, upstream: Tensor, *_: Tensor) -> tuple[Tensor | None, ...]:
    batch, (tags, value, *gradient) = saved_batch(ctx)
    if gradient[0].dim() != 3:  # An exported program is being trained.
        _, *gradient = evaluate(*arguments(batch), ctx.backend, tags, True)
    evaluation = Evaluation(value, Gradient(*gradient))
    return None, *pull_back_value(batch, tags, evaluation, upstream, ctx.needs_input_grad[1:3]), None, None, None, None


evaluate = _define(
    "evaluate", ", str backend, Tensor? tags, bool gradient) -> (Tensor, Tensor, Tensor)", _evaluate, _evaluate_shapes
)
torch.library.register_autograd(evaluate, _evaluate_backward, setup_context=_evaluate_context, lib=_library)


def _marginals(batch: Batch, backend: str, per_pattern: bool) -> tuple[Tensor, ...]:
    sweep = backends.choose(backend, batch.potentials).sweep(batch)
    return *sweep.marginals(per_pattern), sweep.log_z.isnan()


def _marginals_shapes(batch: Batch, backend: str, per_pattern: bool) -> tuple[Tensor, ...]:
    columns = batch.structure.num_patterns if per_pattern else batch.structure.num_labels
    return *_gradient_shapes(batch, columns), _per_row(batch).bool()


def _marginals_backward(ctx: Any, by_position: Tensor, by_row: Tensor, _: Tensor) -> tuple[Tensor | None, ...]:
    def as_operator(batch: Batch, direction: Gradient) -> Gradient:
        return Gradient(*curvature(*arguments(batch), *direction))

    product = hessian_product if torch.is_grad_enabled() else as_operator
    return None, *pull_back_marginals(saved_batch(ctx)[0], Gradient(by_position, by_row), product), None, None, None


marginals = _define(
    "marginals", ", str backend, bool per_pattern) -> (Tensor, Tensor, Tensor)", _marginals, _marginals_shapes
)
torch.library.register_autograd(
    marginals, _marginals_backward, setup_context=lambda ctx, inputs, output: _save_inputs(ctx, inputs), lib=_library
)

curvature = _define(
    "curvature",
    ", Tensor by_position, Tensor by_row) -> (Tensor, Tensor)",
    lambda batch, *direction: hessian_product(batch, Gradient(*direction)),
    lambda batch, *direction: _gradient_shapes(batch, batch.potentials.shape[2]),
)

decode = _define(
    "decode",
    ", str backend) -> Tensor",
    lambda batch, backend: backends.choose(backend, batch.potentials).decode(batch),
    lambda batch, backend: _labels(batch),
)


def _sample(batch: Batch, backend: str, num_samples: int, seed: Tensor) -> Tensor:
    sweep = backends.choose(backend, batch.potentials).sweep(batch)
    check_rows(sweep.log_z, "sample")
    return sweep.sample(num_samples, torch.Generator(batch.potentials.device).manual_seed(int(seed)))


sample = _define(
    "sample",
    ", str backend, SymInt num_samples, Tensor seed) -> Tensor",
    _sample,
    lambda batch, backend, num_samples, seed: _labels(batch, num_samples),
)

rank = _define(
    "rank",
    ", str backend, SymInt k) -> (Tensor, Tensor)",
    lambda batch, backend, k: backends.choose(backend, batch.potentials).rank(batch, k),
    lambda batch, backend, k: (_labels(batch, k), batch.potentials.new_empty(k, batch.potentials.shape[0]).bool()),
)


def _match_shapes(batch: Batch, tags: Tensor, kept: Tensor) -> matching.Matches:
    shape, nesting = (tags.shape[0], tags.shape[1] + 1), matching.max_nesting(batch.structure)
    return matching.Matches(tags.new_empty(shape), tags.new_empty(*shape, nesting), tags.new_empty(shape))


match = _define(
    "match",
    ", Tensor tags, Tensor kept) -> (Tensor, Tensor, Tensor)",
    lambda batch, tags, kept: matching.match(batch.structure, tags, kept),
    _match_shapes,
)
