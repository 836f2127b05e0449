"""Errors, typed by who is at fault. Anything else that is raised is a bug of ours."""

import os


class UserError(Exception):
    """The operator can put this right. The text is one line: the cause, then the remedy."""


class ProtocolError(Exception):
    """A peer sent something that the protocol does not allow."""


def reason(error: BaseException) -> str:
    """The cause of a failed call, in words that fit inside a sentence."""
    if isinstance(error, OSError) and error.errno and error.errno > 0:
        return os.strerror(error.errno).lower()
    return getattr(error, "strerror", None) or str(error) or type(error).__name__
