"""The errors that a caller may catch."""

from scenarios.errors import InputError, StorageError

__all__ = ["InputError", "StorageError"]
