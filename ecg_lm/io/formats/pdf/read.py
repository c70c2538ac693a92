"""An ECG from a printout whose traces are vector paths. Of its words, only the scale and the leads' names are kept."""

from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ....errors import EcgError
from ...channels import Request, check_size
from ...leads import STANDARD_LEADS
from ...recording import Recording
from .labels import Stretch, lead_in_text, name_rows
from .pages import Page, extract_pages, upright_page, writing_directions
from .scale import Pulse, Scale, find_pulses, find_scale, prints_speed
from .timing import Trace, place_traces
from .traces import JOINT, find_rows

DRAWN_RATE = 500.0  # Hz, for traces whose points are not evenly spaced at one of the usual rates
_USUAL_RATES = (200, 250, 256, 300, 360, 400, 500, 512, 1000)
_RATE_TOLERANCE = 0.005
_SCANNED_SHARE = 0.25  # of a page that is covered by pictures
_NEAR_BASELINE = 1.5  # mV
_LONGEST_ROW = 300  # seconds
_MOST_PULSES = 100
_FEWEST_OF_TWELVE = 9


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
