"""An ECG from a printout whose traces are vector paths.

A sheet does not say when each trace was recorded, so its layout and the beats in its traces must.
"""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import pairwise
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ....errors import EcgError, EcgWarning
from ...channels import Request, check_size
from ...leads import STANDARD_LEADS
from ...recording import Recording
from .pages import (
    Page,
    Pulse,
    Scale,
    extract_pages,
    find_pulses,
    find_scale,
    prints_speed,
    upright_page,
    writing_directions,
)
from .traces import JOINT, Stretch, find_rows, lead_in_text, name_rows

_QRS_SECONDS, _REFRACTORY_SECONDS = 0.08, 0.25
_LONGEST_MEDIAN_BEAT = 2.0  # seconds
_SAME_START = 0.3  # seconds
_SAME_BEATS, _SAME_TRACE = 0.7, 0.95  # correlations
_LARGEST_SEAM = 0.5  # mV

DRAWN_RATE = 500.0  # Hz, for traces whose points are not evenly spaced at one of the usual rates
_USUAL_RATES = (200, 250, 256, 300, 360, 400, 500, 512, 1000)
_RATE_TOLERANCE = 0.005
_SCANNED_SHARE = 0.25  # of a page that is covered by pictures
_NEAR_BASELINE = 1.5  # mV
_LONGEST_ROW = 300  # seconds
_MOST_PULSES = 100
_FEWEST_OF_TWELVE = 9


@dataclass
class Trace:
    """One lead's `values` in mV, from sample `start` on. `name` is None if no label names it."""

    name: str | None
    start: int
    values: np.ndarray

    @property
    def stop(self) -> int:
        return self.start + len(self.values)


def _moved(traces: Sequence[Trace], start: int) -> list[Trace]:
    shift = start - min(trace.start for trace in traces)
    return [replace(trace, start=trace.start + shift) for trace in traces]


def _activity(traces: Sequence[Trace], rate: float) -> Trace:
    """A hump at each QRS complex, whatever its shape in these leads."""
    start = min(trace.start for trace in traces)
    total = np.zeros(max(trace.stop for trace in traces) - start)
    lag = max(1, round(0.016 * rate))
    for trace in traces:
        slopes = np.nan_to_num(trace.values[lag:] - trace.values[:-lag])
        total[trace.start - start :][: len(slopes)] += slopes**2
    return Trace(None, start, np.convolve(total, np.hanning(round(2 * _QRS_SECONDS * rate)), "same")[: len(total)])


def _likeness(a: Trace, b: Trace) -> float:
    """Their correlation where both are drawn."""
    start, stop = max(a.start, b.start), min(a.stop, b.stop)
    if stop <= start:
        return 0.0
    both = np.stack([trace.values[start - trace.start : stop - trace.start] for trace in (a, b)])
    both = both[:, np.isfinite(both).all(axis=0)]
    return float(np.corrcoef(both)[0, 1]) if both.shape[1] > 10 and np.ptp(both, axis=1).all() else 0.0


def _beats_alike(a: Sequence[Trace], b: Sequence[Trace], rate: float) -> float:
    return _likeness(_activity(a, rate), _activity(b, rate))


def _beats(traces: Sequence[Trace], rate: float) -> np.ndarray:
    from scipy.signal import find_peaks

    activity = _activity(traces, rate)
    peaks = find_peaks(activity.values, 0.3 * activity.values.max(), distance=_REFRACTORY_SECONDS * rate)[0]
    return activity.start + peaks


def _repeats(traces: Sequence[Trace], placed: Sequence[Trace]) -> list[float]:
    """How like each trace is to those of its lead that it overlaps."""
    pairs = ((a, b) for a in traces for b in placed if a.name == b.name)
    return [_likeness(a, b) for a, b in pairs if min(a.stop, b.stop) - max(a.start, b.start) > 0.5 * len(b.values)]


