"""The entry point of the ``patterncrf`` command, which turns errors into messages and exit statuses."""

import importlib.util
import logging
import os
import sys
from collections.abc import Sequence

from .disk import writing
from .errors import InputError

__all__ = ["main"]

_EXTRA = ("jsonargparse", "lightning", "platformdirs", "safetensors", "torchmetrics")


def _fail(message: str) -> int:
    """Print the message as one line on standard error, and return the exit status for faulty input."""
    print("patterncrf: " + " ".join(message.splitlines()), file=sys.stderr)
    return 2


def main(argv: Sequence[str] | None = None) -> int:
    """Run one command and return its exit status: 0, 2 when the input is at fault, or 130 after Ctrl-C."""
    if missing := [name for name in _EXTRA if importlib.util.find_spec(name) is None]:
        return _fail(f"{missing[0]} is missing; install torch-patterncrf with the extra [train]")
    argv = sys.argv[1:] if argv is None else list(argv)
    if not sys.stderr.isatty():
        os.environ.setdefault("HF_HUB_DISABLE_PROGRESS_BARS", "1")
    log, handler = logging.getLogger(__package__), logging.StreamHandler()
    log.addHandler(handler)
    log.setLevel(logging.INFO)
    try:
        from . import commands
        from .arguments import parse

        name, arguments = ("lightning", argv[1:]) if argv[:1] == ["lightning"] else parse(argv)
        with writing("standard output"):  # Whatever else is written names itself.
            getattr(commands, name)(arguments)
            sys.stdout.flush()
    except InputError as error:
        return _fail(str(error))
    except BrokenPipeError:
        # The program that reads our output, such as head, has closed it. Flushing on exit would raise again.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 141
    except OSError as error:
        return _fail(f"{error.filename}: {error.strerror}" if error.filename else str(error))
    except KeyboardInterrupt as interrupt:
        again = "; repeat the same command to resume from the last finished epoch, if any" * (argv[:1] == ["fit"])
        _fail(str(interrupt) or f"interrupted{again}")
        return 130
    finally:
        log.removeHandler(handler)
    return 0
