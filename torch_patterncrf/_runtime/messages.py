"""Warnings that name the user's own line."""

from __future__ import annotations

import inspect
import warnings
from types import FrameType


def warn_user(message: str) -> None:
    """Give a ``UserWarning`` at the first line outside this package and torch.

    The public functions get here at different depths, and some through the decorators of torch.
    """
    ours = __name__.partition(".")[0], "torch"
    frame: FrameType | None = inspect.currentframe()
    level = 1
    while frame is not None and frame.f_globals.get("__name__", "").partition(".")[0] in ours:
        frame, level = frame.f_back, level + 1
    warnings.warn(message, UserWarning, stacklevel=level)
