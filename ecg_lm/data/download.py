"""Downloads from PhysioNet that resume, are checked, and appear whole or not at all."""

import hashlib
import http.client
import os
import re
import shutil
import urllib.error
import urllib.parse
import urllib.request
import zipfile
from pathlib import Path, PurePosixPath

from tqdm.auto import tqdm

from ..errors import EcgError
from .database import Database

_PHYSIONET = "https://physionet.org/files"
_TIMEOUT = 60
_ATTEMPTS = 3


def _digest(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def _append(url: str, path: Path) -> None:
    """Fetch the part of the file that is not there yet."""
    have = path.stat().st_size if path.exists() else 0
    request = urllib.request.Request(url, headers={"Range": f"bytes={have}-"} if have else {})
    try:
        with urllib.request.urlopen(request, timeout=_TIMEOUT) as response:
            with path.open("ab" if response.status == 206 else "wb") as file:
                shutil.copyfileobj(response, file)
            if response.length:
                raise ConnectionError("the connection closed early")
    except urllib.error.HTTPError as error:
        if error.code != http.client.REQUESTED_RANGE_NOT_SATISFIABLE:  # which means that nothing is left to fetch
            raise


def _fetch(url: str, path: Path, checksum: str | None) -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    if path.exists() and _digest(path) == checksum:
        return
    for _ in range(_ATTEMPTS):
        try:
            _append(url, path)
        except (OSError, http.client.HTTPException) as error:
            cause = str(error)
            continue
        if checksum in (None, _digest(path)):
            return
        cause = "it does not match its published checksum"
        path.unlink()
    raise EcgError(f"Could not download {url}: {cause}. Run the same command again to resume.")


def download_database(database: Database, folder: Path) -> None:
    """Fill `folder`, which must be absent or empty. `ECG_LM_MIRROR` replaces PhysioNet's address."""
    base = f"{os.environ.get('ECG_LM_MIRROR', _PHYSIONET).rstrip('/')}/{database.project}"
    partial = folder.with_name(f".{folder.name}.partial")
    sums = partial / "SHA256SUMS.txt"
    sums.unlink(missing_ok=True)
    _fetch(f"{base}/{sums.name}", sums, None)
    listed = re.findall(r"^([0-9a-f]{64}) +\*?(\S.*?)\s*$", sums.read_text(errors="replace"), re.M)
    wanted = {
        name: checksum
        for checksum, name in listed
        if re.fullmatch(database.files, name) and ".." not in PurePosixPath(name).parts
    }
    if not wanted:
        raise EcgError(f"{base}/{sums.name} lists none of the database's files. Check ECG_LM_MIRROR.")
    for name, checksum in tqdm(wanted.items(), desc=database.project, unit="file", disable=None):
        _fetch(f"{base}/{urllib.parse.quote(name)}", partial / name, checksum)
        if name.endswith(".zip"):
            with zipfile.ZipFile(partial / name) as archive:
                archive.extractall(partial)
    os.replace(partial, folder)
