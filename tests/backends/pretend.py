"""A device that keeps its tensors on the CPU, refuses to mix with it, and counts what a GPU would pay for.

Importing this takes torch's one spare device type for the whole process.
"""

from collections import Counter

import torch
from torch.utils import _pytree as pytree
from torch.utils.backend_registration import _setup_privateuseone_for_python_backend

DEVICE = "pretend"
_setup_privateuseone_for_python_backend(DEVICE)
# Activation checkpointing asks every registered device for these, even when all its tensors are on the CPU.
getattr(torch, DEVICE).get_amp_supported_dtype = lambda: [torch.float16, torch.bfloat16]
aten = torch.ops.aten
tally = Counter()
"""``launches`` counts operations and copies; ``waits`` those that the host must wait for."""
abilities = {"float64": True}
TAKES_HOST_INDICES = {aten.index, aten.index_put, aten.index_put_, aten._index_put_impl_}
WAITS = {aten._local_scalar_dense, aten.nonzero, aten.equal}


class Pretending(torch.Tensor):
    __torch_function__ = torch._C._disabled_torch_function_impl

    def __new__(cls, real):
        assert abilities["float64"] or real.dtype != torch.float64, "this device has no float64"
        layout = {"strides": real.stride(), "storage_offset": real.storage_offset(), "dtype": real.dtype}
        tensor = torch.Tensor._make_wrapper_subclass(cls, real.shape, device=f"{DEVICE}:0", **layout)
        tensor.real_tensor = real
        return tensor

    def __repr__(self):
        return f"Pretending({self.real_tensor})"

    def tolist(self):
        return self.cpu().tolist()

    @classmethod
    def __torch_dispatch__(cls, operation, types, args=(), kwargs=None):
        kwargs, kind = dict(kwargs or {}), operation.overloadpacket
        tensors = list(filter(torch.is_tensor, pytree.tree_leaves((args, kwargs))))
        if kind not in {*TAKES_HOST_INDICES, aten.copy_}:
            assert all(isinstance(x, cls) or x.dim() == 0 for x in tensors), f"{operation} mixes devices"
        to_host = not isinstance(args[0], cls) if kind is aten.copy_ else str(kwargs.get("device")) == "cpu"
        tally.update(launches=not operation.is_view, waits=to_host or kind in WAITS)
        if "device" in kwargs:
            kwargs["device"] = "cpu"
        if kwargs.get("generator") is not None:
            kwargs["generator"] = None
        real_args, real_kwargs = pytree.tree_map_only(cls, lambda x: x.real_tensor, (args, kwargs))
        result = operation(*real_args, **real_kwargs)
        owners = {id(x.real_tensor): x for x in tensors if isinstance(x, cls)}
        return (
            result
            if to_host
            else pytree.tree_map_only(torch.Tensor, lambda x: owners[id(x)] if id(x) in owners else cls(x), result)
        )


def _copy(source, target, non_blocking=False):
    getattr(target, "real_tensor", target).copy_(getattr(source, "real_tensor", source))
    return target


_library = torch.library.Library("aten", "IMPL")
_library.impl("_copy_from", _copy, "PrivateUse1")
for _name in "empty.memory_format", "empty_strided", "arange", "arange.start", "arange.start_step":
    _make = getattr(torch, _name.split(".")[0])
    _library.impl(
        _name, lambda *sizes, dtype=None, make=_make, **_: Pretending(make(*sizes, dtype=dtype)), "PrivateUse1"
    )
