"""What lets a Hub repository load with `trust_remote_code=True` alone: one import of the installed package."""

import json
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from .storage import PathLike, write_json, write_text

_STUB = '"""Loads the classes from the ecg-lm package, which must be installed."""\n\nfrom {module} import {names}\n'


def add_remote_code(folder: PathLike, config_file: str, stub: str, module: str, classes: Mapping[str, str]) -> None:
    """Point a saved config's `auto_map` at a stub. `classes` maps an Auto class's name to the name of ours."""
    write_text(Path(folder, f"{stub}.py"), _STUB.format(module=module, names=", ".join(sorted(classes.values()))))
    path = Path(folder, config_file)
    auto_map = {
        auto: [f"{stub}.{name}", None] if auto == "AutoTokenizer" else f"{stub}.{name}"
        for auto, name in classes.items()
    }
    write_json(path, json.loads(path.read_bytes()) | {"auto_map": auto_map})


class SharedByImport:
    """A mixin for configs, models and tokenizers, which are shared by a stub and never by copying their source."""

    @classmethod
    def register_for_auto_class(cls, auto_class: object = None) -> None:
        """Does nothing. transformers calls it on loading a stub, and would then copy this package at each save."""

    def add_remote_code(self, folder: PathLike) -> None:
        """Add this object's stub to the folder that it was saved in."""

    def _upload_modified_files(self, working_dir: PathLike, *args: Any, **kwargs: Any) -> Any:
        """The step that `push_to_hub` and `save_pretrained(push_to_hub=True)` share."""
        self.add_remote_code(working_dir)
        return super()._upload_modified_files(working_dir, *args, **kwargs)  # type: ignore[misc]
