"""The error for faults that the user can fix, which the command reports without a traceback."""


class InputError(ValueError):
    """A file, folder or option cannot be used. The message is one line that says where and why."""
