"""Downloads from PhysioNet, through `pooch`, that are checked, and appear whole or not at all.

A list of checksums may be absent, short or cut off, so `RECORDS` and the headers also say which files belong.
"""

import logging
import os
import re
import urllib.parse
import warnings
import zipfile
from collections.abc import Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from http import HTTPStatus
from pathlib import Path, PurePosixPath
from typing import Any, NamedTuple

import pooch
import requests
from tqdm.auto import tqdm
from urllib3.util import Retry

from ..errors import EcgError, EcgWarning
from ..io.formats.wfdb_files import named_files
from ..io.leads import STANDARD_LEADS
from ..storage import write_text
from .database import Database

_PHYSIONET = "https://physionet.org/files"
_LISTS = ("SHA256SUMS.txt", "SHA256SUMS")
_ENTRY = re.compile(r"(?P<sum>[0-9a-f]{64}) +\*?(?:\./)?(?P<name>\S.*?)\s*")
_MANIFEST = ".downloaded"  # the files that are known to be whole, and which parts they make; empty while in doubt
_PART = "# "  # opens a line of the manifest that names a part; one that names none stands for all
_MOST_MISSES = 3  # after which a kind of file that no record has shown is no longer asked for

_CONNECTIONS, _RETRIES, _TIMEOUT_SECONDS = 8, 4, 60
_ABSENT = (HTTPStatus.NOT_FOUND, HTTPStatus.GONE, HTTPStatus.FORBIDDEN)  # object stores answer with the last
# A busy server is asked again when it says. `pooch` itself tries again after a broken connection or a wrong checksum.
_WHEN_BUSY = Retry(
    total=_RETRIES,
    connect=0,
    read=0,
    status_forcelist=(408, 425, 429, 500, 502, 503, 504),
    backoff_factor=0.5,
    retry_after_max=600,
    raise_on_status=False,
)


class _RefusedError(Exception):
    """The server will not send a file. It is no `ValueError`, since `pooch` tries again after those."""


class _AbsentError(_RefusedError):
    """The server does not have the file."""


class _Layout(NamedTuple):
    """What a project's lists may not tell.

    Attributes:
        folders: Those with lists of their own, as the older Challenges have.
        named: Files that are no part of a record. Each is given by the places where it may be.
        archive: One file that holds all the records, where the server has it.
        suffixes: What a record may have beside its header.
    """

    folders: tuple[str, ...] = ()
    named: tuple[tuple[str, ...], ...] = ()
    archive: str = ""
    suffixes: tuple[str, ...] = ("dat", "mat", "atr", "qrs", "pu0", "pu1", "q1c")


_LAYOUTS = {
    "challenge-2017": _Layout(("training/",), (("REFERENCE-v3.csv", "training/REFERENCE-v3.csv"),), "training2017.zip"),
    "challenge-2015": _Layout(("training/",)),
    "challenge-2014": _Layout(("set-p/",)),
    "ptb-xl": _Layout(named=(("ptbxl_database.csv",), ("scp_statements.csv",))),
    "ludb": _Layout(suffixes=("dat", *(lead.lower() for lead in STANDARD_LEADS))),
}


def _record_files(record: str, suffixes: Iterable[str]) -> list[str]:
    if number := re.fullmatch(r"bidmc(\d+)", record):
        return [f"bidmc_csv/bidmc_{number[1]}_{part}" for part in ("Fix.txt", "Signals.csv")]
    return [f"{record}.{suffix}" for suffix in ("hea", *suffixes)]


