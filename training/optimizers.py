"""The default optimiser, and a schedule that fits itself to the length of a run."""

import math
from typing import Any

import torch
from torch import nn
from torch.optim import Optimizer
from torch.optim.lr_scheduler import OneCycleLR

from .options import TrainingOptions


def adam(module: nn.Module, encoder: nn.Module, crf: nn.Module, options: TrainingOptions, fused: bool) -> Optimizer:
    """Adam with the options' rates: for the layer's weights, for ``encoder.pretrained``, and for all the rest."""
    rates = dict.fromkeys(module.parameters(), options.learning_rate)
    rates.update(dict.fromkeys(crf.parameters(), options.pattern_learning_rate))
    if isinstance(pretrained := getattr(encoder, "pretrained", None), nn.Module):
        rates.update(dict.fromkeys(pretrained.parameters(), options.pretrained_learning_rate))
    groups: list[dict[str, Any]] = [
        {"params": [parameter for parameter in rates if rates[parameter] == rate], "lr": rate}
        for rate in dict.fromkeys(rates.values())
    ]
    return torch.optim.Adam(groups, betas=(0.9, 0.99), fused=fused)


class OneCycle(OneCycleLR):
    """Torch's ``OneCycleLR`` over the whole run, however long that is, as the ``scheduler`` of a module.

    Each learning rate rises to the optimiser's own and then falls to almost 0.

    Args:
        warm_up: The share of the steps in which the rates rise.
    """

    def __init__(self, optimizer: Optimizer, warm_up: float = 0.3) -> None:
        steps = optimizer.defaults.get("run_steps", math.inf)  # The module leaves it there.
        if not 0 < steps < math.inf:
            raise ValueError("OneCycle must be the scheduler of a module, whose trainer has max_epochs or max_steps")
        if not 0 < warm_up < 1:
            raise ValueError(f"warm_up must be between 0 and 1, got {warm_up}")
        rates = [group["lr"] for group in optimizer.param_groups]
        # A rise of less than two steps would divide by zero.
        super().__init__(optimizer, rates, max(int(steps), math.ceil(2 / warm_up)), pct_start=warm_up)

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        """Go on from the stored step, but on this run's curve, which is longer if the run has been extended."""
        super().load_state_dict({k: v for k, v in state_dict.items() if k not in ("total_steps", "_schedule_phases")})
