"""Compilation of the hot loops.

The types of a compiled function's arguments must not depend on a user's input. Numba's cache can misfile the code
when two first runs compile one function for different types at the same moment.
"""

import multiprocessing
import sys
from collections.abc import Callable
from typing import Any, TypeVar

import numba
from numba.core import event

Function = TypeVar("Function", bound=Callable[..., Any])
_PACKAGE = __name__.partition(".")[0]
_REORDERING = {"reassoc", "contract", "arcp", "nsz"}
_SPEAKERS = ("MainProcess", "SpawnProcess-1")  # the first worker speaks for all


class _Notice(event.Listener):
    """Says once why the first run is slow. Loading compiled code from the cache raises no event."""

    told = False

    def on_start(self, started: event.Event) -> None:
        function = getattr(started.data["dispatcher"], "py_func", None)
        module = getattr(function, "__module__", None) or ""  # a user's generated function has none
        ours = module.partition(".")[0] == _PACKAGE
        if ours and not self.told and multiprocessing.current_process().name in _SPEAKERS:
            self.told = True
            print("ecg-lm: compiling its signal code for this machine. Later runs start at once.", file=sys.stderr)

    def on_end(self, ended: event.Event) -> None:
        pass


event.register("numba:compile", _Notice())


def _compile(function: Function, nogil: bool, fastmath: set[str] | bool) -> Function:
    options = {"nogil": nogil, "fastmath": fastmath, "error_model": "numpy", "no_cfunc_wrapper": True}
    try:
        return numba.njit(cache=True, **options)(function)
    except RuntimeError:  # neither the package nor the user's cache folder is writable
        return numba.njit(**options)(function)


def compiled(function: Function) -> Function:
    """Compile on first call and cache on disk. Sums may be reordered, but NaN keeps its meaning."""
    return _compile(function, True, _REORDERING)


def compiled_brief(function: Function) -> Function:
    """The same for a function so brief that it keeps the GIL: handing that to another thread would take longer."""
    return _compile(function, False, _REORDERING)


def compiled_exactly(function: Function) -> Function:
    """For a brief function whose every operation must round as NumPy's does, in the order in which it is written."""
    return _compile(function, False, False)
