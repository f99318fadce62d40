"""The one place where autograd, ``torch.library`` and ``torch.func`` attach to what a backend computes.

A query is declared once. In a compiled or exported graph it is one operator, and the structure travels as its text,
which makes a saved program self-contained. Operators cost tens of microseconds, so eager calls go around them.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, TypeVar

import torch
from torch import Tensor

from .._backends import Backend, CannotCompileError, choose, fall_back, open_call, spelled_out
from .._circuit import Structure, structure_from_spec
from .._inputs import Batch, make_batch
from .._runtime.modes import has_values
from .._runtime.private import may_be_transformed
from .._runtime.tracers import refuse_plain_onnx_export

_library = torch.library.Library("torch_patterncrf", "DEF")
# Every operator may read back from the device, to check a value or to run on the host. No CUDA graph can hold that.
_TAGS = tuple(
    getattr(torch.Tag, name) for name in ("pt2_compliant_tag", "cudagraph_unsafe") if hasattr(torch.Tag, name)
)

Result = TypeVar("Result")
Gradients = Sequence[Tensor | None]


class Call(NamedTuple):
    """What a query's ``pull_back`` is given: the inputs and results of the call that it differentiates."""

    batch: Batch
    arguments: Sequence[Any]
    results: Sequence[Any]
    wanted: Sequence[bool]
    """Whether the potentials and the weights need a gradient."""


def needs_gradient(batch: Batch) -> bool:
    """Whether autograd would record a function of the batch."""
    weight = batch.weight
    return torch.is_grad_enabled() and (batch.potentials.requires_grad or (weight is not None and weight.requires_grad))


def is_traced(batch: Batch) -> bool:
    """Whether a tracer or a transform is watching, so that the call must go through an operator.

    Tensors without values count too, except that the ``torch`` backend can run on meta tensors by itself.
    """
    if torch.compiler.is_compiling() or torch.jit.is_tracing() or may_be_transformed():
        return True
    return not has_values(batch.potentials) and not (batch.backend == "torch" and batch.potentials.is_meta)


def with_backend(batch: Batch, compute: Callable[[Backend], Result], backend: Backend | None = None) -> Result:
    """Compute with a backend, by default the batch's. Kernels compile on first use, so any call may fall back."""
    try:
        return compute(backend or choose(batch))
    except CannotCompileError as error:
        backend = fall_back(batch, error)
    return compute(backend)


def _tupled(results: Any) -> Sequence[Tensor]:
    return (results,) if isinstance(results, Tensor) else results


