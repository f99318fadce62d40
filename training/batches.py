"""Taking apart the batches of any ``DataLoader``, and running any encoder on them."""

from collections.abc import Mapping
from typing import Any, TypeAlias

import torch
from torch import Tensor, nn
from torch.utils.data import DistributedSampler

Inputs: TypeAlias = Tensor | Mapping[str, Any]
"""What an encoder is called with: its one argument, or its keyword arguments."""


def encode(encoder: nn.Module, inputs: Inputs, width: int) -> Tensor:
    """``[batch, time, width]``. Of several outputs, as an ``nn.LSTM`` or a Hugging Face model has, the first counts."""
    hidden = encoder(**inputs) if isinstance(inputs, Mapping) else encoder(inputs)
    if isinstance(hidden, tuple | list | Mapping):
        hidden = next(iter(hidden.values() if isinstance(hidden, Mapping) else hidden))
    if hidden.shape[-1] != width:
        raise ValueError(f"the encoder must give [batch, time, width] with width={width}, got {list(hidden.shape)}")
    return hidden


def parts(batch: Any) -> tuple[Inputs, Tensor, Tensor | None]:
    """The inputs, the targets and the bool mask, if there is one, of ``(inputs, targets[, mask])``."""
    if not (isinstance(batch, tuple | list) and len(batch) in (2, 3) and isinstance(batch[1], Tensor)):
        got = [type(part).__name__ for part in batch] if isinstance(batch, tuple | list) else type(batch).__name__
        raise TypeError(
            f"expected a batch (inputs, targets) or (inputs, targets, mask) with a tensor of targets, got {got}; "
            "give the DataLoader a collate_fn that returns one"
        )
    return batch[0], batch[1], _as_mask(batch[2]) if len(batch) == 3 else None


def parts_to_predict(batch: Any) -> tuple[Inputs, Tensor | None, Tensor | None]:
    """As :func:`parts`, but the batch may also be ``inputs``, ``(inputs,)`` or ``(inputs, bool mask)``."""
    if not isinstance(batch, tuple | list):
        return batch, None, None
    if len(batch) == 1 or batch[1] is None:
        return batch[0], None, _as_mask(batch[2]) if len(batch) == 3 else None
    inputs, targets, mask = parts(batch)
    if mask is None and targets.dtype == torch.bool and targets.dim() == 2:
        return inputs, None, targets
    return inputs, targets, mask


def _as_mask(mask: Tensor | None) -> Tensor | None:
    if mask is not None and mask.dtype != torch.bool and ((mask != 0) & (mask != 1)).any():
        raise ValueError(
            "the third part of a batch must be a mask of bools or of 0 and 1; put lengths in a dict of inputs"
        )
    return None if mask is None else mask.bool()


def own_rows(loader: Any, batch_index: int) -> slice:
    """The rows of a batch that no other process has.

    A ``DistributedSampler`` gives every process equally many items. It gets there by repeating some, as the last item
    of the processes that would have one too few. Scoring those too would make the scores depend on the processes.
    """
    batcher = getattr(loader, "batch_sampler", None)
    sampler = getattr(loader if batcher is None else batcher, "sampler", None)
    if not isinstance(sampler, DistributedSampler) or batch_index < len(loader) - 1:
        return slice(None)
    data: Any = sampler.dataset
    has_repeat = len(range(sampler.rank, len(data), sampler.num_replicas)) < len(sampler)
    is_dropped = batcher is not None and getattr(batcher, "drop_last", False) and len(sampler) % batcher.batch_size
    if not has_repeat or is_dropped:
        return slice(None)
    return slice(0 if batcher is None else -1)  # Without a batcher, an item is a whole batch.
