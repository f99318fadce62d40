"""What lets the libraries transformers and accelerate load a layer.

They build it on the meta device and set its tensors one by one, without ``load_state_dict``. Nothing here runs when the
layer is called, and neither library is imported.
"""

from __future__ import annotations

import weakref
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor, nn

from .._runtime import without_torch_function

FINGERPRINT = "_extra_state"
"""The key under which torch puts a module's extra state, which for a layer is its fingerprint."""


class Placeholder(nn.Parameter):
    """A parameter on the meta device whose ``empty_like`` holds its starting values.

    On any other device, the constructor returns a plain ``nn.Parameter``.

    ``from_pretrained`` gives a parameter that its checkpoint lacks the memory of ``torch.empty_like``, and then
    initialises only the modules that it knows. ``to_empty`` does the same. Since that memory may hold
    anything, filling it can never spoil a weight that was loaded or set.
    """

    @staticmethod
    def fill(values: Tensor) -> Tensor:
        """Write the starting values into ``values``.

        Each rule is a subclass and not an argument, because torch and accelerate copy a parameter as ``type(old)(data,
        requires_grad)``.
        """
        raise NotImplementedError

    def __new__(cls, data: Tensor, requires_grad: bool = True) -> Any:
        if data.is_meta and without_torch_function is not None:
            return super().__new__(cls, data, requires_grad)
        return nn.Parameter(data, requires_grad)

    @classmethod
    def __torch_function__(cls, function: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        # Torch function modes have seen this call already, so they are turned off along with subclasses. With one
        # still on, such as that of `with torch.device(...)`, torch.compile would recurse for ever.
        with without_torch_function():
            result = function(*args, **(kwargs or {}))
        if function is torch.empty_like and not result.is_meta:
            cls.fill(result.detach())
        return result


class StartsAtZero(Placeholder):
    """A parameter that starts at 0."""

    @staticmethod
    def fill(values: Tensor) -> Tensor:
        return values.zero_()


def zero_weight(
    size: int, learned: bool, device: torch.device | str | int | None, dtype: torch.dtype | None
) -> StartsAtZero | None:
    """The ``weight`` of a layer with these arguments, or ``None`` if it learns none."""
    if dtype is not None and not dtype.is_floating_point:
        raise TypeError(f"dtype must be a floating-point dtype, got {dtype}")
    return StartsAtZero(torch.zeros(size, device=device, dtype=dtype)) if learned else None


class StartsUniform(Placeholder):
    """A parameter that starts uniformly between -0.1 and 0.1, as in pytorch-crf."""

    @staticmethod
    def fill(values: Tensor) -> Tensor:
        return values.uniform_(-0.1, 0.1)


def starting_at(first: Sequence[float]) -> type[Placeholder]:
    """The kind of parameter that starts at the given values."""

    class StartsAtGiven(Placeholder):
        @staticmethod
        def fill(values: Tensor) -> Tensor:
            return values.copy_(values.new_tensor(first))

    return StartsAtGiven


class _Buffers(dict[str, Any]):
    """A module's ``_buffers``, which claim to hold the fingerprint and pass any write of it to ``set_extra_state``."""

    def __init__(self, owner: nn.Module) -> None:
        super().__init__(owner._buffers)  # noqa: SLF001  accelerate relies on this member of torch too.
        self._owner = weakref.ref(owner)

    def __contains__(self, name: object) -> bool:
        return name == FINGERPRINT or super().__contains__(name)

    def __setitem__(self, name: str, value: Any) -> None:
        if name != FINGERPRINT:
            super().__setitem__(name, value)
        elif (owner := self._owner()) is not None:
            owner.set_extra_state(value)


class LoadsExtraState(nn.Module):
    """A module whose extra state accelerate can load.

    accelerate takes each key of a checkpoint for a parameter or a buffer, reads the attribute of that name, and
    writes the value into ``_buffers``. Here that write reaches ``set_extra_state``. A real buffer would be overwritten
    unchecked, and DDP would broadcast it at every step.
    """

    def __init__(self) -> None:
        super().__init__()
        self.__dict__["_buffers"] = _Buffers(self)

    @property
    def _extra_state(self) -> Any:
        return self.get_extra_state()

    def __setattr__(self, name: str, value: Any) -> None:
        # If a checkpoint has no extra state, from_pretrained assigns uninitialised memory to it, which is dropped.
        if name != FINGERPRINT:
            super().__setattr__(name, value)

    def __getstate__(self) -> dict[str, Any]:
        return {**super().__getstate__(), "_buffers": dict(self._buffers)}

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        self.__dict__["_buffers"] = _Buffers(self)
