"""Safe writing, the saved-format version, and the folders that ship with the package."""

import json
import os
import re
import shutil
import uuid
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any
from urllib.parse import unquote

from .errors import EcgError, check_choice

FORMAT_VERSION = 2
PACKAGE = Path(__file__).parent

PathLike = str | os.PathLike[str]

ADAPTER_CONFIG, ADAPTER_WEIGHTS = "adapter_config.json", "adapter_model.safetensors"
ADAPTED_CONFIG = "adapted_model_config.json"  # beside a config.json, transformers would look for the base's weights
# What a saved model, adapter or vocabulary consists of, as patterns. None of them names a patient.
MODEL_FILES = (
    "config.json",
    "generation_config.json",
    "model.safetensors",
    "model.safetensors.index.json",
    "model-*-of-*.safetensors",
    ADAPTER_CONFIG,
    ADAPTER_WEIGHTS,
    ADAPTED_CONFIG,
    "tokenizer_config.json",
    "added_tokens.json",
    "processor_config.json",
    "vocabulary.json",
    "vocabulary.safetensors",
    "metrics.json",
    "calibration.png",
    "confusion_matrix.png",
    "learning_curves.png",
)
# As the Hub's own file system writes it. Any other revision with a slash has %2F in its place.
_HUB_NAME = re.compile(r"(\w[\w.-]*/\w[\w.-]*)(?:@(refs/pr/\d+|[^/]+))?((?:/\w[\w. -]*)*)/?")
_UNLISTED = "base"  # its weights ship only because stored adapters and tables of embeddings need them


def check_format(version: object, what: str) -> None:
    """Refuse something saved by a newer release, or without a usable version."""
    if not isinstance(version, int) or version < 1:
        raise EcgError(f"{what} is damaged: its format version is {version!r}. Copy or download it again.")
    if version > FORMAT_VERSION:
        raise EcgError(
            f"{what} has format version {version}, newer than this release reads ({FORMAT_VERSION}). "
            "Upgrade with `pip install -U ecg-lm`."
        )


def _temporary_name(path: Path) -> Path:
    path.parent.mkdir(parents=True, exist_ok=True)
    return path.with_name(f".partial-{uuid.uuid4().hex[:8]}-{path.name}")


def _set_mode(file: Path, mode: int) -> None:
    """safetensors leaves its files to their owner alone, whatever the umask, so a colleague could not load a model."""
    with suppress(OSError):  # some file systems have no modes
        file.chmod(mode & 0o666)


@contextmanager
def atomic_file(path: PathLike) -> Iterator[Path]:
    """Yield a temporary name, with the same suffix, that becomes `path` if the block succeeds."""
    temporary = _temporary_name(Path(path))
    temporary.touch()
    usual_mode = temporary.stat().st_mode
    temporary.unlink()
    try:
        yield temporary
        _set_mode(temporary, usual_mode)
        os.replace(temporary, path)
    finally:
        temporary.unlink(missing_ok=True)


@contextmanager
def atomic_folder(path: PathLike) -> Iterator[Path]:
    """Yield a temporary folder whose files move to `path` if the block succeeds.

    A new folder appears whole. In an existing one each file is replaced whole, and other files stay.
    """
    target = Path(path).absolute()
    if target.is_file():
        raise EcgError(f"{path} is a file. Give a folder to save into.")
    temporary = _temporary_name(target / "files" if target.exists() else target)
    temporary.mkdir()
    try:
        yield temporary
        files = sorted(path for path in temporary.rglob("*") if path.is_file())
        for file in files:
            _set_mode(file, temporary.stat().st_mode)
        if not target.exists():
            os.rename(temporary, target)
            return
        for file in files:
            destination = target / file.relative_to(temporary)
            destination.parent.mkdir(parents=True, exist_ok=True)
            os.replace(file, destination)
    finally:
        shutil.rmtree(temporary, ignore_errors=True)


def write_text(path: PathLike, text: str) -> None:
    """Write UTF-8 text, whole or not at all."""
    with atomic_file(path) as temporary:
        temporary.write_text(text, encoding="utf-8", newline="")


def write_json(path: PathLike, value: object) -> None:
    """Write JSON, whole or not at all. NumPy values become plain ones."""
    write_text(path, json.dumps(value, indent=1, default=lambda item: item.tolist()) + "\n")


def matching(folder: Path, patterns: Iterable[str]) -> list[Path]:
    """The files in a folder that fit any of the patterns."""
    return sorted({path for pattern in patterns for path in folder.glob(pattern) if path.is_file()})


def saved_json(folder: Path, name: str) -> dict[str, Any]:
    """Empty if the folder has no such file."""
    return json.loads((folder / name).read_bytes()) if (folder / name).exists() else {}


def shipped_folders() -> dict[str, Path]:
    """Every checkpoint and vocabulary that ships with the package, by name."""
    installed = PACKAGE / "vocabularies"
    vocabularies = installed if installed.is_dir() else PACKAGE.parent / "tokenizers"
    configs = [*(PACKAGE / "checkpoints").glob("*/config.json"), *vocabularies.glob("*/tokenizer_config.json")]
    return {config.parent.name: config.parent for config in sorted(configs) if config.parent.name != _UNLISTED}


def pretrained(name: str) -> str:
    """Return the folder of a shipped checkpoint or vocabulary. Nothing is downloaded.

    >>> Path(pretrained("base-v2"), "config.json").exists()
    True
    """
    if name == _UNLISTED:
        return str(PACKAGE / "checkpoints" / name)
    folders = shipped_folders()
    check_choice("pretrained name", name, folders)
    return str(folders[name])


def public_name(checkpoint: PathLike) -> str:
    """A checkpoint's name for files that may be shared, so without the path of a local folder."""
    return Path(checkpoint).absolute().name if Path(checkpoint).exists() else os.fspath(checkpoint)


def _download(repo_id: str, revision: str | None, subfolder: str) -> Path:
    """A model's own files, into the Hub's cache."""
    from huggingface_hub import snapshot_download

    names = (*MODEL_FILES, "pytorch_model*.bin*")
    wanted = [f"{subfolder}/{name}".lstrip("/") for name in names]
    try:
        snapshot = snapshot_download(repo_id, revision=revision and unquote(revision), allow_patterns=wanted)
    except (OSError, ValueError) as error:
        cause = " ".join(str(error).split())[:300]
        raise EcgError(
            f"There is no folder {repo_id}, and it cannot be loaded from the Hub ({cause}). "
            "Check the name and any revision, the network, and `hf auth login`."
        ) from error
    return Path(snapshot, subfolder.lstrip("/"))


def resolve_folder(name_or_path: PathLike) -> str:
    """The local folder of a path, a shipped name, or a Hub repository as `USER/NAME[@REVISION][/SUBFOLDER]`."""
    text = os.fspath(name_or_path)
    saved = ("tokenizer_config.json", ADAPTER_CONFIG)
    folder = Path(text)
    if matching(folder, saved):
        return text
    if text in (*shipped_folders(), _UNLISTED) or not ("/" in text or folder.exists()):
        return pretrained(text)
    if not folder.exists():
        on_hub = _HUB_NAME.fullmatch(text)
        if not on_hub or (on_hub[3] and Path(on_hub[1]).is_dir()):
            raise EcgError(f"There is no folder {text}. Give a saved folder, a shipped name or a Hub repository id.")
        folder = _download(*on_hub.groups())
    if not matching(folder, saved):
        raise EcgError(f"{text} holds no tokenizer_config.json. Give a folder that `save_pretrained` wrote.")
    return str(folder)
