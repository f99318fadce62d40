"""``python -m patterncrf_training`` is the ``patterncrf`` command, for launchers such as torchrun."""

import sys

from .cli import main

if __name__ == "__main__":
    sys.exit(main())
