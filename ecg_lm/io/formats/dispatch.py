"""Which reader a file needs. Its first bytes say what it is; its suffix decides only where they do not."""

import re
import tempfile
import warnings
import zipfile
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

import numpy as np

from ...errors import EcgError, EcgWarning
from ...storage import PathLike
from ..annotations import BEAT_SUFFIXES, beat_files, read_beat_annotations
from ..channels import Request
from ..evidence import keep_ecg, looks_like_pulse
from ..leads import PLAIN_NAME
from ..recording import BeatTimes, LazySignal, Recording, Source
from ..units import unit_problem
from .archives import unpack
from .array_files import read_hdf5, read_matlab, read_numpy
from .cart_files import read_scp, read_xml
from .dicom_files import read_dicom
from .edf_files import read_edf
from .folders import SUFFIXES, scan_folder
from .ishne_files import read_ishne
from .json_files import read_json
from .lab_files import BRAINVISION_PARTS, brainvision_parts, read_acq, read_brainvision, read_fif
from .pdf.read import read_pdf
from .table_files import PULSE_COLUMN, read_bids, read_parquet, read_workbook, sidecars
from .text_files import read_text
from .wfdb_files import lacks_signal, read_wfdb, record_files

Reader = Callable[[Path, Request], Source]


def _read_packed(path: Path, request: Request) -> Source:
    with tempfile.TemporaryDirectory(prefix="ecg-lm-") as folder:
        members = unpack(path, Path(folder))
        found = members if len(members) == 1 else scan_folder(Path(folder))[0]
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
    rb"(\xef\xbb\xbf)?Brain ?Vision.{0,20} Header File": read_brainvision,
    rb"\0\0\0\x64\0\0\0\x1f\0\0\0\x14": read_fif,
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


_EXPORT = "Export the waveform as CSV, EDF, WFDB or DICOM."
_PICTURE = "It is a picture, such as a scan or photograph, and traces are not read from those. " + _EXPORT
# What a file seems to be, and what to do, when it is in no format that is read
_NOT_READ = {
    rb"\xd0\xcf\x11\xe0": "It is an old Excel or Office file. Save it as .xlsx or CSV.",
    rb"\x89PNG|\xff\xd8\xff|GIF8[79]a|II\*\0|MM\0\*|RIFF....WEBP|....ftyp(hei[cx]|mif1|avif)|BM....\0{4}": _PICTURE,
    rb"RIFF....WAVE|fLaC|OggS|ID3[\2-\4]": f"It is a sound file. {_EXPORT}",
    rb"....ftyp": f"It is a video. {_EXPORT}",
    rb"SQLite format 3": f"It is an SQLite database. {_EXPORT}",
    rb"\x80[\2-\5][\x95c\](}]": "It is a Python pickle, which is never loaded. Save plain arrays with np.savez.",
    rb"Rar!\x1a|7z\xbc\xaf|\x28\xb5\x2f\xfd|.{257}ustar": "It is an archive of a kind that is not read. Unpack it.",
    rb"XDF:": f"It is an XDF log of Lab Streaming Layer, which is not read. {_EXPORT}",
    rb"\x40\x20MFR ": f"It is an MFER waveform, which is not read. {_EXPORT}",
    rb"GDF \d": f"It is a GDF recording, which is not read. {_EXPORT}",
    rb".{8}\.FIT": "It is a FIT activity file, which is not read. Export its RR intervals as text.",
    rb"%!PS|\{\\rtf": "It is a PostScript or RTF document. Save it as a PDF with its traces as lines.",
    rb"(?i)\s*<(!doctype html|html)": "It is a web page, as a failed download may leave. Download the file again.",
    rb"version https://git-lfs": "It is a Git LFS pointer, and not the file itself. Run `git lfs pull`.",
}
_CONTROL = re.compile(rb"[\x01-\x08\x0e-\x19\x1c-\x1f]")  # but for NUL, with which loggers pad their text
_MOST_CONTROL = 0.05  # of a text's bytes; a serial log may open with a few
_UTF_16_MARKS = (b"\xff\xfe", b"\xfe\xff")
_MOSTLY_OTHER_SIGNALS = (read_edf, read_acq, read_brainvision, read_fif)
_CALIBRATED = (read_dicom, read_xml, read_scp, read_acq, read_pdf)  # as are all formats that are read in blocks


def _start(path: Path, size: int = 1024) -> bytes:
    with path.open("rb") as file:
        return file.read(size)


