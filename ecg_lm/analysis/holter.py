"""The figures of a Holter report, for the whole recording and for each hour."""

from itertools import pairwise
from typing import Any

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from ..signal.spans import between, inside, union, without
from .events import EPISODE_NAMES, NOISE_LABEL, Events, past_midnight, rounded

PAUSE_SECONDS = 2.0
RATE_INTERVALS = 8  # the lowest and highest rates are means over this many successive intervals
ECTOPICS = {"ventricular": "V", "supraventricular": "S"}
_RUN_BEATS = 3
_HOUR = 3600


def _during(samples: np.ndarray, start: int, stop: int) -> slice:
    return slice(*samples.searchsorted((start, stop)))


class _HeartRate:
    def __init__(self, events: Events) -> None:
        self.events = events
        self.at = np.empty(0)
        self.bpm = np.empty(0)
        if len(events.rr) > RATE_INTERVALS:
            means = sliding_window_view(events.clean_rr[1:], RATE_INTERVALS).mean(axis=1)
            known = np.flatnonzero(np.isfinite(means))
            self.at = events.peaks[known + RATE_INTERVALS // 2]
            self.bpm = 60 / means[known]

    def figures(self, start: int, stop: int) -> dict[str, Any]:
        rr = self.events.clean_rr[_during(self.events.peaks, start, stop)]
        part = _during(self.at, start, stop)
        mean = 60 / np.nanmean(rr) if np.isfinite(rr).any() else np.nan
        figures: dict[str, Any] = {"lowest": None, "mean_bpm": rounded(mean), "highest": None}
        if len(bpm := self.bpm[part]):
            # The first and last intervals weigh little in the running means, so the mean can fall outside them.
            for name, index, bound in (("lowest", bpm.argmin(), min), ("highest", bpm.argmax(), max)):
                figures[name] = {"bpm": rounded(bound(bpm[index], mean))} | self.events.timestamp(self.at[part][index])
        return figures


class _Ectopy:
    """The groups of successive beats of one label. A pause or an unknown interval ends a group; VF holds none."""

    def __init__(self, events: Events, label: str) -> None:
        marked = (events.labels == label) & ~inside(events.spans("vf"), events.peaks)
        joined = marked[1:] & marked[:-1] & (events.rr[1:] < PAUSE_SECONDS)
        firsts = np.flatnonzero(marked & ~np.append(False, joined))
        lasts = np.flatnonzero(marked & ~np.append(joined, False))
        self.events, self.beats = events, events.peaks[marked]
        self.starts = events.peaks[firsts]
        self.stops = events.peaks[lasts]
        self.sizes = lasts - firsts + 1

    def _run(self, group: int) -> dict[str, Any]:
        seconds = (self.stops[group] - self.starts[group]) / self.events.sampling_rate
        beats = int(self.sizes[group])
        figures = {"beats": beats, "duration_s": rounded(seconds, 3), "bpm": rounded(60 * (beats - 1) / seconds)}
        return figures | self.events.timestamp(self.starts[group])

    def figures(self, start: int, stop: int) -> dict[str, Any]:
        groups = np.arange(*np.searchsorted(self.starts, [start, stop]))
        sizes = self.sizes[groups]
        long = groups[sizes >= _RUN_BEATS]
        mean_intervals = (self.stops[long] - self.starts[long]) / (self.sizes[long] - 1)
        return {
            "beats": len(self.beats[_during(self.beats, start, stop)]),
            "singles": int((sizes == 1).sum()),
            "couplets": int((sizes == 2).sum()),
            "runs": len(long),
            "longest_run": self._run(long[self.sizes[long].argmax()]) if len(long) else None,
            "fastest_run": self._run(long[mean_intervals.argmin()]) if len(long) else None,
        }


class _Pauses:
    """Long intervals, and any asystole that has no beat on one side and so is no interval."""

    def __init__(self, events: Events) -> None:
        ends = np.flatnonzero(events.rr >= PAUSE_SECONDS)
        spans = np.stack([events.peaks[ends - 1], events.peaks[ends]], axis=1)
        spans = spans[~_overlap(spans, events.spans("vt"))]  # VT may have no distinct beats
        asystoles = events.spans("asystole")
        spans = np.concatenate([spans, asystoles[~_overlap(asystoles, spans)]])
        self.events, self.spans = events, spans[spans[:, 0].argsort()]

    def figures(self, start: int, stop: int) -> dict[str, Any]:
        spans = self.spans[_during(self.spans[:, 0], start, stop)]
        longest = None
        if len(spans):
            begin, end = spans[np.diff(spans).argmax()]
            longest = {"duration_s": self.events.seconds(end - begin)} | self.events.timestamp(begin)
        return {"count": len(spans), "longest": longest}


def _overlap(spans: np.ndarray, others: np.ndarray) -> np.ndarray:
    return between(union(others), spans)[:, 0] > 0


class _Burden:
    """A rhythm's share is of the time that was judged; that of noise is of all the time."""

    def __init__(self, events: Events) -> None:
        self.events = events
        self.episodes = {kind: events.spans(kind) for kind in events.by_gravity}
        self.read = {
            k: spans if k == NOISE_LABEL else without(spans, events.unread) for k, spans in self.episodes.items()
        }

    def judged(self, start: int, stop: int) -> float:
        return float(stop - start - between(self.events.unread, np.array([start, stop]))[0])

    def figures(self, start: int, stop: int) -> dict[str, Any]:
        figures: dict[str, Any] = dict.fromkeys(EPISODE_NAMES) if self.events.timing_only else {}
        judged = self.judged(start, stop)
        for kind, spans in self.episodes.items():
            time = between(self.read[kind], np.array([start, stop]))[0] if len(spans) else 0.0
            whole = stop - start if kind == NOISE_LABEL else judged
            figures[kind] = {
                "episodes": len(spans) and len(spans[_during(spans[:, 0], start, stop)]),
                "duration_s": self.events.seconds(time),
                "share": rounded(time / whole, 6) if whole else None,
            }
        return figures


def hour_edges(events: Events) -> np.ndarray:
    """The samples at which each hour begins, and the length. Hours are the clock's if the recording has one."""
    past = past_midnight(events.start_time) % _HOUR
    rate = events.sampling_rate
    hours = np.ceil(np.arange(_HOUR - past, events.length / rate, _HOUR) * rate).astype(np.int64)
    return np.unique([0, *hours, events.length])


def holter_figures(events: Events) -> dict[str, Any]:
    """Heart rate, ectopic beats, pauses and the burden of each rhythm, as JSON values; the same under `hours`.

    A group of beats, a pause or an episode is counted in the hour in which it begins. What beat times alone
    cannot show is None.
    """
    burden = _Burden(events)
    parts: dict[str, Any] = {"heart_rate": _HeartRate(events)}
    parts |= {name: _Ectopy(events, label) for name, label in ECTOPICS.items()}
    parts |= {"pauses": _Pauses(events), "burden": burden}
    if events.timing_only:
        parts["ventricular"] = None

    def figures(start: int, stop: int) -> dict[str, Any]:
        counts = {
            "duration_s": events.seconds(stop - start),
            "judged_s": events.seconds(burden.judged(start, stop)),
            "beats": len(events.peaks[_during(events.peaks, start, stop)]),
        }
        found = {name: part and part.figures(start, stop) for name, part in parts.items()}
        return events.timestamp(start) | counts | found

    whole, hours = figures(0, events.length), list(pairwise(hour_edges(events).tolist()))
    return whole | {"hours": [whole] if len(hours) == 1 else [figures(*hour) for hour in hours]}
