"""Which reader a file needs. Its first bytes say what it is; its suffix decides only where they do not."""

import re
import tempfile
import zipfile
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path

import numpy as np

from ...errors import EcgError
from ..annotations import BEAT_SUFFIXES, beat_files, read_beat_annotations
from ..beat_times import BeatTimes, Source
from ..channels import Request
from ..evidence import keep_ecg
from ..lazy import LazySignal
from ..units import unit_problem
from .acq_files import read_acq
from .archives import COMPRESSED_SUFFIXES, unpack
from .array_files import read_matlab, read_numpy
from .cart_files import is_cart_xml, read_scp, read_xml
from .dicom_files import read_dicom
from .edf_files import read_edf
from .hdf5_files import read_hdf5
from .ishne_files import read_ishne
from .json_files import read_json
from .pdf.read import read_pdf
from .sheet_files import read_parquet, read_workbook
from .text.read import read_text
from .wfdb_files import lacks_signal, named_files, read_wfdb

Reader = Callable[[Path, Request], Source]


def _read_packed(path: Path, request: Request) -> Source:
    with tempfile.TemporaryDirectory(prefix="ecg-lm-") as folder:
        members = unpack(path, Path(folder))
        found = members if len(members) == 1 else find_recordings(Path(folder))
        if len(found) != 1 or _reader(found[0]) is _read_packed:
            raise EcgError("It is an archive that does not hold just one recording. Unpack it, and give one file.")
        source = read_file(found[0], request)
        return source if isinstance(source, BeatTimes) else replace(source, signal=np.asarray(source.signal))


_BY_SUFFIX: dict[str, Reader] = {
    ".edf": read_edf,
    ".bdf": read_edf,
    ".dcm": read_dicom,
    ".dicom": read_dicom,
    ".mat": read_matlab,
    ".npy": read_numpy,
    ".npz": read_numpy,
    ".scp": read_scp,
    ".acq": read_acq,
    ".h5": read_hdf5,
    ".hdf5": read_hdf5,
    ".xlsx": read_workbook,
    ".parquet": read_parquet,
    ".pdf": read_pdf,
}
_BY_BYTES: dict[bytes, Reader] = {
    rb"0 {7}.{160}(\d\d\.\d\d\.|.{16}\d{3,6} {2})|\xffBIOSEMI": read_edf,
    rb"ISHNE1\.0": read_ishne,
    rb".{0,512}%PDF-\d": read_pdf,
    rb".{128}DICM": read_dicom,
    rb"MATLAB 7\.3|\x89HDF\r\n|.{512}\x89HDF\r\n": read_hdf5,
    rb"MATLAB \d\.\d MAT-file": read_matlab,
    rb"\x93NUMPY": read_numpy,
    rb"PAR1[\0-\x1f]": read_parquet,
    rb"\x1f\x8b|BZh\d1AY|\xfd7zXZ": _read_packed,
    rb".{8}\0\0.{6}SCPECG|.{8}\0\0.{12}\0\0.{4}\x07\0\0\0": read_scp,
    rb"..(\0\0\0[\x1e-\xc8]\0\0..\0[\x01-\x3c]|[\x1e-\xc8]\0\0\0..\0\0[\x01-\x3c]\0)": read_acq,
}
_BY_TEXT: dict[bytes, Reader] = {
    rb"\s*<(\?xml|!DOCTYPE|!--|[A-Za-z][\w:.-]*(\s+xmlns|\s+\w+=|>\s*<))": read_xml,
    rb'\s*(\{\s*"|\[\s*[\[{])': read_json,
}
_FOREIGN = {
    b"\xd0\xcf\x11\xe0": "It is an old Excel or Office file. Save it as .xlsx or CSV.",
    b"\x89PNG": "It is a picture. Export the waveform itself.",
    b"\xff\xd8\xff": "It is a picture. Export the waveform itself.",
}
_SHARED_SUFFIXES = (".xml", ".json", ".ecg")  # other files have these too, so a folder's are looked into
_INTERVAL_SUFFIXES = (".hrm", ".ibi", ".rr", ".rri")
SUFFIXES = (".hea", ".dat", *_BY_SUFFIX, ".csv", ".tsv", ".txt", *_SHARED_SUFFIXES, *COMPRESSED_SUFFIXES)


def _start(path: Path, size: int = 1024) -> bytes:
    with path.open("rb") as file:
        return file.read(size)


def _zip_reader(path: Path) -> Reader:
    if not zipfile.is_zipfile(path):
        raise EcgError("It is truncated: its list of contents is missing. Copy it again.")
    with zipfile.ZipFile(path) as archive:
        names = archive.namelist()
    if "xl/workbook.xml" in names:
        return read_workbook
    return read_numpy if all(name.endswith(".npy") for name in names) else _read_packed


def _is_annotation_file(path: Path) -> bool:
    """The format has no signature, so its suffix or a header beside it must say so."""
    suffix, start = path.suffix.lower(), _start(path)
    if suffix in BEAT_SUFFIXES and suffix not in SUFFIXES:
        return bool(re.search(rb"[\0-\x08]", start)) and not start.startswith((b"\xff\xfe", b"\xfe\xff"))
    if (suffix in SUFFIXES and suffix not in BEAT_SUFFIXES) or not path.with_suffix(".hea").is_file():
        return False
    with path.open("rb") as file:
        file.seek(max(0, path.stat().st_size - 2))
        return file.read() == b"\0\0" and not start.startswith((b"ISHNE", b"PK"))


