"""Defaults that stay because people have stored their output, though there is now a better choice."""

import warnings
from functools import cache


class KeptDefault(str):
    """A name that the user did not choose. The same name, given on purpose, is a plain string and brings no warning."""


class KeptDefaultWarning(UserWarning):
    """It is no `EcgWarning`: nothing is wrong with the input, so a program that raises those keeps running."""


@cache
def _warn(message: str) -> None:
    warnings.warn(message, KeptDefaultWarning, stacklevel=4)


def warn_if_default(name: object, message: str) -> None:
    """Warn the caller's caller, once in a process."""
    if isinstance(name, KeptDefault):
        _warn(message)
