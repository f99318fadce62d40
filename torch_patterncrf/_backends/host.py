"""Runs the compiled kernels for tensors that are on another device, by copying them to the host.

On the device, a loop over time in tensor operations pays for thousands of launches. The scores are often only a few
hundred kB, so copying them can cost much less.
"""

from __future__ import annotations

import itertools
from typing import Any

import torch
from torch import Tensor

from .._inputs import Arguments, check_device
from .._models import Model
from .._runtime import has_values
from .choice import compiled_or_none

# The costs that host_is_cheaper assumes, in seconds: the 30 launches of one step on the device; one item (a state, a
# gate or an arc) of one row on the device and on the host; and one byte copied between the two.
_LAUNCHES_PER_STEP = 30 * 10e-6
_DEVICE_ITEM = 5e-11
_HOST_ITEM = 1.5e-10
_COPIED_BYTE = 1e-10
_FEWEST_ROWS = 8
"""Fewer rows than this leave the host's vectors or threads idle, and so are no faster."""
_EXACT_IN_FLOAT32 = 2**24
"""float32 holds every integer up to this one."""


def host_is_cheaper(model: Model, rows: int, columns: int) -> bool:
    """Estimate whether one step of ``rows`` rows takes less time on the host than on the device.

    The host's time includes copying ``columns`` float32 potentials for each row, and copying their gradient back.
    """
    items = model.circuit.num_slots + len(model.circuit.arc_set)
    host = max(rows, _FEWEST_ROWS) * items * _HOST_ITEM + 2 * rows * columns * 4 * _COPIED_BYTE
    return host <= _LAUNCHES_PER_STEP + rows * items * _DEVICE_ITEM


def _moves(model: Model, potentials: Any, backend: str) -> bool:
    """Whether to copy a call's tensors to the host. Potentials that are malformed stay, for the checks to refuse."""
    if not isinstance(potentials, Tensor) or potentials.is_cpu or potentials.dim() != 3 or not has_values(potentials):
        return False
    if backend != "auto":
        return backend == "numba"
    return compiled_or_none() is not None and host_is_cheaper(model, potentials.shape[0], potentials.shape[2])


def _to_host(tensors: list[Tensor]) -> list[Tensor]:
    """Copy tensors from one device to the host, differentiably. Half-precision ones arrive as float32.

    Each copy waits for the device, so they all travel in one floating-point tensor. That holds masks and labels
    exactly, and the positions in spans too unless the rows are very long. Then the integers travel by themselves.
    """
    dtype = torch.float64 if any(tensor.dtype == torch.float64 for tensor in tensors) else torch.float32
    ints_fit = max(tensors[0].shape[:2]) <= _EXACT_IN_FLOAT32
    fits = [ints_fit or tensor.is_floating_point() for tensor in tensors]
    together = list(itertools.compress(tensors, fits))
    packed = torch.cat([tensor.reshape(-1).to(dtype) for tensor in together]).cpu()
    parts, copies = iter(packed.split([tensor.numel() for tensor in together])), []
    for given, is_packed in zip(tensors, fits, strict=True):
        part = next(parts) if is_packed else given.cpu()
        if not given.requires_grad:
            part = part.detach()
        own_dtype = torch.promote_types(given.dtype, torch.float32) if given.is_floating_point() else given.dtype
        copies.append(part.view(given.shape).to(own_dtype))
    return copies


def placed(model: Model, given: Arguments, backend: str) -> Arguments:
    """A call's arguments on the device where the backend will run. The real tensors among ``others`` move too.

    This comes before the checks, since on the host they can read values without waiting for the device.
    """
    if not _moves(model, given.potentials, backend):
        return given
    home = given.potentials.device
    for name, tensor in ("the layer's weight", given.weight), ("mask", given.mask):
        if tensor is not None:
            check_device(name, tensor, home)
    arguments: list[Any] = [given.potentials, given.weight, given.mask, *given.others]
    moving = [i for i, x in enumerate(arguments) if isinstance(x, Tensor) and x.device == home and not x.is_complex()]
    for index, moved in zip(moving, _to_host([arguments[index] for index in moving]), strict=True):
        arguments[index] = moved
    potentials, weight, mask, *others = arguments
    return Arguments(potentials, weight, mask, tuple(others), home)