def _show_one_time(columns: list[list[Trace]], strips: list[Trace], rate: float) -> bool:
    """Whether each column shows the same seconds again. They follow one another unless the beats rule that out."""
    first, *others = columns
    again = [_moved(column, first[0].start) for column in others]
    if strips:
        as_drawn, at_start = (np.mean([_beats_alike(c, strips, rate) for c in each]) for each in (others, again))
        return bool(at_start > max(_SAME_BEATS, as_drawn + 0.2))
    if min(_beats_alike(first, column, rate) for column in again) < _SAME_BEATS:
        return False
    before, after = _beats(first, rate), _beats(others[0], rate)
    if len(before) < 2 or not len(after):
        return True
    return bool(abs((after[0] - before[-1]) / np.median(np.diff(before)) - 1) > 0.08)


def _in_time(band: list[list[Trace]], rate: float) -> list[Trace]:
    """Rows that share a time axis, from sample 0: columns of leads, and rhythm strips that run beneath them."""
    strips = [row[0] for row in band if len(row) == 1]
    columns: list[list[Trace]] = []
    for trace in sorted((trace for row in band if len(row) > 1 for trace in row), key=lambda trace: trace.start):
        if not columns or trace.start > columns[-1][0].stop - _SAME_START * rate:
            columns.append([])
        columns[-1].append(trace)
    if len(columns) > 1:
        short = all(len(trace.values) < _LONGEST_MEDIAN_BEAT * rate for column in columns for trace in column)
        if short and _show_one_time(columns, [], rate):
            return _moved(strips, 0) if strips else []  # the columns hold median beats
        if _show_one_time(columns, strips, rate):
            columns = [_moved(column, columns[0][0].start) for column in columns]
    traces = [trace for column in columns for trace in column]
    if (alike := _repeats(strips, traces)) and max(alike) < _SAME_BEATS:
        message = (
            "The sheet's rhythm strip is from another time than its columns, or at another speed, and was left out."
        )
        warnings.warn(message, EcgWarning, stacklevel=2)
        strips = []
    return _moved(traces + strips, 0)


def _bands(rows: list[list[Trace]]) -> list[list[list[Trace]]]:
    """A page's rows, parted wherever a lead goes on in a further row. A strip beneath columns is no such row."""
    bands: list[list[list[Trace]]] = []
    for row in rows:
        alike = [other for other in (bands[-1] if bands else []) if (len(other) > 1) == (len(row) > 1)]
        if not bands or any(trace.name == row[0].name for other in alike for trace in other):
            bands.append([])
        bands[-1].append(row)
    return bands


def _check_one_lead(rows: list[list[Trace]], rate: float) -> None:
    """Rows without names are taken for one strip, unless their beats show them to be leads of the same seconds."""
    pairs = [(a[0], b[0]) for a, b in pairwise(rows)]
    same_time = [_beats_alike([a], [b], rate) > _SAME_BEATS for a, b in pairs]
    sizes = [np.nanstd(a.values) / max(1e-9, np.nanstd(b.values)) for a, b in pairs]
    same_shape = [_likeness(a, b) > 0.8 and 0.9 < size < 1.1 for (a, b), size in zip(pairs, sizes, strict=True)]
    if pairs and np.mean(same_time) >= 0.5 and np.mean(same_shape) < 0.6:
        raise EcgError("Its rows seem to be different leads, but no text names them. Export the waveform itself.")


def _fill_names(pages: list[list[list[Trace]]], lone_name: str, rate: float) -> list[list[list[Trace]]]:
    """A strip may be named on its first rows only. Any other trace without a name is left out."""
    rows = [row for page in pages for row in page]
    names = [row[0].name for row in rows]
    named = [name for name in names if name]
    if len({trace.name for row in rows for trace in row} - {None}) <= 1:
        if None in names:
            _check_one_lead(pages[0], rate)
        cycle = named[:1] or [lone_name]
    elif all(len(row) == 1 for row in rows) and all(names[: len(named)]) and len(names) % len(named) == 0:
        cycle = named
    else:
        if None in names:
            message = f"{names.count(None)} of the sheet's traces have no lead's name beside them, and were left out."
            warnings.warn(message, EcgWarning, stacklevel=2)
        return [[row for row in page if row[0].name] for page in pages]
    for number, row in enumerate(rows):
        row[0].name = cycle[number % len(cycle)]
    return pages


