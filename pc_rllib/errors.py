"""The two kinds of error that the command line reports without a traceback."""


class InputError(Exception):
    """Bad input. The message names the file, the key and the cause. Exit status 2."""


class RunError(Exception):
    """A run that started and could not finish. Exit status 1."""