class Query:
    """One computation of a backend. Calling it with a batch and its own arguments gives a tuple of results.

    Args:
        schema: The operator's name, the arguments that it has after those of the batch, and its results. Saved programs
            refer to it, so it must never change.
        compute: Maps ``(backend, batch, *arguments)`` to the results. It may give more results than the schema has,
            which only eager calls see.
        shapes: Maps ``(batch, *arguments)`` to empty tensors like the operator's results.
        pull_back: Maps ``(call, *upstream)`` to the gradients of the potentials, the weights and any leading arguments.
            ``upstream`` holds the gradient of each differentiable result.
        outputs: How many leading results are differentiable. The others are there for ``pull_back``.
        by_row: Whether the first dimension of every tensor but the weights is the rows, so that ``vmap`` can add to it.
    """

    def __init__(
        self,
        schema: str,
        compute: Callable[..., Sequence[Any]],
        shapes: Callable[..., Sequence[Tensor]],
        pull_back: Callable[..., Gradients] | None = None,
        outputs: int = 0,
        by_row: bool = True,
    ) -> None:
        self._compute, self.pull_back, self.outputs = compute, pull_back, outputs
        name, rest = schema.split("(", 1)
        self._names_backend, self._shapes = rest.startswith("str backend"), shapes
        _library.define(f"{name}(str spec, Tensor potentials, Tensor? weight, Tensor? mask, {rest}", tags=_TAGS)
        _library.impl(name, self._run, "CompositeExplicitAutograd")
        self.operator = getattr(torch.ops.torch_patterncrf, name).default
        torch.library.register_fake(self.operator, self._run_fake, lib=_library)
        if pull_back is not None:
            torch.library.register_autograd(self.operator, self._backward, setup_context=self._save, lib=_library)

        def vmap(info: Any, dims: Sequence[int | None], *inputs: Any) -> Any:
            return _mapped(self._transformed.apply, info.batch_size, dims, inputs, by_row and dims[2] is None)

        methods = {"forward": self._forward, "setup_context": self._save, "backward": self._backward, "vmap": vmap}
        self._transformed: Any = type(
            name, (torch.autograd.Function,), {k: staticmethod(v) for k, v in methods.items()}
        )

    def compute(self, backend: Backend, batch: Batch, *arguments: Any) -> Sequence[Any]:
        """The backend's results."""
        return with_backend(batch, lambda chosen: self._compute(chosen, batch, *arguments), backend)

    def __call__(self, batch: Batch, *arguments: Any, backend: Backend | None = None) -> Sequence[Any]:
        """Run the query, as an operator if the call is traced. In eager mode ``backend`` replaces the batch's own."""
        # A derivative's last argument is the gradient from above. That may be a batch of them, which has no values.
        upstream = arguments[-1] if self.outputs and arguments and isinstance(arguments[-1], Tensor) else None
        if is_traced(batch) or (upstream is not None and upstream.is_cpu and not has_values(upstream)):
            scores = batch.potentials, batch.weight
            if self.pull_back is None:
                scores = batch.potentials.detach(), None if batch.weight is None else batch.weight.detach()
            named = (batch.backend,) if self._names_backend else ()
            transformed = not (torch.compiler.is_compiling() or torch.jit.is_tracing()) and may_be_transformed()
            call = self._transformed.apply if transformed else self.operator
            return _tupled(call(batch.structure.spec, *scores, batch.mask, *named, *arguments))
        backend = backend or choose(batch)
        if not (needs_gradient(batch) or (upstream is not None and torch.is_grad_enabled())):
            return self.compute(backend, batch, *arguments)
        if self.pull_back is None:
            with torch.no_grad():
                return self.compute(backend, batch, *arguments)
        # This list carries the query into the autograd function, and its results that have no gradient back out.
        known: list[Any] = [self, backend, batch]
        return *_Eager.apply(known, batch.potentials, batch.weight, *arguments), *known[3:]

    def _split(self, inputs: Sequence[Any]) -> tuple[tuple[Any, ...], Sequence[Any]]:
        """An operator's inputs as the fields of a batch and the query's own arguments."""
        refuse_plain_onnx_export()
        spec, potentials, weight, mask, *rest = inputs
        backend = rest.pop(0) if self._names_backend else "auto"
        return (structure_from_spec(spec), potentials, weight, mask, backend), rest

    def _run(self, *inputs: Any) -> Tensor | tuple[Tensor, ...]:
        """The operator's implementation."""
        with torch.no_grad():
            # Checked again: a traced graph keeps none of the layer's checks, and the kernels trust their shapes.
            fields, arguments = self._split(inputs)
            batch, *arguments = open_call(*fields, *arguments)
            planned = self._shapes(batch, *arguments)
            # The graph was planned for fresh, dense tensors.
            for fresh, result in zip(planned, self.compute(choose(batch), batch, *arguments), strict=False):
                if fresh.numel():
                    fresh.copy_(spelled_out(result))
        return batch.sent_home(planned[0]) if len(planned) == 1 else tuple(map(batch.sent_home, planned))

    def _run_fake(self, *inputs: Any) -> Tensor | tuple[Tensor, ...]:
        """The operator on tensors without values, as tracers call it."""
        fields, arguments = self._split(inputs)
        planned = self._shapes(make_batch(*fields), *arguments)
        return planned[0] if len(planned) == 1 else tuple(planned)

    def _forward(self, *inputs: Any) -> Any:
        return self.operator(*inputs)

    def _save(self, ctx: Any, inputs: Sequence[Any], output: Any) -> None:
        (fields, arguments), results = self._split(inputs), _tupled(output)
        ctx.mark_non_differentiable(*results[self.outputs :])
        _keep(ctx, Batch(*fields), arguments, results)

    def _backward(self, ctx: Any, *upstream: Tensor) -> tuple[Tensor | None, ...]:
        potentials, weight, *rest = _gradients(self, ctx, upstream)
        return None, potentials, weight, None, *[None] * self._names_backend, *rest


