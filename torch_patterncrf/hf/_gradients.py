"""Gives a gradient of zero to the weights that a batch does not use, since ``DistributedDataParallel`` waits for all.

Freezing them would not do, because which they are depends on the batch: XLNet uses its segment weights only with
``token_type_ids``, and LUKE its entity weights only with entities.
"""

from __future__ import annotations

import torch
from torch import Tensor, nn


def reaching_every_weight(hidden: Tensor, encoder: nn.Module) -> Tensor:
    """Return the encoder's output unchanged, but as a function of every trainable weight of the encoder."""
    # FSDP swaps the weights for shards outside their own module's call, and does not wait for unused ones.
    if not hidden.requires_grad or getattr(encoder, "_is_fsdp_managed_module", False):
        return hidden
    used = None if torch.compiler.is_compiling() else _used_weights(hidden)
    weights = _outside_blocks(encoder) if used is None else [w for w in encoder.parameters() if id(w) not in used]
    # A weight that device_map has offloaded is on the meta device outside its own module's call.
    weights = [weight for weight in weights if weight.requires_grad and not weight.is_meta]
    # The sum of an empty slice is exactly 0, whatever the weight holds.
    zeros = [weight.flatten()[:0].sum().to(hidden) for weight in weights]
    return hidden + torch.stack(zeros).sum() if zeros else hidden


def _used_weights(output: Tensor) -> set[int] | None:
    """Return the ``id`` of each leaf of the output's autograd graph, or ``None`` if the graph hides some of them."""
    leaves, seen, waiting = set(), set(), [output.grad_fn]
    while waiting:
        node = waiting.pop()
        if node is None or node in seen:
            continue
        if node.name() == "CheckpointFunctionBackward":  # Reentrant checkpointing builds a block's graph only later.
            return None
        seen.add(node)
        if hasattr(node, "variable"):
            leaves.add(id(node.variable))
        waiting.extend(child for child, _ in node.next_functions)
    return leaves


def _outside_blocks(module: nn.Module) -> list[nn.Parameter]:
    """Return the weights that are in no list of encoder blocks, such as a pooler's.

    A checkpointed block's weights must be left out, because DDP refuses a second gradient for them.
    """
    if isinstance(module, nn.ModuleList):
        return []
    inner = [weight for child in module.children() for weight in _outside_blocks(child)]
    return [*module.parameters(recurse=False), *inner]
