"""The error for input that the user can correct."""


class InputError(ValueError):
    """Bad input. The message names the cause and, where there is one, the fix. The CLI exits with status 2."""


class StorageError(OSError):
    """A run's files could not be written. What was stored before is intact. The CLI exits with status 1."""
