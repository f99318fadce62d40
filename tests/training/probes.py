"""Running other processes, and the callbacks that the tests name on their command lines."""

import os
import signal
import subprocess
import sys
from pathlib import Path

import torch
from lightning.pytorch import Callback


def in_a_process(*arguments, cwd=None, **variables):
    """Runs Python with these arguments. It can import from this folder, and DDP stays on this machine."""
    here = Path(__file__).parent
    paths = os.pathsep.join(filter(None, [str(here), str(here.parent / "support"), os.environ.get("PYTHONPATH")]))
    environment = os.environ | {"PYTHONPATH": paths, "MASTER_ADDR": "127.0.0.1", "OMP_NUM_THREADS": "1"}
    environment |= {"GLOO_SOCKET_IFNAME": "lo0" if sys.platform == "darwin" else "lo", **variables}
    command = [sys.executable, *map(str, arguments)]
    return subprocess.run(command, env=environment, cwd=cwd, capture_output=True, text=True, timeout=600)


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
