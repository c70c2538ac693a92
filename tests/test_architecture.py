"""Imports point against the flow of data, and the shipped files keep their promises."""

import ast
import json
import re

import pytest

from ecg_lm.storage import PACKAGE, shipped_folders

# A part may import those before it.
ORDER = """errors registration storage processes quiet remote_code io outputs signal data tokenization vocabulary models
pipelines jobs training pretraining analysis applications report hub finetuning recipes cli"""
WITHOUT = {"io": ["torch", "transformers"], "signal": ["torch", "transformers"], "tokenization": ["torch"]}
FITS_WITH_TORCH = PACKAGE / "tokenization" / "timestep" / "autoencoder.py"  # only when a vocabulary is learned


def imports(path):
    """What a module imports, wherever in it: libraries, and the package's own parts with a dot before them."""
    package = path.relative_to(PACKAGE).parts[:-1]
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name.split(".")[0] for alias in node.names)
        elif isinstance(node, ast.ImportFrom) and node.level in (0, len(package) + 1):
            names = [node.module.split(".")[0]] if node.module else [alias.name for alias in node.names]
            yield from (f".{name}" if node.level else name for name in names)


def test_imports_run_one_way():
    order = ORDER.split()
    for path in set(PACKAGE.rglob("*.py")) - {*PACKAGE.glob("__*.py"), *PACKAGE.glob("checkpoints/*/*.py")}:
        part = path.relative_to(PACKAGE).parts[0].removesuffix(".py")
        later = [f".{name}" for name in order[order.index(part) + 1 :]]
        libraries = WITHOUT.get(part, []) if path != FITS_WITH_TORCH else []
        assert not set(imports(path)) & {*later, *libraries}, path


def test_only_the_tokenizer_opens_format_1():
    importers = {
        path.relative_to(PACKAGE).as_posix()
        for path in PACKAGE.rglob("*.py")
        if "format1" not in path.parts and re.search(r"^\s*from \S*format1", path.read_text(encoding="utf-8"), re.M)
    }
    assert importers == {"tokenization/wave/tokenizer.py"}


@pytest.mark.parametrize(
    "name", [name for name, folder in shipped_folders().items() if (folder / "config.json").exists()]
)
def test_a_checkpoint_records_its_training(name):
    record = json.loads((shipped_folders()[name] / "config.json").read_text(encoding="utf-8"))["training_record"]
    assert record["data"]
    assert record["command"].startswith(f"ecg-lm train {name} ")


def test_checkpoints_stay_small():
    assert sum(path.stat().st_size for path in (PACKAGE / "checkpoints").rglob("*")) < 45e6
