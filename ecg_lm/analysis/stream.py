"""Beats and episodes of a signal that is still arriving.

The latest minutes are analysed at fixed hops of the stream's own clock, so the sizes of the pieces leave no trace.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..errors import EcgError
from ..io.recording import MAX_LEADS, Recording, check_rate, check_signal, default_leads
from ..signal.peaks import slowed_rate
from .analyzer import Analyzer
from .detection import SLACK_SECONDS
from .events import GRAVE, Events

Event = dict[str, Any]

_HOP_SECONDS = 2.0
_KEPT_SECONDS = 60.0
_GRID_SECONDS = 160.0  # the analysed part begins on this grid, so that it is cut into tokens as the whole would be
_READ_SECONDS = 36.0  # the models read the tokens of this much
_AHEAD_SECONDS = 2.6  # what must follow a beat, or the first second of a grave episode, before it is reported
_OTHER_AHEAD_SECONDS = 10.0  # other episodes can wait for more of what follows
_SEEN_SECONDS = 1.0
_CLOSING_SECONDS = 6.0  # an episode is over when it has not grown for this long
_CALM_HOPS = 3  # while the latest beats are calm, episodes are looked for only once in so many hops
_CALM_SECONDS, _CALM_RR = 8.0, (0.35, 1.6)
_LAST_BEATS_SECONDS = 10.0
_HORIZON_SECONDS = 20.0  # what ended longer ago than this has been decided


@dataclass
class _Episodes:
    """Joins what successive analyses say about one kind of episode. Positions are samples of the stream."""

    rate: float
    ahead: float
    open: Event | None = None
    announced: bool = False
    closed_until: int = 0

    def _close(self) -> list[Event]:
        episode, self.open, self.announced = self.open, None, False
        if episode is None:
            return []
        self.closed_until = episode["end"]
        return [episode]

    def update(self, found: list[Event], now: int, last: bool) -> list[Event]:
        """`found` is what the analysis up to `now` holds of this kind, in order."""
        reports = []
        settled = now if last else now - (self.ahead + _SEEN_SECONDS) * self.rate
        for episode in found:
            if episode["end"] < now - _HORIZON_SECONDS * self.rate or episode["start"] > settled:
                continue
            if self.open and episode["start"] <= self.open["end"]:
                if episode["end"] > self.open["start"]:
                    self.open = self.open | {"end": episode["end"], "score": max(self.open["score"], episode["score"])}
            elif episode["start"] >= self.closed_until or episode["end"] > self.closed_until + self.ahead * self.rate:
                reports += self._close()
                self.open = episode | {"start": max(episode["start"], self.closed_until)}
        if last or (self.open and self.open["end"] < now - max(_CLOSING_SECONDS, self.ahead) * self.rate):
            reports += self._close()
        elif self.open and not self.announced:
            reports.append(self.open | {"ongoing": True})
            self.announced = True
        return reports


class Stream:
    """Push samples as they come, and get beats and episodes as they become certain. This is no monitor or alarm.

    A beat is `{"sample", "label", "score"}` and an episode `{"label", "start", "end", "score"}`, in samples from the
    first one pushed. An episode that is not over is first reported with `"ongoing": True` and its end so far.

    Args:
        sampling_rate: In Hz; required.
        leads: The names of the leads. Without them, the first piece sets their number.
        analyzer: For other checkpoints than the shipped ones, or for `max_bpm`. Streams may share one.
    """

    def __init__(
        self, sampling_rate: float | None = None, leads: Sequence[str] | None = None, analyzer: Analyzer | None = None
    ) -> None:
        self.sampling_rate = check_rate(sampling_rate)
        self.analyzer = analyzer or Analyzer()
        self._slowed_rate = slowed_rate(self.sampling_rate, self.analyzer.max_bpm)
        names = [leads] if isinstance(leads, str) else leads
        self.leads = None if names is None else list(names)
        self._buffer = np.empty((0, 0))
        self._first = self._now = self._hops = 0  # the buffer holds the samples from `_first` to `_now`
        self._last_beat = self._beats_until = -np.inf
        self._episodes: dict[str, _Episodes] = {}
        self._finished = False

    def _checked(self, samples: Any) -> np.ndarray:
        """A piece as `(samples, leads)`. Unlike a recording, it may be empty or have fewer samples than leads."""
        if self._finished:
            raise EcgError("The stream is finished, and takes no more samples. Make a new Stream.")
        try:
            shape = tuple(np.shape(samples))
        except ValueError as error:
            raise EcgError("The rows of the piece differ in length. Give (samples,) or (samples, leads).") from error
        if 0 in shape[:1]:
            return np.empty((0, 0))
        count = shape[1] if len(shape) > 1 else 1
        if len(shape) > 2 or not 0 < count <= MAX_LEADS:
            raise EcgError(f"The piece has shape {shape}. Give (samples,) or (samples, leads).")
        if self.leads is not None and count != len(self.leads):
            raise EcgError(
                f"The piece has shape {shape}, but the stream's number of leads is {len(self.leads)}. "
                f"Give (samples, {len(self.leads)}), with NaN for a lead that is off."
            )
        flat = samples.reshape(-1) if hasattr(samples, "reshape") else np.reshape(np.asarray(samples), -1)
        return check_signal(flat).reshape(-1, count)

    def push(self, samples: Any) -> list[Event]:
        """Add `(samples,)` or `(samples, leads)`, of any size. NaN is a gap. Returns what has become certain."""
        piece, events = self._checked(samples), []
        if len(piece) and not self._buffer.size:
            self.leads = self.leads or default_leads(piece.shape[1])
            room = int((_KEPT_SECONDS + _GRID_SECONDS + 2 * _HOP_SECONDS) * self.sampling_rate)
            self._buffer = np.empty((room, piece.shape[1]))
        while len(piece):
            due = round((self._hops + 1) * _HOP_SECONDS * self.sampling_rate)
            part = piece[: due - self._now]
            piece = piece[due - self._now :]
            self._buffer[self._now - self._first :][: len(part)] = part
            self._now += len(part)
            if self._now == due:
                self._hops += 1
                self._forget()
                events += self._analyze(last=False)
        return events

    def finish(self) -> list[Event]:
        """Report the last beats, and end every episode."""
        events = self._analyze(last=True) if self._now and not self._finished else []
        self._finished = True
        return events

    def _forget(self) -> None:
        steps = max(0, (self._hops * _HOP_SECONDS - _KEPT_SECONDS) // _GRID_SECONDS)
        if dropped := round(steps * _GRID_SECONDS * self.sampling_rate) - self._first:
            last_beats = self._before_standstill()
            self._buffer[:-dropped] = self._buffer[dropped:]
            self._buffer[: len(last_beats)] = last_beats
            self._first += dropped

    def _before_standstill(self) -> np.ndarray:
        """The last beats before a long asystole stay, since only beside them is a quiet lead told from a loose one."""
        asystole = self._episodes["asystole"].open if "asystole" in self._episodes else None
        if not asystole or asystole["start"] > self._now - (_KEPT_SECONDS - _LAST_BEATS_SECONDS) * self.sampling_rate:
            return self._buffer[:0]
        size = round(_LAST_BEATS_SECONDS * self.sampling_rate)
        return self._buffer[max(0, asystole["start"] - self._first - size) :][:size].copy()

    def _analyze(self, last: bool) -> list[Event]:
        rate = self.sampling_rate
        first = self._first
        held = self._now - self._first
        if held < self._buffer.shape[1] or (held <= _AHEAD_SECONDS * rate and not last):
            return []
        since = max(0, held - round(_READ_SECONDS * rate))
        detection = self.analyzer.models.detect_since(
            Recording(self._buffer[:held], rate, self.leads or []),
            self.analyzer.max_bpm,
            since,
            None if last else self._can_wait,
        )
        found = detection.events
        events = self._new_beats(found.peaks + first, found.labels, detection.probabilities.max(axis=1), last)
        for kind in found.by_gravity:
            ahead = _AHEAD_SECONDS if kind in GRAVE else _OTHER_AHEAD_SECONDS
            mine = [
                e | {"start": e["start"] + first, "end": e["end"] + first} for e in found.episodes if e["label"] == kind
            ]
            events += self._episodes.setdefault(kind, _Episodes(rate, ahead)).update(mine, self._now, last)
        return events

    def _can_wait(self, beats: Events) -> bool:
        """Whether no grave episode can be under way: beats keep coming at ordinary intervals, and no two V in a row."""
        if not self._hops % _CALM_HOPS or any(self._episodes[kind].open for kind in GRAVE if kind in self._episodes):
            return False
        start = beats.length - _CALM_SECONDS * self._slowed_rate
        latest = beats.peaks > start
        waits = np.diff([start, *beats.peaks[latest], beats.length]) / self._slowed_rate
        ventricular = beats.labels[latest] == "V"
        steady = waits.max() < _CALM_RR[1] and waits[1:-1].min() > _CALM_RR[0]
        return bool(steady and not (ventricular[1:] & ventricular[:-1]).any())

    def _new_beats(self, peaks: np.ndarray, labels: np.ndarray, scores: np.ndarray, last: bool) -> list[Event]:
        slack = SLACK_SECONDS * self._slowed_rate
        until = self._now if last else self._now - _AHEAD_SECONDS * self.sampling_rate
        new = (peaks > max(self._last_beat + slack, self._beats_until - slack)) & (peaks < until)
        self._last_beat = peaks[new][-1] if new.any() else self._last_beat
        self._beats_until = until
        columns = (peaks[new].tolist(), labels[new].tolist(), scores[new].tolist())
        return [{"sample": at, "label": label, "score": score} for at, label, score in zip(*columns, strict=True)]
