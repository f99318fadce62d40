"""Runs the compiled kernels for tensors that are on another device, by copying them to the host.

On the device, a loop over time in tensor operations pays for thousands of launches. The scores are often only a few
hundred kB, so copying them can cost much less.
"""

from __future__ import annotations

from typing import Any

import torch
from torch import Tensor

from .._circuit import Structure
from .._inputs import check_device, make_batch
from .._runtime.modes import has_values
from .choice import compiled_or_none

# The costs that host_is_cheaper assumes, in seconds: the 30 launches of one step on the device; one item (a state, a
# gate or an arc) of one row on the device and on the host; and one byte copied between the two.
_LAUNCHES_PER_STEP = 30 * 10e-6
_DEVICE_ITEM = 5e-11
_HOST_ITEM = 1.5e-10
_COPIED_BYTE = 1e-10
_FEWEST_ROWS = 8
"""Fewer rows than this leave the host's vectors or threads idle, and so are no faster."""


def host_is_cheaper(structure: Structure, rows: int, columns: int) -> bool:
    """Estimate whether one step of ``rows`` rows takes less time on the host than on the device.

    The host's time includes copying ``columns`` float32 potentials for each row, and copying their gradient back.
    """
    items = structure.circuit.num_slots + len(structure.circuit.arc_set)
    host = max(rows, _FEWEST_ROWS) * items * _HOST_ITEM + 2 * rows * columns * 4 * _COPIED_BYTE
    return host <= _LAUNCHES_PER_STEP + rows * items * _DEVICE_ITEM


def _moves(structure: Structure, potentials: Any, backend: str) -> bool:
    """Whether to copy a call's tensors to the host. Potentials that are malformed stay, for the checks to refuse."""
    if not isinstance(potentials, Tensor) or potentials.is_cpu or potentials.dim() != 3 or not has_values(potentials):
        return False
    if backend != "auto":
        return backend == "numba"
    return compiled_or_none() is not None and host_is_cheaper(structure, potentials.shape[0], potentials.shape[2])


def _to_host(tensors: list[Tensor]) -> list[Tensor]:
    """Copy tensors from one device to the host, differentiably. Half-precision ones arrive as float32.

    Each copy waits for the device, so they all travel in one floating-point tensor, which holds labels and masks
    exactly.
    """
    dtype = torch.float64 if any(tensor.dtype == torch.float64 for tensor in tensors) else torch.float32
    packed = torch.cat([tensor.reshape(-1).to(dtype) for tensor in tensors]).cpu()
    copies = []
    for part, given in zip(packed.split([tensor.numel() for tensor in tensors]), tensors, strict=True):
        if not given.requires_grad:
            part = part.detach()
        own_dtype = torch.promote_types(given.dtype, torch.float32) if given.is_floating_point() else given.dtype
        copies.append(part.view(given.shape).to(own_dtype))
    return copies


def open_call(
    structure: Structure, potentials: Tensor, weight: Tensor | None, mask: Tensor | None, backend: str, *others: Any
) -> tuple[Any, ...]:
    """Check a call's arguments, and put its tensors on the device where the backend will run.

    Args:
        others: The call's further arguments, such as tags. The real tensors among them move with the potentials.

    Returns:
        The :class:`Batch`, followed by ``others``.
    """
    if not _moves(structure, potentials, backend):
        return make_batch(structure, potentials, weight, mask, backend), *others
    for name, given in ("the layer's weight", weight), ("mask", mask):
        if given is not None:
            check_device(name, given, potentials.device)
    home = potentials.device
    arguments: list[Any] = [potentials, weight, mask, *others]
    moving = [i for i, x in enumerate(arguments) if isinstance(x, Tensor) and x.device == home and not x.is_complex()]
    for index, moved in zip(moving, _to_host([arguments[index] for index in moving]), strict=True):
        arguments[index] = moved
    potentials, weight, mask, *rest = arguments
    return make_batch(structure, potentials, weight, mask, backend)._replace(home=home), *rest
