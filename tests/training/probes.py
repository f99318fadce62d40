"""Callbacks that the tests name on the command line of other processes."""

import os
import signal

import torch
from lightning.pytorch import Callback


class KillInEpoch2(Callback):
    def on_train_batch_end(self, trainer, module, outputs, batch, batch_idx):
        if trainer.current_epoch == 1 and batch_idx == 2:
            os.kill(os.getpid(), signal.SIGKILL)


class InterruptInEpoch2(Callback):
    def on_train_batch_end(self, trainer, module, outputs, batch, batch_idx):
        if trainer.current_epoch == 1:
            raise KeyboardInterrupt


class RecordGradients(Callback):
    """Saves every step's gradients, taken without dropout and at the initial weights."""

    def __init__(self, path: str):
        self.path, self.steps = path, []

    def on_train_batch_start(self, trainer, module, batch, batch_idx):
        module.eval()

    def on_before_optimizer_step(self, trainer, module, optimizer):
        self.steps.append({name: parameter.grad.clone() for name, parameter in module.named_parameters()})
        for group in optimizer.param_groups:
            group["lr"] = 0.0

    def on_train_end(self, trainer, module):
        if trainer.is_global_zero:
            torch.save({"processes": trainer.world_size, "steps": self.steps}, self.path)
