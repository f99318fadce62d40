"""The one error that is the user's to fix."""


class InputError(ValueError):
    """A file, folder or option cannot be used. The message is one line that says where and why."""
