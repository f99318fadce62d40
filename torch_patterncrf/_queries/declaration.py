"""The one place where autograd and ``torch.library`` attach to what a backend computes.

A query is declared once. In a compiled or exported graph it is one operator, and the structure travels as its text,
which makes a saved program self-contained. Operators cost tens of microseconds, so eager calls go around them.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .._backends import Backend, choose, spelled_out
from .._circuit import structure_from_spec
from .._inputs import Batch, make_batch
from .._runtime.modes import has_values, may_be_transformed

_library = torch.library.Library("torch_patterncrf", "DEF")

Gradients = Sequence[Tensor | None]


class Call(NamedTuple):
    """What a query's derivative may use."""

    batch: Batch
    arguments: Sequence[Any]
    results: Sequence[Any]
    wanted: Sequence[bool]
    """Whether the potentials and the weights need a gradient."""


def needs_gradient(batch: Batch) -> bool:
    """Whether autograd would record a function of the batch."""
    weight = batch.weight
    return torch.is_grad_enabled() and (batch.potentials.requires_grad or (weight is not None and weight.requires_grad))


def _is_wrapped(*tensors: Tensor | None) -> bool:
    """Whether ``torch.func`` holds one of them."""
    try:
        return not all(tensor is None or tensor.untyped_storage() is not None for tensor in tensors)
    except RuntimeError:
        return True


def is_traced(batch: Batch) -> bool:
    """Whether a tracer is watching. The ``torch`` backend itself runs on meta tensors."""
    if torch.compiler.is_compiling() or torch.jit.is_tracing():
        return True
    return not has_values(batch.potentials) and not (batch.backend == "torch" and batch.potentials.is_meta)


class Query:
    """Calling it with a batch and its own arguments gives a tuple of results.

    Args:
        schema: The operator's, after the batch. Saved programs name it, so it must never change.
        compute: ``(backend, batch, *arguments)`` to the results, which may go on past those of the schema.
        shapes: ``(batch, *arguments)`` to empty tensors like the operator's results.
        pull_back: ``(call, *upstream)`` to the gradients of the potentials, the weights and any leading arguments.
        outputs: How many leading results are differentiable. The others are there for ``pull_back``.
    """

    def __init__(
        self,
        schema: str,
        compute: Callable[..., Sequence[Any]],
        shapes: Callable[..., Sequence[Tensor]],
        pull_back: Callable[..., Gradients] | None = None,
        outputs: int = 0,
    ) -> None:
        self.compute, self.pull_back, self.outputs = compute, pull_back, outputs
        name, rest = schema.split("(", 1)
        self._names_backend, self._shapes = rest.startswith("str backend"), shapes
        _library.define(
            f"{name}(str spec, Tensor potentials, Tensor? weight, Tensor? mask, {rest}",
            tags=(torch.Tag.pt2_compliant_tag,),
        )
        _library.impl(name, self._run, "CompositeExplicitAutograd")
        self.operator = getattr(torch.ops.torch_patterncrf, name).default
        torch.library.register_fake(self.operator, self._run_fake, lib=_library)
        if pull_back is not None:
            torch.library.register_autograd(self.operator, self._backward, setup_context=self._save, lib=_library)

    def __call__(self, batch: Batch, *arguments: Any, backend: Backend | None = None) -> Sequence[Any]:
        """``backend`` replaces the batch's own in eager mode."""
        if not torch.compiler.is_compiling() and may_be_transformed() and _is_wrapped(batch.potentials, batch.weight):
            raise NotImplementedError("the layer does not run under torch.func transforms; use torch.autograd.grad")
        if is_traced(batch):
            scores = batch.potentials, batch.weight
            if self.pull_back is None:
                scores = batch.potentials.detach(), None if batch.weight is None else batch.weight.detach()
            named = (batch.backend,) if self._names_backend else ()
            results = self.operator(batch.structure.spec, *scores, batch.mask, *named, *arguments)
            return (results,) if isinstance(results, Tensor) else results
        backend = backend or choose(batch)
        if not torch.is_grad_enabled():
            return self.compute(backend, batch, *arguments)
        if self.pull_back is None:
            with torch.no_grad():
                return self.compute(backend, batch, *arguments)
        known: list[Any] = [self, backend, batch]
        return *_Eager.apply(known, batch.potentials, batch.weight, *arguments), *known[3:]

    def _split(self, inputs: Sequence[Any], check: bool) -> tuple[Batch, Sequence[Any]]:
        """An operator's inputs as a batch and the query's own arguments."""
        spec, potentials, weight, mask, *rest = inputs
        backend = rest.pop(0) if self._names_backend else "auto"
        return (make_batch if check else Batch)(structure_from_spec(spec), potentials, weight, mask, backend), rest

    def _run(self, *inputs: Any) -> Tensor | tuple[Tensor, ...]:
        with torch.no_grad():
            # Checked again: a traced graph keeps none of the layer's checks, and the kernels trust their shapes.
            batch, arguments = self._split(inputs, check=True)
            planned = self._shapes(batch, *arguments)
            # The graph was planned for fresh, dense tensors.
            for fresh, result in zip(planned, self.compute(choose(batch), batch, *arguments), strict=False):
                if fresh.numel():
                    fresh.copy_(spelled_out(result))
        return planned[0] if len(planned) == 1 else tuple(planned)

    def _run_fake(self, *inputs: Any) -> Tensor | tuple[Tensor, ...]:
        batch, arguments = self._split(inputs, check=True)
        planned = self._shapes(batch, *arguments)
        return planned[0] if len(planned) == 1 else tuple(planned)

    def _save(self, ctx: Any, inputs: Sequence[Any], output: Any) -> None:
        results = (output,) if isinstance(output, Tensor) else output
        ctx.mark_non_differentiable(*results[self.outputs :])
        _keep(ctx, *self._split(inputs, check=False), results)

    def _backward(self, ctx: Any, *upstream: Tensor) -> tuple[Tensor | None, ...]:
        potentials, weight, *rest = _gradients(self, ctx, upstream)
        return None, potentials, weight, None, *[None] * self._names_backend, *rest


