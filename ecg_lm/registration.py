"""Registering with the Auto classes and `pipeline` as soon as transformers is imported, without importing it."""

import sys
from collections.abc import Sequence
from importlib import import_module
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any

_LIBRARY = "transformers"


def _register() -> None:
    import_module(f"{__package__}.models.families").register_models()
    import_module(f"{__package__}.models.adapters").register_shipped_bases()
    import_module(f"{__package__}.pipelines").register_pipelines()


class _Watcher:
    """An import hook that registers once transformers is there, and then removes itself.

    If one of our own modules imports transformers, registering waits until that module is whole, as it may need it.
    """

    def __init__(self) -> None:
        self.unfinished: list[str] = []

    def find_spec(
        self, name: str, path: Sequence[str] | None = None, target: ModuleType | None = None
    ) -> ModuleSpec | None:
        if name != _LIBRARY and not name.startswith(f"{__package__}."):
            return None
        for finder in sys.meta_path:
            if isinstance(finder, _Watcher) or not hasattr(finder, "find_spec"):
                continue
            if spec := finder.find_spec(name, path, target):
                if spec.loader is not None:
                    spec.loader = _WatchedLoader(spec.loader, self)  # type: ignore[assignment]
                return spec
        return None

    def register_if_ready(self) -> None:
        if not self.unfinished and sys.modules.get(_LIBRARY) and self in sys.meta_path:
            sys.meta_path = [finder for finder in sys.meta_path if finder is not self]  # an import may be reading it
            _register()


class _WatchedLoader:
    """Stands in for a module's loader until the module runs."""

    def __init__(self, loader: Any, watcher: _Watcher) -> None:
        self._loader, self._watcher = loader, watcher

    def __getattr__(self, name: str) -> Any:
        return getattr(object.__getattribute__(self, "_loader"), name)

    def exec_module(self, module: Any) -> None:
        module.__loader__ = module.__spec__.loader = self._loader
        self._watcher.unfinished.append(module.__name__)
        try:
            self._loader.exec_module(module)
        finally:
            self._watcher.unfinished.remove(module.__name__)
        self._watcher.register_if_ready()


def register_with_transformers() -> None:
    """Register now if transformers has been imported, and otherwise when it is."""
    watcher = _Watcher()
    sys.meta_path.insert(0, watcher)
    watcher.register_if_ready()
