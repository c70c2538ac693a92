"""What tells one job from another: the contents of its inputs, its model, and its options. No torch is imported.

Contents are hashed, not names or dates. So a corpus that was copied to another disk is still the same, and another
site's files of the same names and sizes are not.
"""

import hashlib
import json
import os
from collections.abc import Iterable, Mapping
from functools import lru_cache
from pathlib import Path
from typing import Any

import numpy as np

from ..io.read import files_of
from ..storage import PathLike, matching, resolve_folder

Identity = dict[str, Any]  # plain JSON values, by the name that an error calls each

_WEIGHT_FILES = ("*.safetensors", "pytorch_model*.bin")  # a vocabulary's arrays too
_SETTING_FILES = ("*config.json", "vocabulary.json")
_DIGITS = 16


def digest(values: Iterable[object]) -> str:
    """A short hash of bytes, arrays, and whatever else has a stable `repr`."""
    total = hashlib.sha256()
    for value in values:
        if isinstance(value, np.ndarray):
            value = value.tolist() if value.dtype == object else value.tobytes()
        total.update(value if isinstance(value, bytes) else ascii(value).encode())
    return total.hexdigest()[:_DIGITS]


@lru_cache(64)
def _hash_unchanged(path: Path, *status: int) -> bytes:
    """Cached, since every part of a stacked array asks for the hash of the same large file."""
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").digest()


def _file_hash(path: Path) -> bytes:
    try:
        status = path.stat()
        return _hash_unchanged(path, status.st_ino, status.st_size, status.st_mtime_ns, status.st_ctime_ns)
    except OSError:  # whoever reads the file says what is wrong with it
        return b"unreadable"


def files_digest(paths: Iterable[PathLike]) -> str:
    """A hash of some files in their order, each with its companions, such as a WFDB record's signal file."""
    return digest(_file_hash(part) for path in map(Path, paths) for part in files_of(path))


def model_files(name_or_path: PathLike, patterns: tuple[str, ...]) -> list[Path]:
    """Those files of a shipped name, a folder or a Hub repository that fit the patterns."""
    return matching(Path(resolve_folder(name_or_path)), patterns)


def weights_fingerprint(name_or_path: PathLike) -> str:
    """A hash of the weights of a shipped name, a folder or a Hub repository. Tables of embeddings store it."""
    return digest(map(_file_hash, model_files(name_or_path, _WEIGHT_FILES)))


def model_digest(name_or_path: PathLike) -> str:
    """A hash of all that decides a model's answers: its weights, its config with any thresholds, and its vocabulary."""
    return digest(map(_file_hash, model_files(name_or_path, _WEIGHT_FILES + _SETTING_FILES)))


def _plain(value: Any) -> object:
    return os.fspath(value) if isinstance(value, os.PathLike) else value.tolist()


def identity(inputs: Iterable[PathLike] = (), models: Iterable[PathLike | None] = (), **options: object) -> Identity:
    """All that a job's result depends on.

    Args:
        inputs: Every file that it reads: recordings, and tables of labels or covariates.
        models: The shipped names, folders or Hub ids of its models and vocabularies. None is passed over.
        **options: Whatever else changes the result, as JSON values, paths or NumPy values.
    """
    job = {"inputs": files_digest(inputs), "model": [model_digest(model) for model in models if model]}
    return json.loads(json.dumps(job | options, default=_plain))


def differences(saved: Mapping[str, Any], job: Mapping[str, Any]) -> list[str]:
    """The names of what a job has otherwise than the saved record of one."""
    plain = json.loads(json.dumps(job))
    return [name.replace("_", " ") for name in {**plain, **saved} if saved.get(name) != plain.get(name)]