def _carried_on(traces: list[Trace], placed: list[Trace], rate: float) -> list[Trace]:
    """After all that is placed. A row's own zero is only an estimate, so each lead is moved to meet its last row."""
    end = max(trace.stop for trace in placed)
    length = end - placed[-1].start
    if length % round(rate / 2) == 1:  # the row is drawn up to the sample with which the next one starts
        end -= 1
    moved = _moved(traces, end)
    for trace in moved:
        before = next((other for other in reversed(placed) if other.name == trace.name), None)
        if before is not None and trace.start - before.stop <= 1:
            slope = (np.diff(before.values[-2:]) + np.diff(trace.values[:2])).sum() / 2
            seam = before.values[-1] + slope * (trace.start - before.stop + 1) - trace.values[0]
            if abs(seam) < _LARGEST_SEAM:
                trace.values = trace.values + seam
    return moved


def place_traces(pages: list[list[list[Trace]]], lone_name: str, rate: float) -> list[Trace]:
    """Every trace with a name, and with its start in the recording.

    Args:
        pages: Each page's rows from the top down, with each trace's `start` measured from the paper's edge.
        lone_name: For a strip that no label names.
        rate: In Hz.
    """
    placed: list[Trace] = []
    latest: list[Trace] = []
    had_columns = False
    for band in (band for page in _fill_names(pages, lone_name, rate) for band in _bands(page)):
        if not (traces := _in_time(band, rate)):
            continue
        has_columns = any(len(row) > 1 for row in band)
        names, latest_names = {trace.name for trace in traces}, {trace.name for trace in latest}
        beside = _moved(traces, min((trace.start for trace in latest), default=0))
        alike = _repeats(beside, latest)
        shown_again = bool(alike) and names != latest_names and min(alike) > _SAME_TRACE
        shown_again |= bool(alike) and (has_columns or had_columns) and min(alike) > _SAME_TRACE
        if not placed or shown_again or (not names & latest_names and _beats_alike(beside, latest, rate) > 0.5):
            traces, latest = beside, latest + beside
        elif names & latest_names and (has_columns or had_columns):
            message = "It holds further strips that do not follow on from the first sheet. They were left out."
            warnings.warn(message, EcgWarning, stacklevel=2)
            break
        else:
            traces = latest = _carried_on(traces, placed, rate)
        placed += traces
        had_columns |= has_columns
    return placed


class _Sheet(NamedTuple):
    """A page that has traces."""

    page: Page
    pulses: list[Pulse]
    rows: list[list[Stretch]]


def _sheet(listed: dict[str, Any]) -> _Sheet | None:
    for turns in writing_directions(listed):
        page = upright_page(listed, turns)
        pulses = find_pulses(page)[:_MOST_PULSES]
        if rows := find_rows(page, pulses):
            heights = np.concatenate([row.points[:, 1] for row in rows])
            among = [pulse for pulse in pulses if heights.min() - 25 < pulse.base < heights.max() + 15]
            return _Sheet(page, among, name_rows(rows, page.phrases))
    return None


def _scaled(sheets: list[_Sheet]) -> list[tuple[_Sheet, Scale]]:
    """A cover's logo or chart may pass for a trace, so pages before the first that prints a speed are passed over."""
    first = next((i for i, sheet in enumerate(sheets) if prints_speed(sheet.page)), 0)
    found: list[tuple[_Sheet, Scale]] = []
    for number, sheet in enumerate(sheets):
        if number >= first or any(stretch.name for row in sheet.rows for stretch in row):
            found.append((sheet, find_scale(sheet.page, sheet.pulses, found[-1][1] if found else None)))
    return found


def _even_rate(sheet: _Sheet, scale: Scale) -> float | None:
    """The rate that the scale gives the points of the longest trace, if they are evenly spaced."""
    x = max((stretch.row.points[:, 0] for row in sheet.rows for stretch in row), key=len)
    steps = np.diff(np.unique(x)) / (scale.speed * scale.mm)
    even = np.abs(steps / np.median(steps) - 1) < 0.25
    return float(1 / steps[even].mean()) if even.mean() > 0.95 else None


def _rate(sheet: _Sheet, scale: Scale) -> float:
    found = _even_rate(sheet, scale) or DRAWN_RATE
    return next((float(rate) for rate in _USUAL_RATES if abs(found / rate - 1) < _RATE_TOLERANCE), DRAWN_RATE)


