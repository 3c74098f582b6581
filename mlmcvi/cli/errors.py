"""The error that the command line reports in one line."""


class UsageError(Exception):
    """The command, or a file that it names, cannot be used; the message says how to fix it."""
