"""The annotations of WFDB records and EDF+ files, and the beat times that a WFDB annotation file holds.

WFDB's are 16-bit words: a code of 6 bits above a time step of 10. `wfdb.rdann` gives the same, but takes about a
hundred times as long over a day of beats.
"""

import re
import warnings
from contextlib import suppress
from enum import IntEnum
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ..errors import EcgError, EcgWarning
from ..storage import PathLike
from .channels import Request, check_parsed_whole, check_size, decode_field, naming
from .formats.edf_files import annotation_records
from .formats.wfdb_files import read_header, signal_rate
from .recording import BeatTimes

_SYMBOLS = ' NLRaVFJASEj/Q~ | sT*D"=pB^t+u?![]en@xf()r'  # by code; a space is a code without a meaning
_STEP_BITS = 10
_RESOLUTION = re.compile(r"## time resolution: *(\d+\.?\d*(?:e[-+]?\d+)?)")
_DEFINITION = re.compile(r"(\d\d?) (\S+)")

BEAT_SYMBOLS = tuple("NLRBejnAaJSVErF/fQ?")
# The annotators that PhysioNet's databases and the usual detectors name their beats by.
BEAT_SUFFIXES = (".atr", ".qrs", ".qrsc", ".ecg", ".ari", ".ann", ".gqrs", ".sqrs", ".wqrs", ".xqrs")
_LONGEST_USUAL_INTERVAL = 5.0  # seconds; Apnea-ECG labels its minutes with the symbols of beats
_TIMED_LIST = re.compile(rb"([-+]\d{1,12}(?:\.\d*)?)(?:\x15(\d{1,12}(?:\.\d*)?))?\x14([^\0]*)")


class _Code(IntEnum):
    """From `SKIP` on, a word is no annotation of its own."""

    NOTHING = 0
    NOTE = 22
    SKIP = 59
    AUX = 63


class AnnotationFile(NamedTuple):
    """`ticks` count `resolution` a second if the file states it, and otherwise the record's frames."""

    ticks: np.ndarray
    symbols: np.ndarray
    notes: list[str]
    resolution: float | None


def _payloads(data: bytes, words: np.ndarray) -> tuple[np.ndarray, dict[int, int], dict[int, str]]:
    """Which words are codes and not payload, and the long time steps and the texts by the word that opens each."""
    is_code = np.ones(len(words), bool)
    skips: dict[int, int] = {}
    texts: dict[int, str] = {}
    special = np.flatnonzero(np.isin(words >> _STEP_BITS, (_Code.SKIP, _Code.AUX)) | (words == 0))
    resume = 0
    for at, word in zip(special.tolist(), words[special].tolist(), strict=True):
        if at < resume:
            continue
        if word == 0:
            if words[at:].any():
                raise EcgError("It is damaged, or is no WFDB annotation file: data follows its end. Copy it again.")
            is_code[at:] = False
            return is_code, skips, texts
        is_skip = word >> _STEP_BITS == _Code.SKIP
        size = 4 if is_skip else word & 0xFF
        payload = data[2 * at + 2 : 2 * at + 2 + size]
        if is_skip:
            skips[at] = int.from_bytes(payload[2:] + payload[:2], "little", signed=True)  # the high word comes first
        else:
            texts[at] = decode_field(payload.partition(b"\0")[0])
        resume = at + 1 + (size + 1) // 2
        is_code[at + 1 : resume] = False
    raise EcgError("It is truncated, or is no WFDB annotation file: its end mark is missing. Copy it again.")