def _reader(path: Path) -> Reader:
    if not (start := _start(path)):
        raise EcgError("It is empty. Copy or export it again.")
    if _is_annotation_file(path):
        return read_beat_annotations
    if start.startswith(b"PK\x03\x04"):
        return _zip_reader(path)
    if advice := next((advice for magic, advice in _FOREIGN.items() if start.startswith(magic)), None):
        raise EcgError(advice)
    text = start.replace(b"\0", b"").lstrip(b"\xef\xbb\xbf\xff\xfe")
    for signatures, content in ((_BY_BYTES, start), (_BY_TEXT, text)):
        for signature, reader in signatures.items():
            if re.match(signature, content, re.S):
                return reader
    if path.suffix.lower() == ".dat" and b"\0" in start:
        raise EcgError(f"The header {path.stem}.hea is missing. Put it beside the signal file.")
    is_text = b"\n" in start and not re.search(rb"[\0-\x08]", start)
    return read_text if is_text else _BY_SUFFIX.get(path.suffix.lower(), read_text)


def _wfdb_base(path: Path) -> Path | None:
    """The record's name without a suffix, if the path belongs to a WFDB record."""
    suffix = path.suffix.lower()
    if not path.is_file() and path.with_name(path.name + ".hea").is_file():
        return path
    if path.is_file() and (suffix == ".hea" or (suffix in (".dat", ".mat") and path.with_suffix(".hea").is_file())):
        return path.with_suffix("")
    return None


def _read_record(base: Path, request: Request) -> Source:
    """A WFDB record's signal, or its beats if it has no signal file and just one file of beats."""
    header = base.with_name(base.name + ".hea")
    try:
        return read_wfdb(base, request)
    except EcgError:
        if not lacks_signal(header) or not (found := beat_files(header)):
            raise
    if len(found) > 1:
        names = " or ".join(path.name for path in found)
        raise EcgError(f"Its signal file is missing. Put it beside the header, or give {names} for the beat times.")
    return read_beat_annotations(found[0], request)


def read_file(path: Path, request: Request) -> Source:
    """Read a file, or open it if its format is read in blocks."""
    if base := _wfdb_base(path):
        reader: Reader = _read_record
        path = base.absolute()
    elif path.is_file():
        reader = _reader(path)
    else:
        raise EcgError("It is a folder. Give one file." if path.is_dir() else "There is no such file. Check the path.")
    recording = reader(path, request)
    if isinstance(recording, BeatTimes):
        return recording
    if request.leads is None:
        recording = keep_ecg(recording, strict=reader in (read_edf, read_acq))
    states_units = isinstance(recording.signal, LazySignal) or reader in (
        read_dicom,
        read_xml,
        read_scp,
        read_acq,
        read_pdf,
    )
    return recording if states_units or not unit_problem(recording) else replace(recording, unit=None)


def _is_recording(path: Path) -> bool:
    suffix = path.suffix.lower()
    if suffix in COMPRESSED_SUFFIXES:
        return Path(path.stem).suffix.lower() in (".csv", ".tsv", ".txt", ".edf", ".bdf")
    if suffix == ".xml":
        return is_cart_xml(path)
    if suffix in _SHARED_SUFFIXES:
        try:
            return bool(re.search(rb"^ISHNE1|valueSampledData", _start(path, 1 << 16)))
        except OSError:
            return False
    return suffix in SUFFIXES and not path.name.startswith("~$")  # Excel's lock on an open file


def _beats_in_place_of(header: Path) -> Path:
    """The header, or the one file of beats of a record that has no signal."""
    found = beat_files(header) if lacks_signal(header) else []
    return found[0] if len(found) == 1 else header


def find_recordings(folder: Path) -> list[Path]:
    """The recordings in a folder and below it, each once. A WFDB record is listed by its header.

    A file of beats is listed only where there is no signal of the same name.
    """
    found = sorted(
        p
        for p in folder.rglob("*")
        if p.is_file() and not any(part.startswith(".") for part in p.relative_to(folder).parts)
    )
    headers = [path for path in found if path.suffix.lower() == ".hea"]
    parts = {path.with_name(name) for path in headers for name in named_files(path)}
    signals = [path for path in found if path not in parts and _is_recording(path)]
    beats = [path for path in found if path.suffix.lower() in (*BEAT_SUFFIXES, *_INTERVAL_SUFFIXES)]
    annotated = {path.with_suffix(".hea") for path in beats}
    named = {*signals, *(path.with_suffix("") for path in signals)}
    databases = {path.parent for path in headers}  # where annotations without a header are spare copies
    alone = [
        path
        for path in beats
        if path.suffix.lower() not in SUFFIXES and path.with_suffix("") not in named and path.parent not in databases
    ]
    return sorted([*(_beats_in_place_of(path) if path in annotated else path for path in signals), *alone])
