"""A recording inside gzip, bzip2, xz or zip, unpacked within the size limit."""

import bz2
import gzip
import lzma
import tempfile
import zipfile
import zlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path, PurePosixPath
from typing import IO, Any

from ...errors import EcgError
from ..channels import check_unpacked

_OPENERS: dict[bytes, Callable[[Path], Any]] = {b"\x1f\x8b": gzip.open, b"BZh": bz2.open, b"\xfd7zXZ": lzma.open}
COMPRESSED_SUFFIXES = (".gz", ".bz2", ".xz")
_MOST_MEMBERS = 20
_PIECE = 1 << 20


def _copy(source: IO[bytes], target: Path, archive: Path) -> None:
    with target.open("wb") as file:
        while piece := source.read(_PIECE):
            check_unpacked(file.tell() + len(piece), archive)
            file.write(piece)


def unpack(path: Path, folder: Path) -> list[Path]:
    """Write what the file holds into `folder`, without any folders of its own."""
    with path.open("rb") as file:
        start = file.read(8)
    if opener := next((opener for magic, opener in _OPENERS.items() if start.startswith(magic)), None):
        target = folder / (path.stem if path.suffix.lower() in COMPRESSED_SUFFIXES else path.name)
        try:
            with opener(path) as source:
                _copy(source, target, path)
        except EOFError as error:
            raise EcgError("It is truncated: its compressed data stops part-way. Copy it again.") from error
        except (OSError, zlib.error, lzma.LZMAError) as error:
            if getattr(error, "errno", None):
                raise
            raise EcgError("It is damaged: its compressed data does not unpack. Copy it again.") from error
        return [target]
    with zipfile.ZipFile(path) as archive:
        entries = [entry for entry in archive.infolist() if not entry.is_dir()]
        entries = [entry for entry in entries if not PurePosixPath(entry.filename).name.startswith(".")]
        targets = [folder / PurePosixPath(entry.filename.replace("\\", "/")).name for entry in entries]
        if len(entries) > _MOST_MEMBERS or len(set(targets)) < len(targets):
            raise EcgError("It is an archive of many files. Unpack it, and give one recording.")
        check_unpacked(sum(entry.file_size for entry in entries), path)
        for entry, target in zip(entries, targets, strict=True):
            with archive.open(entry) as source:
                _copy(source, target, path)
    return targets


@contextmanager
def unpacked(path: Path) -> Iterator[Path]:
    """A temporary copy of what a compressed file holds, or the file itself if its suffix is none of theirs."""
    if path.suffix.lower() not in COMPRESSED_SUFFIXES:
        yield path
        return
    with tempfile.TemporaryDirectory(prefix="ecg-lm-") as folder:
        yield unpack(path, Path(folder))[0]