def _zip_reader(path: Path) -> Reader:
    if not zipfile.is_zipfile(path):
        raise EcgError("It is truncated: its list of contents is missing. Copy it again.")
    with zipfile.ZipFile(path) as archive:
        names = archive.namelist()
    if "word/document.xml" in names or "ppt/presentation.xml" in names:
        raise EcgError("It is a Word or PowerPoint document. Give the ECG's own file.")
    if "xl/workbook.xml" in names:
        return read_workbook
    return read_numpy if all(name.endswith(".npy") for name in names) else _read_packed


def _is_annotation_file(path: Path) -> bool:
    """The format has no signature, so its suffix or a header beside it must say so."""
    suffix, start = path.suffix.lower(), _start(path)
    if suffix in BEAT_SUFFIXES and suffix not in SUFFIXES:
        return bool(re.search(rb"[\0-\x08]", start)) and not start.startswith(_UTF_16_MARKS)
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
    for signature, advice in _NOT_READ.items():
        if re.match(signature, start, re.S):
            raise EcgError(advice)
    text = start.replace(b"\0", b"").lstrip(b"\xef\xbb\xbf\xff\xfe")
    for signatures, content in ((_BY_BYTES, start), (_BY_TEXT, text)):
        for signature, reader in signatures.items():
            if re.match(signature, content, re.S):
                return reader
    if path.suffix.lower() == ".dat" and b"\0" in start:
        raise EcgError(f"The header {path.stem}.hea is missing. Put it beside the signal file.")
    is_text = b"\n" in start and not re.search(rb"[\0-\x08]", start)
    if not is_text and path.suffix.lower() in _BY_SUFFIX:
        return _BY_SUFFIX[path.suffix.lower()]
    if len(_CONTROL.findall(start)) > _MOST_CONTROL * len(start) and not start.startswith(_UTF_16_MARKS):
        raise EcgError(f"It is binary, in no format known here; it may be a recorder's own. {_EXPORT}")
    return read_text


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


def _warn_of_pulse(recording: Recording, path: Path) -> None:
    """A lone channel that is not named as an ECG is read on trust, so say if it looks like something else."""
    name = recording.leads[0]
    unnamed = name.isdecimal() or name == PULSE_COLUMN or PLAIN_NAME.fullmatch(name)
    if len(recording.leads) == 1 and unnamed and looks_like_pulse(recording.signal, recording.sampling_rate):
        message = f"{path.name}: Its signal is not named as an ECG, and looks like a finger pulse or a pressure wave."
        warnings.warn(message, EcgWarning, stacklevel=2)


def files_of(path: PathLike) -> list[Path]:
    """Every file that a recording is read from, the one given first. Nothing is raised for a missing or damaged one.

    Those are a WFDB record's headers and signal files, or its beats if it has no signal, and the companions of a BIDS
    table or a BrainVision header.
    """
    path = Path(path)
    files = [path]
    with suppress(OSError):
        if base := _wfdb_base(path):
            header = base.with_name(base.name + ".hea")
            files += record_files(header)
            has_signal = any(file.suffix != ".hea" and file.is_file() for file in files[1:])
            files += beat_files(header) if not has_signal and lacks_signal(header) else []
        elif path.suffix.lower() in (".vhdr", *BRAINVISION_PARTS) and (header := path.with_suffix(".vhdr")).is_file():
            files += [header, *(header.parent / name for name in brainvision_parts(header))]
        elif path.is_file():
            files += [path.with_suffix(".hea")] if _is_annotation_file(path) else sidecars(path)
    return [file for file in dict.fromkeys(files) if file.is_file()] or [path]


def read_file(path: Path, request: Request) -> Source:
    """Read a file, or open it if its format is read in blocks."""
    if base := _wfdb_base(path):
        reader: Reader = _read_record
        path = base.absolute()
    elif path.is_file():
        if path.suffix.lower() in BRAINVISION_PARTS and path.with_suffix(".vhdr").is_file():
            path = path.with_suffix(".vhdr")
        reader = read_bids if sidecars(path) else _reader(path)
    else:
        raise EcgError("It is a folder. Give one file." if path.is_dir() else "There is no such file. Check the path.")
    recording = reader(path, request)
    if isinstance(recording, BeatTimes):
        return recording
    if request.leads is None:
        recording = keep_ecg(recording, strict=reader in _MOSTLY_OTHER_SIGNALS)
        if reader is not _read_packed:
            _warn_of_pulse(recording, path)
    if isinstance(recording.signal, LazySignal) or reader in _CALIBRATED or not unit_problem(recording):
        return recording
    return replace(recording, unit=None, unit_stated=False)
