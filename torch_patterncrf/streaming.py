"""Decoding one long row as it arrives."""

from __future__ import annotations

import math
import zlib
from typing import Any

import numpy as np
import torch
from torch import Tensor

from . import _backends
from ._backends import NO_FAULT, NOT_A_NUMBER
from ._circuit import ANY_STEP, Circuit
from ._language import check_count
from ._models import LabelRules, Model
from ._runtime import never_compiled, warn_user

_FORMAT = 1
"""The version of what a pickle holds."""
_FIRST_SEARCH = 64
"""Hopeless paths are looked for when so many positions are undecided, and again whenever that number has doubled."""


def _numbering(circuit: Circuit) -> int:
    """A checksum of the circuit's states and arcs. A pickle refers to the states by their numbers."""
    parts = circuit.state_label, circuit.gates.ravel(), circuit.arc_start, circuit.arc_source
    return zlib.crc32(np.concatenate(parts).astype("<i8").tobytes())


class Stream:
    """What :meth:`PatternCRF.stream` returns: a decoder for one row that arrives in chunks.

    The results of all its pushes and of :meth:`finish`, joined, are the row's labels. It computes on the CPU in float64
    and without gradients, and gives its results on the device of the last chunk. It pickles.
    """

    def __init__(
        self, model: Model, weight: Tensor | None, backend: str, max_delay: int | None, probabilities: bool
    ) -> None:
        weights = np.zeros(model.num_columns) if weight is None else weight.detach().cpu().double().numpy().copy()
        if not (is_sound := (weights < math.inf) | (model.fit.first == ANY_STEP)).all():
            raise ValueError(
                f"the layer's weight {is_sound.argmin()} is {weights[is_sound.argmin()]}, so nothing streams"
            )
        weights[model.fit.first == ANY_STEP] = 0
        self._model, self._backend = model, backend
        self._max_delay = None if max_delay is None else check_count("max_delay", max_delay, 0)
        self._next_search: float = _FIRST_SEARCH if max_delay is None else math.inf
        self._stays_narrow = False
        self._trellis = _backends.new_trellis(model.circuit, weights, bool(probabilities), backend)
        self._device, self._dtype, self._is_finished = torch.device("cpu"), torch.get_default_dtype(), False

    @never_compiled
    def push(self, chunk: Tensor) -> Tensor:
        """Take the next potentials, and return the next int64 labels that no later input can change.

        If it raises, the stream is as it was.

        Args:
            chunk: ``[time, labels]`` or ``[time, patterns]``, of any length.
        """
        self._check(chunk)
        if not len(chunk):
            return torch.zeros(0, dtype=torch.int64, device=chunk.device)
        dtype = torch.float64 if chunk.dtype == torch.float64 else torch.float32
        potentials = (chunk if chunk.dtype == dtype else chunk.to(dtype)).numpy(force=True)
        delay = -1 if self._max_delay is None else min(self._max_delay, 2**62)
        labels, fault = self._trellis.push(potentials, delay)
        if fault != NO_FAULT:
            place = f"position {labels[0]} of the chunk, which is {self._trellis.num_steps + labels[0]} of the stream"
            if fault == NOT_A_NUMBER:
                raise ValueError(f"the potentials hold NaN or +inf at {place}; the chunk was not taken")
            forced = ", after any decisions that max_delay forced" * (0 <= delay < self._trellis.num_steps)
            raise ValueError(f"no labelling is feasible at {place}{forced}; the chunk was not taken")
        self._device, self._dtype = chunk.device, dtype
        if chunk.shape[1] > self._model.num_labels:
            self._next_search = math.inf  # Later potentials could make any path the best.
        elif self._trellis.num_undecided >= self._next_search:
            if (more := self._trellis.drop_hopeless()) is not None:
                labels, self._stays_narrow = np.append(labels, more), True
            self._next_search = max(_FIRST_SEARCH, 2 * self._trellis.num_undecided)
        return self._result(labels)

    def _check_unfinished(self) -> None:
        if self._is_finished:
            raise ValueError("this stream has finished; get a new one from the layer")

    def _check(self, chunk: Tensor) -> None:
        model = self._model
        self._check_unfinished()
        if not isinstance(chunk, Tensor) or not chunk.dtype.is_floating_point:
            got = chunk.dtype if isinstance(chunk, Tensor) else type(chunk).__name__
            raise TypeError(f"a chunk must be a tensor with a floating-point dtype, got {got}")
        if chunk.dim() != 2 or chunk.shape[1] not in (model.num_labels, model.num_columns):
            raise ValueError(
                f"a chunk must be [time, columns], without a batch dimension, and have {model.num_labels} columns "
                f"({model.widths[0]}) or {model.num_columns} ({model.widths[1]}); got {tuple(chunk.shape)}"
            )
        if self._stays_narrow and chunk.shape[1] > model.num_labels:
            raise ValueError("this stream began with one column per label, and its decisions rely on that; keep to it")

    def _result(self, values: Any) -> Tensor:
        result = torch.from_numpy(values)
        return result if self._device.type == "cpu" else result.to(self._device)

    @never_compiled
    def finish(self) -> Tensor:
        """End the row, and return its remaining labels.

        If the rules allow no end here, it raises, and the stream is as it was. Under ``max_delay`` it warns instead,
        and gives the best labels.
        """
        self._check_unfinished()
        trellis = self._trellis
        scores = trellis.messages + trellis.closings() if trellis.num_steps else trellis.messages
        if np.isnan(scores).any():
            raise ValueError("the potentials of the last position hold NaN or +inf for a pattern that ends the row")
        if scores.max() == -math.inf:
            if self._max_delay is None:
                can_open = isinstance(self._model.rules, LabelRules) and not self._model.rules.open_ends
                raise ValueError(
                    f"no feasible labelling ends after {trellis.num_steps} positions; push more, or take "
                    "stream.pending as it is"
                    + ", or give the layer open_ends=True if the input may stop anywhere"
                    * can_open
                )
            warn_user(
                "the input ended where the rules allow no end, so the last labels only begin an allowed labelling"
            )
            scores = trellis.messages
        labels, self._is_finished = trellis.path(int(scores.argmax())), True
        return self._result(labels)

    @property
    def pending(self) -> Tensor:
        """The best guess for the labels that have not been handed over yet. Later input may change it."""
        labels = self._trellis.path(int(self._trellis.messages.argmax()))
        return self._result(labels[:0] if self._is_finished else labels)

    @property
    def newest(self) -> Tensor:
        """``[labels]``: the probability of each label at the newest position, given the input so far.

        It is over the beginnings of allowed labellings, whatever ``max_delay`` has forced.
        """
        trellis = self._trellis
        if not len(trellis.sums):
            raise ValueError("newest needs a stream that was made with probabilities=True")
        if not trellis.num_steps:
            raise ValueError("newest needs a position; push one first")
        totals = np.bincount(trellis.circuit.state_label, np.exp(trellis.sums), self._model.num_labels)
        return self._result((totals / totals.sum()).astype(np.float64 if self._dtype == torch.float64 else np.float32))

    def __getstate__(self) -> dict[str, Any]:
        settings = {"model": self._model, "backend": self._backend, "max_delay": self._max_delay}
        progress: dict[str, Any] = {"numbering": _numbering(self._model.circuit), "is_finished": self._is_finished}
        progress |= {"next_search": self._next_search, "stays_narrow": self._stays_narrow}
        # As tensors, because an array that NumPy 2 pickled does not open under NumPy 1.
        arrays = {name: torch.tensor(array) for name, array in self._trellis.saved().items()}
        return {"version": _FORMAT, **settings, **progress, "dtype": self._dtype, "trellis": arrays}

    def __setstate__(self, state: dict[str, Any]) -> None:
        if state["version"] != _FORMAT or state["numbering"] != _numbering(state["model"].circuit):
            raise ValueError("this stream was pickled by a version of torch-patterncrf that this one cannot read")
        arrays = state["trellis"]
        weight, with_sums = arrays["weight"], len(arrays["sums"]) > 0
        Stream.__init__(self, state["model"], weight, state["backend"], state["max_delay"], with_sums)
        self._trellis.restore({name: array.numpy(force=True) for name, array in arrays.items()})
        self._is_finished, self._dtype = state["is_finished"], state["dtype"]
        self._next_search, self._stays_narrow = state["next_search"], state["stays_narrow"]

    def __repr__(self) -> str:
        return f"Stream(positions={self._trellis.num_steps}, max_delay={self._max_delay})"
