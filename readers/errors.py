"""The error for input that the user can correct."""


class InputError(ValueError):
    """Bad input. The message names the cause and, where there is one, the fix. The CLI exits with status 2."""