def _keep(ctx: Any, batch: Batch, arguments: Sequence[Any], results: Sequence[Any]) -> None:
    """Tensors go through ``save_for_backward``, so that they are freed, offloaded and checkpointed as any other."""
    kept = (*batch, *arguments, *results)
    ctx.save_for_backward(*[(x.clone() if x.is_inference() else x) for x in kept if isinstance(x, Tensor)])
    ctx.others, ctx.num_arguments = [Tensor if isinstance(x, Tensor) else x for x in kept], len(arguments)


def _gradients(query: Query, ctx: Any, upstream: Sequence[Tensor]) -> Gradients:
    """For the potentials, the weights and each argument."""
    assert query.pull_back is not None
    tensors = iter(ctx.saved_tensors)
    kept = [next(tensors) if x is Tensor else x for x in ctx.others]
    first = len(Batch._fields)
    batch, last = Batch._make(kept[:first]), first + ctx.num_arguments
    call = Call(batch, kept[first:last], kept[last:], ctx.needs_input_grad[1:3])
    gradients = query.pull_back(call, *upstream[: query.outputs])
    return *gradients, *[None] * (2 + ctx.num_arguments - len(gradients))


class _Eager(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, known: list[Any], potentials: Tensor, weight: Tensor | None, *arguments: Any) -> Any:
        ctx.query, backend, batch = known
        results = ctx.query.compute(backend, batch, *arguments)
        _keep(ctx, batch, arguments, results)
        known += results[ctx.query.outputs :]
        return tuple(results[: ctx.query.outputs])

    @staticmethod
    def backward(ctx: Any, *upstream: Tensor) -> Any:
        return None, *_gradients(ctx.query, ctx, upstream)
