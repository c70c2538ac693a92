"""Knowing a checkpoint's weights again without loading them."""

import hashlib
from pathlib import Path

from ..errors import EcgError
from ..storage import PathLike, resolve_folder

_WEIGHT_FILES = ("*.safetensors", "pytorch_model*.bin")


def _downloaded(repo_id: str) -> Path:
    from huggingface_hub import snapshot_download

    try:
        return Path(snapshot_download(repo_id, allow_patterns=list(_WEIGHT_FILES)))
    except (OSError, ValueError) as error:
        raise EcgError(f"{repo_id} cannot be loaded ({error}). Check the name, or copy it again.") from error


def model_fingerprint(name_or_path: PathLike) -> str:
    """A hash of the weights and the vocabulary of a shipped name, a folder or a Hub repository."""
    source = resolve_folder(name_or_path)
    folder = Path(source) if Path(source).is_dir() else _downloaded(source)
    digest = hashlib.sha256()
    for path in sorted(path for pattern in _WEIGHT_FILES for path in folder.glob(pattern)):
        with path.open("rb") as file:
            digest.update(hashlib.file_digest(file, "sha256").digest())
    return digest.hexdigest()[:16]