class _Download:
    """`parts` are the folders that are wanted, or None for all."""

    def __init__(self, database: Database, folder: Path, parts: list[str] | None) -> None:
        self.database, self.folder, self.parts = database, folder, parts
        self.base = f"{os.environ.get('ECG_LM_MIRROR', _PHYSIONET).rstrip('/')}/{database.project}"
        self.layout = _LAYOUTS.get(database.project.partition("/")[0], _Layout())
        self.sums: dict[str, str] = {}
        self.have: set[str] = set()
        self.cut_off = False
        self.session = requests.Session()
        self.session.mount(self.base, requests.adapters.HTTPAdapter(pool_maxsize=_CONNECTIONS, max_retries=_WHEN_BUSY))

    def _url(self, name: str) -> str:
        return f"{self.base}/{urllib.parse.quote(name)}"

    def _belongs(self, name: str) -> bool:
        path = PurePosixPath(name)
        safe = not path.is_absolute() and ".." not in path.parts and not re.search(r"[\\:]", name)
        wanted = self.parts is None or "/" not in name or name.startswith(tuple(self.parts))
        return safe and wanted and bool(re.fullmatch(self.database.files, name))

    def _stream(self, url: str, target: str, _: pooch.Pooch | None) -> None:
        """A downloader for `pooch`, whose own opens a new connection for each file."""
        with self.session.get(url, stream=True, timeout=_TIMEOUT_SECONDS) as response:
            if not response.ok:
                kind = _AbsentError if response.status_code in _ABSENT else _RefusedError
                raise kind(f"the server answered {response.status_code}")
            if response.headers.get("Content-Type", "").startswith("text/html"):
                raise _AbsentError("a web page came in its place")
            os.unlink(target)  # only its owner may read it, and databases are often shared
            with open(target, "xb") as file:
                file.writelines(response.iter_content(1 << 16))

    def _get(self, name: str, optional: bool = False, saved_as: str | None = None) -> bool:
        """Make a whole copy of a file, unless there is one. Returns False if it is `optional` and absent."""
        if name in self.have:
            return True
        local, url = saved_as or name, self._url(name)
        (self.folder / local).parent.mkdir(parents=True, exist_ok=True)
        checksum = None if saved_as else self.sums.get(name)
        try:
            pooch.Pooch(self.folder, "", {local: checksum}, {local: url}, _RETRIES).fetch(
                local, downloader=self._stream
            )
        except (_RefusedError, requests.RequestException, ValueError) as error:
            if optional and isinstance(error, _AbsentError):
                return False
            cause = "it does not match its published checksum" if type(error) is ValueError else error
            raise EcgError(
                f"Could not download {url}: {cause}. Check ECG_LM_MIRROR, or run the same command again to resume."
            ) from None
        if not saved_as:
            self.have.add(name)
        return True

    def _get_all(self, names: list[str]) -> None:
        """Over several connections. Only a file that has a checksum must be there."""
        pool = ThreadPoolExecutor(_CONNECTIONS)
        try:
            done = pool.map(lambda name: self._get(name, optional=name not in self.sums), names)
            list(tqdm(done, self.database.project, len(names), unit="file", disable=None))
        finally:
            pool.shutdown(cancel_futures=True)

    def _text(self, name: str) -> str:
        """A list, fetched afresh; empty if the server has none."""
        path = self.folder / ".list"
        path.unlink(missing_ok=True)
        if not self._get(name, optional=True, saved_as=path.name):
            return ""
        text = path.read_text(encoding="utf-8", errors="replace")
        path.unlink()
        return text

    def _read_sums(self) -> None:
        for folder in ("", *self.layout.folders):
            text = next(filter(None, (self._text(folder + name) for name in _LISTS)), "")
            *lines, last = text.split("\n")
            if last.strip():
                entry = _ENTRY.fullmatch(last)
                if entry and self._belongs(folder + entry["name"]):
                    lines.append(last)
                else:
                    self.cut_off = True
            for entry in filter(None, map(_ENTRY.fullmatch, lines)):
                self.sums[folder + entry["name"].removeprefix(folder)] = entry["sum"]

    def _records(self, folder: str) -> Iterator[str]:
        """Where checksums already name the files, a server that fails on `RECORDS` does not stop the download."""
        name = f"{folder}RECORDS"
        unlisted = bool(self.sums) and name not in self.sums and not self.cut_off
        try:
            entries = self._text(name).split()
        except EcgError:
            if not unlisted:
                raise
            entries = []
        for entry in entries:
            if not entry.endswith("/"):
                yield folder + entry
            elif re.fullmatch(r"([\w-]+/)+", entry) and folder.count("/") < 4:
                yield from self._records(folder + entry)

    def _get_archive(self) -> bool:
        name = self.layout.archive
        if not name or not self._get(name, optional=True):
            return False
        try:
            with zipfile.ZipFile(self.folder / name) as archive:
                archive.extractall(self.folder)
        except (zipfile.BadZipFile, EOFError) as error:
            (self.folder / name).unlink()
            raise EcgError(f"{self._url(name)} arrived damaged. Run the same command again.") from error
        return True

    def _get_records(self) -> bool:
        """Returns whether the server's list of records confirms that none is missing."""
        records = [record for folder in self.layout.folders or [""] for record in self._records(folder)]
        if self.cut_off and not records:
            raise EcgError(f"The list of files at {self.base} is cut off. Run the same command again to resume.")
        listed = [name for name in self.sums if self._belongs(name) and name != self.layout.archive]
        headers = [name.removesuffix(".hea") for name in listed if name.endswith(".hea")]
        likely = (name for record in [*records, *headers] for name in _record_files(record, self.layout.suffixes))
        names = list(dict.fromkeys([*listed, *filter(self._belongs, likely if records else ())]))
        if not names:
            raise EcgError(f"{self.base} lists none of the database's files. Check ECG_LM_MIRROR.")
        suffixes = {".hea", *(PurePosixPath(name).suffix for name in listed)}
        for suffix in sorted({PurePosixPath(name).suffix for name in names} - suffixes):
            first = [name for name in names if name.endswith(suffix)][:_MOST_MISSES]
            if any(self._get(name, optional=True) for name in first):
                suffixes.add(suffix)
        self._get_all([name for name in names if PurePosixPath(name).suffix in suffixes])
        for header in [PurePosixPath(name) for name in self.have if name.endswith(".hea")]:
            for part in named_files(self.folder / header):
                if not part.endswith(".hea") and self._belongs(name := str(header.with_name(part))):
                    self._get(name)
        return bool(records)

    def _fetch(self) -> bool:
        self._read_sums()
        whole = self._get_archive() or self._get_records()
        for places in self.layout.named:
            if not any(self._get(name, optional=True) for name in places):
                raise EcgError(f"{self.base} has no {places[0]}. Check ECG_LM_MIRROR.")
        return whole

    def run(self, earlier: Iterable[str] = ()) -> None:
        """`earlier` are the lines of a manifest that still hold."""
        logger = pooch.get_logger()
        level = logger.level
        logger.setLevel(logging.WARNING)  # it would print a line for each file
        try:
            with self.session:
                whole = self._fetch()
        finally:
            logger.setLevel(level)
        lines = {*earlier, *self.have, *(_PART + part for part in self.parts or ())}
        write_text(self.folder / _MANIFEST, "\n".join(sorted(lines)) if whole else "")
        if unchecked := len(self.have - set(self.sums)):
            message = (
                f"{unchecked:,} files of {self.database.project} have no published checksum to be checked against."
            )
            warnings.warn(message, EcgWarning, stacklevel=2)


