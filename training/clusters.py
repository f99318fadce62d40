"""Making a ``Trainer`` inside a SLURM job, whose tasks Lightning takes for the processes of one run."""

import os
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

from lightning.pytorch.plugins.environments import ClusterEnvironment, LightningEnvironment, SLURMEnvironment

from .errors import InputError


@contextmanager
def within_slurm(settings: Mapping[str, Any]) -> Iterator[list[Any]]:
    """Yield the plugins to make a ``Trainer`` with, in place of those of its ``settings``.

    A run on one device then ignores the job's other tasks. For other runs, a job that does not suit Lightning gives a
    message that says what to set.
    """
    given = settings.get("plugins") or []
    plugins = list(given) if isinstance(given, list | tuple) else [given]
    if not SLURMEnvironment.detect() or any(isinstance(plugin, ClusterEnvironment) for plugin in plugins):
        yield plugins
        return
    devices = settings.get("devices", "auto")
    has_one_device = (len(devices) if isinstance(devices, list) else devices) in (1, "1")
    if has_one_device and settings.get("num_nodes", 1) == 1 and os.environ["SLURM_NTASKS"] != "1":
        plugins.append(LightningEnvironment())
    try:
        yield plugins
    except RuntimeError as error:
        if "SLURM" not in str(error):
            raise
        raise InputError(
            f"this SLURM job has {os.environ['SLURM_NTASKS']} tasks; to use one device, add --trainer.devices 1, or "
            "for several, submit it with --ntasks-per-node equal to --trainer.devices and start the command by srun"
        ) from None
