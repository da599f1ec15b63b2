"""The error that a user can mend by changing the broker or how it is addressed."""


class BrokerError(Exception):
    """A broker cannot be started, reached or used. The message names the cause and the fix, and never a password."""


class UnreachableError(BrokerError):
    """The broker does not answer, which trying again may cure."""
