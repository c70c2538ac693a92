"""The package's own error and warning."""

from collections.abc import Iterable
from importlib import import_module
from typing import Any


class EcgError(ValueError):
    """Input that cannot be used. The message names the cause and the fix."""


class EcgWarning(UserWarning):
    """A result was produced, but something about the input deserves a look."""


def check_choice(what: str, value: object, choices: Iterable[object]) -> None:
    """Raise an error that lists the valid choices unless `value` is one of them."""
    options = list(choices)
    if value not in options:
        raise EcgError(f"Unknown {what} {value!r}. Choose from: {', '.join(map(str, options))}.")


def require(module: str, extra: str) -> Any:
    """Import an optional dependency, or say which extra installs it."""
    try:
        return import_module(module)
    except ImportError as error:
        raise EcgError(f"This needs {module.partition('.')[0]}. Run `pip install 'ecg-lm[{extra}]'`.") from error


class Problems:
    """Gathers all that is wrong with some input, so that one error can name it."""

    _NAMED = 40  # of each kind

    def __init__(self) -> None:
        self.found: dict[str, dict[str, None]] = {}

    def add(self, advice: str, *problems: str) -> None:
        """Problems are listed under the advice that fixes them."""
        for problem in problems:
            self.found.setdefault(advice, {})[problem] = None

    def raise_any(self) -> None:
        lines = []
        for advice, problems in self.found.items():
            lines += [advice, *(f"  {problem}" for problem in list(problems)[: self._NAMED])]
            if len(problems) > self._NAMED:
                lines.append(f"  and {len(problems) - self._NAMED} more")
        if lines:
            raise EcgError("\n".join(lines))
