"""The error for input that the user can correct."""

import re

_URL = r"(\b[a-zA-Z][a-zA-Z0-9+]{1,15}:[/\\]+"
"""A path keeps only one of the two slashes."""
_LOGIN = re.compile(_URL + r")\S*@")
_QUERY = re.compile(_URL + r"[^\s?]*\?)\S*=\S*")


def without_url_secrets(text: str) -> str:
    return _QUERY.sub(r"\1***", _LOGIN.sub(r"\1***@", text))


class InputError(ValueError):
    """Bad input. The message names the cause and, where there is one, the fix. The CLI exits with status 2.

    A URL may be typed wherever a name is wanted, so the login and the query of any that is quoted are left out.
    """

    def __init__(self, *parts: object) -> None:
        super().__init__(*(without_url_secrets(part) if isinstance(part, str) else part for part in parts))
