"""Downloads from PhysioNet that resume, are checked, and appear whole or not at all.

A list of checksums may be absent, short or cut off, so `RECORDS` and the headers also say which files belong.
"""

import os
import re
import urllib.parse
import warnings
import zipfile
from collections import Counter
from collections.abc import Iterable, Iterator
from pathlib import Path, PurePosixPath
from typing import NamedTuple

from tqdm.auto import tqdm

from ..errors import EcgError, EcgWarning
from ..io.formats.wfdb_files import named_files
from ..io.leads import STANDARD_LEADS
from ..storage import write_text
from .database import Database
from .transfer import ATTEMPTS, AbsentError, fetch

_PHYSIONET = "https://physionet.org/files"
_LISTS = ("SHA256SUMS.txt", "SHA256SUMS")
_ENTRY = re.compile(r"(?P<sum>[0-9a-f]{64}) +\*?(?:\./)?(?P<name>\S.*?)\s*")
_MANIFEST = ".downloaded"  # the files of a database known to be whole; empty while that is in doubt
_MOST_MISSES = 3  # after which a kind of file that no record has shown is no longer asked for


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
    "challenge-2014": _Layout(("set-p/",)),
    "ptb-xl": _Layout(named=(("ptbxl_database.csv",), ("scp_statements.csv",))),
    "ludb": _Layout(suffixes=("dat", *(lead.lower() for lead in STANDARD_LEADS))),
}


def _record_files(record: str, suffixes: Iterable[str]) -> list[str]:
    if number := re.fullmatch(r"bidmc(\d+)", record):
        return [f"bidmc_csv/bidmc_{number[1]}_{part}" for part in ("Fix.txt", "Signals.csv")]
    return [f"{record}.{suffix}" for suffix in ("hea", *suffixes)]


class _Download:
    def __init__(self, database: Database, folder: Path) -> None:
        self.database, self.folder = database, folder
        self.base = f"{os.environ.get('ECG_LM_MIRROR', _PHYSIONET).rstrip('/')}/{database.project}"
        self.layout = _LAYOUTS.get(database.project.partition("/")[0], _Layout())
        self.sums: dict[str, str] = {}
        self.have: set[str] = set()
        self.cut_off = False

    def _url(self, name: str) -> str:
        return f"{self.base}/{urllib.parse.quote(name)}"

    def _belongs(self, name: str) -> bool:
        path = PurePosixPath(name)
        safe = not path.is_absolute() and ".." not in path.parts and not re.search(r"[\\:]", name)
        return safe and bool(re.fullmatch(self.database.files, name))

    def _text(self, name: str, attempts: int = ATTEMPTS) -> str:
        """A list, fetched afresh; empty if the server has none."""
        path = self.folder / ".list"
        try:
            fetch(self._url(name), path, attempts=attempts)
            return path.read_text(encoding="utf-8", errors="replace")
        except AbsentError:
            return ""
        finally:
            path.unlink(missing_ok=True)
            path.with_name(".list.part").unlink(missing_ok=True)

    def _get(self, name: str, optional: bool = False) -> bool:
        try:
            if name not in self.have:
                fetch(self._url(name), self.folder / name, self.sums.get(name))
        except AbsentError:
            if not optional:
                raise
            return False
        self.have.add(name)
        return True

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
            entries = self._text(name, 2 if unlisted else ATTEMPTS).split()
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
        seen: set[str] = {".hea"}
        misses: Counter[str] = Counter()
        for name in tqdm(names, desc=self.database.project, unit="file", disable=None):
            if (suffix := PurePosixPath(name).suffix) in seen or name in self.sums or misses[suffix] < _MOST_MISSES:
                if self._get(name, optional=name not in self.sums):
                    seen.add(suffix)
                misses[suffix] += 1
        for header in [PurePosixPath(name) for name in self.have if name.endswith(".hea")]:
            for part in named_files(self.folder / header):
                if not part.endswith(".hea") and self._belongs(name := str(header.with_name(part))):
                    self._get(name)
        return bool(records)

    def run(self) -> None:
        self._read_sums()
        whole = self._get_archive() or self._get_records()
        for places in self.layout.named:
            if not any(self._get(name, optional=True) for name in places):
                raise EcgError(f"{self.base} has no {places[0]}. Check ECG_LM_MIRROR.")
        write_text(self.folder / _MANIFEST, "\n".join(sorted(self.have)) if whole else "")
        if unchecked := len(self.have - set(self.sums)):
            message = (
                f"{unchecked:,} files of {self.database.project} have no published checksum to be checked against."
            )
            warnings.warn(message, EcgWarning, stacklevel=2)


def download_database(database: Database, folder: Path) -> None:
    """Fill `folder`, which must be absent or empty. `ECG_LM_MIRROR` replaces PhysioNet's address."""
    partial = folder.with_name(f".{folder.name}.partial")
    _Download(database, partial).run()
    if folder.is_dir():
        folder.rmdir()  # Windows cannot rename onto a folder, even an empty one
    os.replace(partial, folder)


def mend_database(database: Database, folder: Path) -> None:
    """Fetch what an earlier download lacks, unless it is known to be whole. Any other folder is left alone."""
    manifest = folder / _MANIFEST
    if not (manifest.is_file() or (folder / _LISTS[0]).is_file()):
        return
    names = manifest.read_text(encoding="utf-8").split("\n") if manifest.is_file() else [""]
    if all((folder / name).is_file() for name in names):
        return
    try:
        _Download(database, folder).run()
    except (EcgError, OSError) as error:
        warnings.warn(f"{folder} may be incomplete, and is used as it is. {error}", EcgWarning, stacklevel=2)
