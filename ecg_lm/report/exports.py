"""Beats for other programs: CSV, and WFDB annotations."""

import tempfile
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
from tqdm.auto import trange

from ..analysis.events import NOISE_LABEL, Events
from ..analysis.result import Analysis
from ..jobs.tables import as_text
from ..signal.segments import INTERVALS
from ..signal.spans import inside, match_events
from ..storage import PathLike, atomic_file, write_text
from .text import BEAT_NAMES
from .writing import ANNOTATIONS, BEATS, UNSEALED, sealed

if TYPE_CHECKING:
    import pandas as pd

_BLOCK_SECONDS = 1800
_SAME_BEAT_SECONDS = 0.15
_NO_EPISODE = "none"
_ALL_UNREADABLE = -1  # the subtype of a `~` mark; 0 is clean
# As the MIT-BIH databases spell them. The note for second-degree block stands for the third degree too.
_NOTES = {
    "vf": "VF",
    "asystole": "ASYS",
    "vt": "VT",
    "av_block": "BII",
    "af": "AFIB",
    "flutter": "AFL",
    "svt": "SVTA",
    "bigeminy": "B",
    "trigeminy": "T",
    "paced": "P",
    NOISE_LABEL: "NOISE",
    _NO_EPISODE: "N",
}


def _rhythm_at(events: Events, samples: np.ndarray) -> np.ndarray:
    """The gravest kind of episode at each sample. Time that was not read is noise."""
    kinds = [kind for kind in events.by_gravity if kind != NOISE_LABEL]
    holds = [inside(events.spans(kind), samples) for kind in kinds]
    holds += [inside(events.unread, samples), np.ones(len(samples), bool)]
    return np.array([*kinds, NOISE_LABEL, _NO_EPISODE])[np.argmax(holds, axis=0)]


def _plain(text: str) -> str:
    return ascii(text)[1:-1][:200]


def _rhythm_notes(events: Events) -> list[tuple[int, str]]:
    """The rhythm at the first sample, and each change of it. A recording in which nothing happens has no notes."""
    edges = np.unique(np.concatenate([[0], events.unread.ravel(), *(events.spans(k).ravel() for k in events.kinds)]))
    edges = edges[edges < events.length]
    kinds = _rhythm_at(events, edges)
    if set(kinds) in ({_NO_EPISODE}, {NOISE_LABEL}):
        return []
    changes = np.append(True, kinds[1:] != kinds[:-1])
    notes = ("(" + _NOTES.get(kind, _plain(kind)) for kind in kinds[changes].tolist())
    return list(zip(edges[changes].tolist(), notes, strict=True))


def _span_marks(events: Events) -> list[tuple[int, str, str, int]]:
    """`(sample, symbol, note, subtype)` as ANSI/AAMI EC57 reads them: brackets around VF, and `~` around noise."""
    marks = []
    for spans, symbols, subtypes in ((events.spans("vf"), "[]", (0, 0)), (events.unread, "~~", (_ALL_UNREADABLE, 0))):
        for edges in np.minimum(spans, events.length - 1).tolist():
            marks += [(at, symbol, "", subtype) for at, symbol, subtype in zip(edges, symbols, subtypes, strict=True)]
    return marks


def _beat_intervals(analysis: Analysis) -> dict[str, np.ndarray]:
    """Each of `INTERVALS` for each beat."""
    import pandas as pd

    peaks, rate = analysis.tokens.peaks, analysis.lead.sampling_rate
    if analysis.events.timing_only:
        return {name: np.full(len(peaks), np.nan) for name in INTERVALS}
    size = int(_BLOCK_SECONDS * rate)
    length = len(analysis.lead.signal)
    starts = trange(0, length, size, desc="measuring intervals", delay=2, leave=False, disable=None)
    # A block begins early, so that its first beat has the RR interval that QTc needs.
    blocks = [(start, analysis.intervals(max(0, start - int(5 * rate)), start + size + int(rate))) for start in starts]
    found = pd.concat([table[table["sample"].between(start, start + size, "left")] for start, table in blocks])
    partner = match_events(found["sample"].to_numpy(np.int64), peaks, _SAME_BEAT_SECONDS * rate)
    return {name: np.append(found[name].to_numpy(float), np.nan)[partner].round(1) for name in INTERVALS}


def beat_table(analysis: Analysis) -> "pd.DataFrame":
    """A row for each beat: its place, label, score, RR, whether it lies in AF, intervals, lead and rhythm."""
    import pandas as pd

    peaks, rate = analysis.tokens.peaks, analysis.lead.sampling_rate
    columns = {
        "sample": peaks,
        "time_s": (peaks / rate).round(4),
        "label": analysis.labels,
        "score": analysis.probabilities.max(axis=1).astype(float).round(4),
        "rr_ms": (1000 * analysis.rr).round(1),
        "in_af": inside(analysis.episodes, peaks).astype(int),
    }
    events = analysis.events
    table = pd.DataFrame(columns | _beat_intervals(analysis))
    table = table.assign(lead=analysis.lead.leads[0], rhythm=_rhythm_at(events, peaks))
    if events.timing_only:
        table["fault"] = np.select([events.faults.extra, events.faults.missed], ["extra", "missed"], "none")
    return table


def write_beats(analysis: Analysis, path: PathLike, *, overwrite: bool = False) -> None:
    """`beat_table` as CSV. A missing value is an empty cell."""
    BEATS.check(path, [analysis.path], overwrite)
    table = beat_table(analysis)
    texts = ["label", "lead", "rhythm"]
    table[texts] = table[texts].map(as_text)
    write_text(path, table.to_csv(index=False, lineterminator="\r\n"))


def write_annotations(analysis: Analysis, path: PathLike, *, overwrite: bool = False) -> None:
    """Beats and rhythm notes, which `wfdb.rdann("out/100", "ecglm")` reads if `path` is `out/100.ecglm`.

    A label that WFDB does not have is written as `Q`, with its name as the note. WFDB has one rhythm at a time,
    so of episodes that overlap the gravest is written. VF also lies between `[` and `]`, and time that was not read
    between two `~`. A comment at the first sample holds a checksum, by which the file is known again.
    """
    import wfdb

    ANNOTATIONS.check(path, [analysis.path], overwrite)
    beats = [
        (sample, label, "", 0) if label in BEAT_NAMES else (sample, "Q", _plain(label), 0)
        for sample, label in zip(analysis.tokens.peaks.tolist(), analysis.labels.tolist(), strict=True)
    ]
    changes = [(sample, "+", note, 0) for sample, note in _rhythm_notes(analysis.events)]
    spans = _span_marks(analysis.events) if beats or changes else []
    marks = sorted(changes + spans + beats, key=lambda mark: mark[0])
    samples, symbols, notes, subtypes = map(list, zip((0, '"', UNSEALED, 0), *marks, strict=True))
    with tempfile.TemporaryDirectory() as folder, atomic_file(path) as temporary:
        options = {"aux_note": notes, "fs": analysis.lead.sampling_rate, "write_dir": folder}
        wfdb.wrann("record", "ann", np.array(samples), symbols, np.array(subtypes), **options)  # it allows few names
        temporary.write_bytes(sealed(Path(folder, "record.ann").read_bytes()))