def parse_annotations(path: Path) -> AnnotationFile:
    """Every annotation but the opening notes, which give the time resolution and define further symbols."""
    check_parsed_whole(path)
    data = path.read_bytes()
    words = np.frombuffer(data, "<u2", len(data) // 2)
    is_code, skips, texts = _payloads(data, words)
    is_timed = is_code & (words >> _STEP_BITS < _Code.SKIP)
    steps = np.where(is_timed, words & ((1 << _STEP_BITS) - 1), 0).astype(np.int64)
    steps[list(skips)] = list(skips.values())
    places = np.flatnonzero(is_timed)
    ticks = np.cumsum(steps)[places]
    codes = words[places] >> _STEP_BITS
    notes = np.full(len(places), "", object)
    for owner, text in zip(np.searchsorted(places, list(texts)) - 1, texts.values(), strict=True):
        if owner >= 0:
            notes[owner] = text

    opening = (codes == _Code.NOTE) & (ticks == 0)
    symbols = list(_SYMBOLS.ljust(_Code.SKIP))
    resolution = None
    for note in notes[opening]:
        if stated := _RESOLUTION.match(note):
            resolution = float(stated[1]) or None
        elif (defined := _DEFINITION.match(note)) and int(defined[1]) < _Code.SKIP:
            symbols[int(defined[1])] = defined[2]
    kept = ~opening & (codes != _Code.NOTHING)
    return AnnotationFile(ticks[kept], np.array(symbols)[codes[kept]], notes[kept].tolist(), resolution)


class WfdbAnnotations(NamedTuple):
    """`samples` count at `sampling_rate`, which is None if neither the file nor a header states one."""

    samples: np.ndarray
    symbols: np.ndarray
    notes: list[str]
    sampling_rate: float | None


class EdfAnnotation(NamedTuple):
    """`onset` is in seconds from the first sample, and `duration` in seconds, or 0 if none is stated."""

    onset: float
    duration: float
    text: str


def _annotations(path: Path, sampling_rate: float | None = None) -> WfdbAnnotations:
    found = parse_annotations(path)
    header = read_header(path.with_suffix(".hea")) if path.with_suffix(".hea").is_file() else None
    tick_rate = found.resolution or (header.rate if header else None)
    rate = sampling_rate or (signal_rate(header) if header else None) or tick_rate
    samples = np.rint(found.ticks * (rate / tick_rate)).astype(np.int64) if rate and tick_rate else found.ticks
    return WfdbAnnotations(samples, found.symbols, found.notes, rate)


def wfdb_annotations(path: PathLike, sampling_rate: float | None = None) -> WfdbAnnotations:
    """Read a file such as `100.atr`, with its times as indices into the signal that `read_recording` gives.

    The file itself counts frames, or ticks of its own resolution. Pass `sampling_rate` to count at another rate, as
    for a channel that is slower or faster than the record's ECG.
    """
    with naming(path):
        return _annotations(Path(path), sampling_rate)


def read_beat_annotations(path: Path, request: Request) -> BeatTimes:
    """The beats of an annotation file. Its header, if it has one, gives the rate, the length and the time of day."""
    found = _annotations(path)
    rate = request.rate(found.sampling_rate)
    samples = found.samples[np.isin(found.symbols, BEAT_SYMBOLS) & (found.samples >= 0)]
    peaks = np.unique(samples)  # a beat may be marked once on each lead
    if len(peaks) < 2 or np.median(np.diff(peaks)) > _LONGEST_USUAL_INTERVAL * rate:
        raise EcgError("Its annotations are labels or notes, not beats. Give the record, or its file of beats.")
    if (np.diff(samples) < 0).any():
        warnings.warn(f"{path.name}: Its times step back, so the beats were sorted.", EcgWarning, stacklevel=2)
    length, start_time = int(peaks[-1]) + 1, None
    if path.with_suffix(".hea").is_file():
        header = read_header(path.with_suffix(".hea"))
        length = max(length, round(header.length * rate / (header.rate or rate)))
        start_time = header.start_time
    check_size(length, 1, rate)
    return BeatTimes(peaks, rate, length, start_time)


def beat_files(header: Path) -> list[Path]:
    """The annotation files beside a header that hold its record's beats."""
    found = []
    for path in filter(Path.is_file, map(header.with_suffix, BEAT_SUFFIXES)):
        with suppress(EcgError, OSError), warnings.catch_warnings(action="ignore", category=EcgWarning):
            read_beat_annotations(path, Request())
            found.append(path)
    return found


def edf_annotations(path: PathLike) -> list[EdfAnnotation]:
    """The annotations of an EDF+ or BDF+ file, by onset. It need hold no signal, as a hypnogram does not."""
    found = []
    origin = None
    with naming(path):
        for record in annotation_records(Path(path)):
            for onset, duration, joined in _TIMED_LIST.findall(record):
                texts = [decode_field(text).strip() for text in joined.split(b"\x14")]
                if origin is None:  # the first list has no text, and tells when the first sample was taken
                    origin = 0.0 if texts[0] else float(onset)
                start = round(float(onset) - origin, 9)
                found += [EdfAnnotation(start, float(duration or 0), text) for text in texts if text]
    return sorted(found, key=lambda annotation: annotation.onset)
