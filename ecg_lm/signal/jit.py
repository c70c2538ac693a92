"""Compilation of the hot loops."""

import multiprocessing
import sys
from collections.abc import Callable
from contextlib import suppress
from typing import Any, TypeVar

import numba
from numba.core import caching, event
from numba.core.base import BaseContext

Function = TypeVar("Function", bound=Callable[..., Any])
_PACKAGE = __name__.partition(".")[0]
_REORDERING = {"reassoc", "contract", "arcp", "nsz"}
_SPEAKERS = ("MainProcess", "SpawnProcess-1")  # the first worker speaks for all


class _Notice(event.Listener):
    """Says once why the first run is slow. Loading compiled code from the cache raises no event."""

    said = False

    def on_start(self, started: event.Event) -> None:
        function = getattr(started.data["dispatcher"], "py_func", None)
        module = getattr(function, "__module__", None) or ""  # a user's generated function has none
        ours = module.partition(".")[0] == _PACKAGE
        if ours and not self.said and multiprocessing.current_process().name in _SPEAKERS:
            self.said = True
            print("ecg-lm: compiling its signal code for this machine. Later runs start at once.", file=sys.stderr)

    def on_end(self, ended: event.Event) -> None:
        pass


event.register("numba:compile", _Notice())


class _CheckedCache(caching.FunctionCache):
    """Two first runs at once can file their code for different types under one name. Calling it would crash."""

    def load_overload(self, sig: tuple[numba.types.Type, ...], target_context: BaseContext) -> Any:
        found = super().load_overload(sig, target_context)
        return found if found is not None and found.signature.args == tuple(sig) else None


def _compile(function: Function, nogil: bool, fastmath: set[str] | bool) -> Function:
    dispatcher = numba.njit(nogil=nogil, fastmath=fastmath, error_model="numpy", no_cfunc_wrapper=True)(function)
    with suppress(RuntimeError):  # neither the package nor the user's cache folder is writable
        dispatcher._cache = _CheckedCache(function)
    return dispatcher


def compiled(function: Function) -> Function:
    """Compile on first call and cache on disk. Sums may be reordered, but NaN keeps its meaning."""
    return _compile(function, True, _REORDERING)


def compiled_brief(function: Function) -> Function:
    """The same for a function so brief that it keeps the GIL: handing that to another thread would take longer."""
    return _compile(function, False, _REORDERING)


def compiled_exactly(function: Function) -> Function:
    """For a brief function whose every operation must round as NumPy's does, in the order in which it is written."""
    return _compile(function, False, False)
