"""The errors that the command line reports without a traceback."""

from readers.errors import InputError

__all__ = ["InputError", "StorageError"]


class StorageError(OSError):
    """A run's files could not be written. What was stored before is intact. The CLI exits with status 1."""