def _keep(ctx: Any, batch: Batch, arguments: Sequence[Any], results: Sequence[Any]) -> None:
    """Put on an autograd node what its derivative needs.

    Every tensor goes through ``save_for_backward``, also those inside a backend's ``Counts``. So autograd frees it
    after the backward pass, however long the loss is kept, and can offload or recompute it as any other.
    """
    others: list[Any] = [*batch, *arguments, *results]
    tensors: list[Tensor | None] = []
    holes = []  # For each item that has lost tensors: its index, and where they start and how many they are.
    for index, kept in enumerate(others):
        if type(kept) in _PLAIN:
            continue
        if isinstance(kept, Tensor):
            others[index], parts = None, (kept,)
        elif hasattr(kept, "take_apart"):
            others[index], parts = kept.take_apart()
        else:
            continue
        holes.append((index, len(tensors), len(parts)))
        for part in parts:
            tensors.append(part.clone() if part is not None and part.is_inference() else part)
    ctx.save_for_backward(*tensors)
    ctx.kept = others, holes, len(batch), len(batch) + len(arguments)


_PLAIN = frozenset((type(None), bool, float, str, Structure))
"""Types that hold no tensor. Asking whether something is a tensor takes long where it is not."""


def _gradients(query: Query, ctx: Any, upstream: Sequence[Tensor]) -> Gradients:
    """The gradients of the potentials, the weights and each argument, from what :func:`_keep` put on the node."""
    assert query.pull_back is not None
    others, holes, first, last = ctx.kept
    kept, tensors = others.copy(), ctx.saved_tensors
    for index, start, count in holes:
        put_together = kept[index]
        kept[index] = tensors[start] if put_together is None else put_together(*tensors[start : start + count])
    call = Call(Batch._make(kept[:first]), kept[first:last], kept[last:], ctx.needs_input_grad[1:3])
    gradients = query.pull_back(call, *upstream[: query.outputs])
    return *gradients, *[None] * (2 + last - first - len(gradients))


class _Eager(torch.autograd.Function):
    """The autograd node of any query in eager mode."""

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


_WEIGHT = 2
"""The index of the weights among an operator's inputs."""


def _mapped(
    call: Callable[..., Any], size: int, dims: Sequence[int | None], inputs: Sequence[Any], as_rows: bool
) -> Any:
    """The rule for ``torch.vmap``: the results with the mapped dimension first, and that dimension.

    With ``as_rows`` it is one call on more rows. Otherwise, as for the weights of an ensemble, it is one call each.
    """
    inputs = [given if dim is None else given.movedim(dim, 0) for given, dim in zip(inputs, dims, strict=True)]
    if not as_rows:
        each = [call(*(x if dim is None else x[i] for x, dim in zip(inputs, dims, strict=True))) for i in range(size)]
        return torch.stack(each) if isinstance(each[0], Tensor) else tuple(map(torch.stack, zip(*each, strict=True))), 0

    for index, (given, dim) in enumerate(zip(inputs, dims, strict=True)):
        if isinstance(given, Tensor) and index != _WEIGHT:
            inputs[index] = (given.expand(size, *given.shape) if dim is None else given).flatten(0, 1)

    def unfolded(result: Tensor) -> Tensor:
        return result.unflatten(0, (size, len(result) // size))

    results = call(*inputs)
    return unfolded(results) if isinstance(results, Tensor) else tuple(map(unfolded, results)), 0
