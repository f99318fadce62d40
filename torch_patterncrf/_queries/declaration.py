"""The one place where ``torch.library`` and ``torch.func`` attach to what a backend computes.

A query is declared once. In a compiled or exported graph it is one operator, and the model travels as its text, which
makes a saved program self-contained. Operators cost tens of microseconds, so eager calls go around them.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from .._backends import placed, spelled_out
from .._inputs import Arguments, Batch, make_batch
from .._models import Model, model_from_spec
from .._runtime import has_values, may_be_transformed, refuse_plain_onnx_export
from .eager import EagerQuery, Gradients, gradients, keep, needs_gradient, with_backend

_library = torch.library.Library("torch_patterncrf", "DEF")
# Every operator may read back from the device, to check a value or to run on the host. No CUDA graph can hold that.
_TAGS = tuple(
    getattr(torch.Tag, name) for name in ("pt2_compliant_tag", "cudagraph_unsafe") if hasattr(torch.Tag, name)
)


def is_traced(batch: Batch) -> bool:
    """Whether a tracer or a transform is watching, so that the call must go through an operator.

    Tensors without values count too, except that the ``torch`` backend can run on meta tensors by itself.
    """
    if torch.compiler.is_compiling() or torch.jit.is_tracing() or may_be_transformed():
        return True
    return not has_values(batch.potentials) and not (batch.backend == "torch" and batch.potentials.is_meta)


def _tupled(results: Any) -> Sequence[Tensor]:
    return (results,) if isinstance(results, Tensor) else results


class Query(EagerQuery):
    """A query that tracers can follow too. Calling it with a batch and its own arguments gives its results.

    Args:
        schema: The operator's name, the arguments that it has after those of the batch, and its results. Saved programs
            refer to it, so it must never change. ``compute`` may give more results, which only eager calls see.
        shapes: Maps ``(batch, *arguments)`` to empty tensors like the operator's results.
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
        super().__init__(compute, pull_back, outputs)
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

    def __call__(self, batch: Batch, *arguments: Any) -> Sequence[Any]:
        """Run the query, as an operator if the call is traced."""
        # A derivative's last argument is the gradient from above. That may be a batch of them, which has no values.
        upstream = arguments[-1] if self.outputs and arguments and isinstance(arguments[-1], Tensor) else None
        if not (is_traced(batch) or (upstream is not None and upstream.is_cpu and not has_values(upstream))):
            recorded = needs_gradient(batch) or (upstream is not None and torch.is_grad_enabled())
            return self.run(batch, arguments, recorded)
        scores = batch.potentials, batch.weight
        if self.pull_back is None:
            scores = batch.potentials.detach(), None if batch.weight is None else batch.weight.detach()
        named = (batch.backend,) if self._names_backend else ()
        transformed = not (torch.compiler.is_compiling() or torch.jit.is_tracing()) and may_be_transformed()
        call = self._transformed.apply if transformed else self.operator
        return _tupled(call(batch.model.spec, *scores, batch.mask, *named, *arguments))

    def _split(self, inputs: Sequence[Any]) -> tuple[Model, Arguments, str]:
        """An operator's inputs as a model, the call's tensors with the query's own arguments, and a backend's name."""
        refuse_plain_onnx_export()
        spec, potentials, weight, mask, *rest = inputs
        backend = rest.pop(0) if self._names_backend else "auto"
        return model_from_spec(spec), Arguments(potentials, weight, mask, tuple(rest)), backend

    def _run(self, *inputs: Any) -> Tensor | tuple[Tensor, ...]:
        """The operator's implementation."""
        with torch.no_grad():
            model, given, backend = self._split(inputs)
            given = placed(model, given, backend)
            # Checked again: a traced graph keeps none of the layer's checks, and the kernels trust their shapes.
            batch = make_batch(model, given, backend)
            planned = self._shapes(batch, *given.others)
            # The graph was planned for fresh, dense tensors.
            for fresh, result in zip(planned, with_backend(self.compute, batch, *given.others), strict=False):
                if fresh.numel():
                    fresh.copy_(spelled_out(result))
        return batch.sent_home(planned[0]) if len(planned) == 1 else tuple(map(batch.sent_home, planned))

    def _run_fake(self, *inputs: Any) -> Tensor | tuple[Tensor, ...]:
        """The operator on tensors without values, as tracers call it."""
        model, given, backend = self._split(inputs)
        planned = self._shapes(make_batch(model, given, backend), *given.others)
        return planned[0] if len(planned) == 1 else tuple(planned)

    def _forward(self, *inputs: Any) -> Any:
        return self.operator(*inputs)

    def _save(self, ctx: Any, inputs: Sequence[Any], output: Any) -> None:
        (model, given, backend), results = self._split(inputs), _tupled(output)
        ctx.mark_non_differentiable(*results[self.outputs :])
        keep(ctx, Batch(model, given.potentials, given.weight, given.mask, backend), given.others, results)

    def _backward(self, ctx: Any, *upstream: Tensor) -> tuple[Tensor | None, ...]:
        potentials, weight, *rest = gradients(self, ctx, upstream)
        return None, potentials, weight, None, *[None] * self._names_backend, *rest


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