def _trace(stretch: Stretch, sheet: _Sheet, scale: Scale, left: float, rate: float) -> Trace:
    """Its zero is the foot of its row's pulse if each row has one, and otherwise its median."""
    row = stretch.row
    gain = scale.mm * (scale.chest_gain if (stretch.name or "").startswith("V") else scale.limb_gain)
    zero = row.level()
    if len({round(pulse.base) for pulse in sheet.pulses}) >= len(sheet.rows):
        base = min((pulse.base for pulse in sheet.pulses), key=lambda base: abs(base - zero))
        zero = base if abs(base - zero) < _NEAR_BASELINE * gain else zero
    x, y = row.points.T
    places = (x - left) / (scale.speed * scale.mm) * rate
    if places[-1] > _LONGEST_ROW * rate:
        raise EcgError(f"At its printed {scale.speed:g} mm/s a row would last over {_LONGEST_ROW} s. Print it faster.")
    samples = np.arange(round(places[0]), round(places[-1]) + 1)
    values = (np.interp(samples, places, y) - zero) / gain
    for after in row.breaks[x[row.breaks] - x[row.breaks - 1] > JOINT]:
        values[(samples > places[after - 1] + 0.5) & (samples < places[after] - 0.5)] = np.nan
    return Trace(stretch.name, int(samples[0]), values)


def _traces(sheet: _Sheet, scale: Scale, rate: float) -> list[list[Trace]]:
    """Samples fall on the points that were drawn, whose spacing gives the speed more exactly than a grid does."""
    found = _even_rate(sheet, scale)
    if found and abs(found / rate - 1) < _RATE_TOLERANCE:
        scale = scale._replace(speed=scale.speed * rate / found)
    left = min(row[0].row.left for row in sheet.rows)
    return [[_trace(stretch, sheet, scale, left, rate) for stretch in row] for row in sheet.rows]


def _recording(traces: list[Trace], rate: float) -> Recording:
    """Where a lead is drawn twice, the longer trace is kept."""
    names = list(dict.fromkeys(str(trace.name) for trace in traces))
    upright_names = {name.removeprefix("-") for name in names}
    if len(upright_names & set(STANDARD_LEADS)) >= _FEWEST_OF_TWELVE:
        names += [name for name in STANDARD_LEADS if name not in upright_names]
    order = {name: rank for rank, name in enumerate(STANDARD_LEADS)}
    names.sort(key=lambda name: order.get(name.removeprefix("-"), len(order)))
    length = max(trace.stop for trace in traces)
    check_size(length, len(names), rate)
    signal = np.full((length, len(names)), np.nan, np.float32)
    for trace in sorted(traces, key=lambda trace: len(trace.values)):
        drawn = np.flatnonzero(np.isfinite(trace.values))
        signal[trace.start + drawn, names.index(str(trace.name))] = trace.values[drawn]
    return Recording(signal, rate, names, unit_stated=True)


def is_printout(path: Path) -> bool:
    """Whether a PDF prints a paper speed. One that cannot be opened may, and reading it will say what is wrong."""
    try:
        listed = extract_pages(path)
    except EcgError:
        return True
    return any(prints_speed(upright_page(page, turns)) for page in listed for turns in writing_directions(page))


def read_pdf(path: Path, request: Request) -> Recording:
    """Read every page that has traces. A lead is NaN where it was not drawn."""
    listed = extract_pages(path)
    if not (sheets := [sheet for page in listed if (sheet := _sheet(page))]):
        if any(page["picture_share"] > _SCANNED_SHARE for page in listed):
            raise EcgError(
                "It is a scan or photograph: its pages hold a picture, and no trace that is drawn as a line. "
                "Export the PDF from the recorder's own program, or the waveform itself."
            )
        raise EcgError("It is a PDF without an ECG trace. Export the sheet with the traces, or the waveform itself.")
    scaled = _scaled(sheets)
    rate = _rate(*scaled[0])
    lone_name = lead_in_text([phrase for sheet in sheets for phrase in sheet.page.phrases]) or "ECG"
    traces = place_traces([_traces(sheet, scale, rate) for sheet, scale in scaled], lone_name, rate)
    if not traces:
        raise EcgError("It shows only median beats, which are no recording. Export the sheet with the rhythm.")
    return request.choose(_recording(traces, request.rate(rate)))
