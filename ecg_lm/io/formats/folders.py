"""Which of a folder's files are recordings."""

import os
import re
import warnings
from collections import Counter
from pathlib import Path

from ...errors import EcgError
from ..annotations import BEAT_SUFFIXES, beat_files
from .archives import COMPRESSED_SUFFIXES
from .cart_files import is_cart_xml
from .pdf.read import is_printout
from .wfdb_files import lacks_signal, named_files

_SHARED_SUFFIXES = (".xml", ".json", ".ecg")  # other files have these too, so a folder's are looked into
_PACKED_SUFFIXES = (".csv", ".tsv", ".txt", ".edf", ".bdf", ".fif", ".jsonl")
_INTERVAL_SUFFIXES = (".hrm", ".ibi", ".rr", ".rri")
SUFFIXES = (
    ".hea", ".dat", ".edf", ".bdf", ".dcm", ".dicom", ".mat", ".npy", ".npz", ".scp", ".acq", ".h5", ".hdf5", ".xlsx",
    ".parquet", ".pdf", ".vhdr", ".fif", ".jsonl", ".ndjson", ".csv", ".tsv", ".txt",
    *_SHARED_SUFFIXES, *COMPRESSED_SUFFIXES,
)  # fmt: skip
_SYSTEM_FOLDERS = ("lost+found", "System Volume Information", "$RECYCLE.BIN", "__MACOSX")
_MOST_NAMED = 5
_DICOM_WAVEFORM = rb".{128}DICM.*1\.2\.840\.10008\.5\.1\.4\.1\.1\.9\."  # the class of what it stores
_BIDS_TABLE = re.compile(r"(participants|samples|.*_(events|channels|electrodes|scans|sessions|stim))\.tsv(\.gz)?")
_ABOUT_FOLDER = re.compile(r"(readme|licen[cs]e|changes|records|annotators|dicomdir|thumbs\.db|desktop\.ini).*", re.I)


class PassedOverNotice(UserWarning):
    """A folder has files that are no recordings. That is common, so it is no `EcgWarning`."""


def _starts_with(path: Path, pattern: bytes, size: int) -> bool:
    try:
        with path.open("rb") as file:
            return bool(re.match(pattern, file.read(size), re.S))
    except OSError:
        return False


def _is_recording(path: Path) -> bool:
    suffix = path.suffix.lower()
    if path.name.startswith("~$") or _BIDS_TABLE.fullmatch(path.name):  # the first is Excel's lock on an open file
        return False
    if suffix in COMPRESSED_SUFFIXES:
        return Path(path.stem).suffix.lower() in _PACKED_SUFFIXES
    if suffix == ".xml":
        return is_cart_xml(path)
    if suffix in _SHARED_SUFFIXES:
        return _starts_with(path, rb'ISHNE1|.*(valueSampledData|"dataType": ?"ECG")', 1 << 16)
    return suffix in SUFFIXES or _starts_with(path, _DICOM_WAVEFORM, 512)


def _without_documents(paths: list[Path]) -> list[Path]:
    """A few PDFs among other recordings may be papers or forms, so they are looked into."""
    pdfs = {path for path in paths if path.suffix.lower() == ".pdf"}
    return [path for path in paths if path not in pdfs or 2 * len(pdfs) > len(paths) or is_printout(path)]


def _with_beat_files(signals: list[Path], found: list[Path]) -> list[Path]:
    """A file of beats is listed only where there is no signal of the same name."""
    beats = [path for path in found if path.suffix.lower() in BEAT_SUFFIXES]
    annotated = {path.with_suffix(".hea") for path in beats}
    named = {*signals, *(path.with_suffix("") for path in signals)}
    databases = {path.parent for path in signals if path.suffix == ".hea"}  # whose other annotations are spare copies
    beats = [path for path in beats if path.suffix.lower() not in SUFFIXES and path.parent not in databases]
    beats += [path for path in found if path.suffix.lower() in _INTERVAL_SUFFIXES]
    listed = [path for path in beats if path.with_suffix("") not in named]
    for path in signals:
        in_place = beat_files(path) if path in annotated and lacks_signal(path) else []
        listed.append(in_place[0] if len(in_place) == 1 else path)
    return sorted(listed)


def _bare(path: Path) -> Path:
    return path.with_name(path.name.partition(".")[0])


def files_below(folder: Path) -> list[Path]:
    """The files in a folder and below it, but for hidden ones. Links to folders are followed, each to its files once.

    A broken link is listed, so that reading it says what is wrong.
    """

    def refuse(error: OSError) -> None:
        raise EcgError(f"{error.filename} cannot be read ({error.strerror}). Make it readable, or move it away.")

    found, seen, tops = [], set(), [folder]
    above = folder.resolve().parents
    for top in tops:  # links come last, so that a folder goes by its own name if it has one here
        for parent, folders, files in os.walk(top, onerror=refuse):
            if (real := Path(parent).resolve()) in seen or real in above:
                folders.clear()
                continue
            seen.add(real)
            folders[:] = sorted(name for name in folders if not name.startswith(".") and name not in _SYSTEM_FOLDERS)
            tops += [path for name in folders if (path := Path(parent, name)).is_symlink()]
            paths = (Path(parent, name) for name in files if not name.startswith("."))
            found += [path for path in paths if path.is_file() or not path.exists()]
    return sorted(found)


def scan_folder(folder: Path) -> tuple[list[Path], list[Path]]:
    """The recordings, and the files that are neither one, nor part of one, nor about the folder."""
    found = files_below(folder)
    headers = [path for path in found if path.suffix.lower() == ".hea"]
    parts = {path.with_name(name) for path in headers for name in named_files(path)}
    others = [path for path in found if path not in parts]
    listed = _with_beat_files(_without_documents(list(filter(_is_recording, others))), found)
    # A DICOM file's name may be a long number with dots, and then its first part tells nothing.
    stems = {_bare(path) for path in listed if not path.suffix[1:].isdecimal()}
    known = set(listed)
    unknown = [path for path in others if path not in known and not _ABOUT_FOLDER.match(path.name)]
    return listed, [path for path in unknown if _bare(path) not in stems or path.suffix.lower() in _INTERVAL_SUFFIXES]


def find_recordings(folder: Path) -> list[Path]:
    """The recordings in a folder and below it, each once. A notice names the files that were passed over.

    A WFDB record is listed by its header, or by its file of beats if it has no signal.
    """
    listed, passed_over = scan_folder(folder)
    if passed_over:
        kinds = Counter(path.suffix.lower() if path.suffix[1:2].isalpha() else "other" for path in passed_over)
        counts = ", ".join(f"{count:,} {kind}" for kind, count in kinds.most_common(5))
        files = "1 file was" if len(passed_over) == 1 else f"{len(passed_over):,} files were"
        names = ", ".join(str(path.relative_to(folder)) for path in passed_over[:_MOST_NAMED])
        more = " and others" if len(passed_over) > _MOST_NAMED else ""
        message = f"{folder}: {files} passed over as no recording ({counts}): {names}{more}. Give one alone to see why."
        warnings.warn(message, PassedOverNotice, stacklevel=2)
    return listed