def _parts(database: Database, options: dict[str, Any]) -> list[str] | None:
    return database.parts(**options) if database.parts else None


def download_database(database: Database, folder: Path, options: dict[str, Any]) -> None:
    """Fill an absent or empty `folder` with what the loader's options need. `ECG_LM_MIRROR` stands for PhysioNet."""
    partial = folder.with_name(f".{folder.name}.partial")
    _Download(database, partial, _parts(database, options)).run()
    if folder.is_dir():
        folder.rmdir()  # Windows cannot rename onto a folder, even an empty one
    os.replace(partial, folder)


def mend_database(database: Database, folder: Path, options: dict[str, Any]) -> None:
    """Fetch what an earlier download lacks for these options. A folder that is no download is left alone."""
    manifest = folder / _MANIFEST
    if not (manifest.is_file() or (folder / _LISTS[0]).is_file()):
        return
    lines = manifest.read_text(encoding="utf-8").splitlines() if manifest.is_file() else []
    held = {line.removeprefix(_PART) for line in lines if line.startswith(_PART)}
    intact = bool(lines) and all(line.startswith(_PART) or (folder / line).is_file() for line in lines)
    parts = _parts(database, options)
    if intact and (not held or held.issuperset(parts or ())):
        return
    try:
        _Download(database, folder, parts).run(lines if intact else ())
    except (EcgError, OSError) as error:
        raise EcgError(f"{folder} may be incomplete. {error} To use it as it is, leave download=True out.") from error
