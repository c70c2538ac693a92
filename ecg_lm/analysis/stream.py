"""Beats and episodes of a signal that is still arriving.

The latest minutes are analysed at fixed hops of the stream's own clock, so the sizes of the pieces leave no trace.
"""

import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, cast

import numpy as np
from numpy.typing import ArrayLike

from ..errors import EcgError, EcgWarning
from ..io.recording import MAX_LEADS, BeatTimes, Recording, beat_times_of, check_rate, check_signal, default_leads
from ..io.units import NO_SIZE, check_unit, unit_doubt, with_unit
from ..pipelines.track import ATRIAL, PATTERNS, VENTRICULAR
from ..signal.faults import pulse_columns, screened
from ..signal.peaks import slowed_rate
from .analyzer import Analyzer
from .detection import SLACK_SECONDS, Detection
from .events import GRAVE

Event = dict[str, Any]

_HOP_SECONDS = 2.0
_KEPT_SECONDS = 60.0
_GRID_SECONDS = 160.0  # the analysed part begins on this grid, so that it is cut into tokens as the whole would be
_READ_SECONDS = 36.0  # the models read the tokens of this much
_AHEAD_SECONDS = 2.6  # what must follow a beat, or the first second of a grave episode, before it is reported
_OTHER_AHEAD_SECONDS = 10.0  # other episodes can wait for more of what follows
_SEEN_SECONDS = 1.0
_CLOSING_SECONDS = 6.0  # an episode is over when it has not grown for this long
_LAST_BEATS_SECONDS = 10.0
_HORIZON_SECONDS = 20.0  # what ended longer ago than this has been decided
_PULSE_SECONDS = 30.0  # after this long a column stays an ECG, however smooth a long VT makes it, or a pulse wave
_TIMED_HOP_SECONDS, _TIMED_KEPT_BEATS = 5.0, 400  # the same for beat times, all of whose events wait as long as any
_TRACKS = {kind: track for track in (VENTRICULAR, ATRIAL, tuple(PATTERNS)) for kind in track}


@dataclass
class _Episodes:
    """Joins what successive analyses say about the episodes of one track. Positions are samples of the stream."""

    rate: float
    ahead: float
    open: Event | None = None
    announced: bool = False
    closed_until: int = 0
    seen: float = np.inf

    def _close(self) -> list[Event]:
        episode, self.open, self.announced = self.open, None, False
        if episode is None:
            return []
        self.closed_until = episode["end"]
        return [episode]

    def _go_on(self, current: Event, episode: Event) -> list[Event]:
        """Follow an episode that touches the open one. Another kind takes over only what was not yet certain."""
        if episode["label"] == current["label"]:
            if episode["end"] > current["start"]:
                self.open = current | {"end": episode["end"], "score": max(current["score"], episode["score"])}
            return []
        if episode["end"] <= current["end"]:
            return []
        certain = max(current["end"] - self.ahead * self.rate, current["start"] + _SEEN_SECONDS * self.rate)
        change = min(max(episode["start"], round(certain)), current["end"])
        self.open = current | {"end": change}
        ended = self._close()
        self.open = episode | {"start": change}
        return ended

    def update(self, found: list[Event], now: int, last: bool) -> list[Event]:
        """`found` is what the analysis up to `now` holds of this track, in order."""
        reports = []
        # Beat times may leap over a gap, and what came just before it is then still undecided.
        horizon, self.seen = min(now, self.seen + _TIMED_HOP_SECONDS * self.rate) - _HORIZON_SECONDS * self.rate, now
        for episode in found:
            wait = _SEEN_SECONDS + (_AHEAD_SECONDS if episode["label"] in GRAVE else self.ahead)
            if episode["end"] < horizon or (episode["start"] > now - wait * self.rate and not last):
                continue
            if self.open and episode["start"] <= self.open["end"]:
                reports += self._go_on(self.open, episode)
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
    """Push samples or beat times as they come, and get beats and episodes as they become certain.

    This is no monitor or alarm. A beat is `{"sample", "label", "score"}` and an episode
    `{"label", "start", "end", "score"}`, in samples from the first one pushed. An episode that is not over is first
    reported with `"ongoing": True` and its end so far.

    Args:
        sampling_rate: In Hz; required.
        leads: The names of the leads. Without them, the first piece sets their number.
        analyzer: For other checkpoints than the shipped ones, or for `max_bpm`. Streams may share one.
        unit: Of the samples: mV, uV, V, or none to go on without their size.
    """

    def __init__(
        self,
        sampling_rate: float | None = None,
        leads: Sequence[str] | None = None,
        analyzer: Analyzer | None = None,
        *,
        unit: str | None = None,
    ) -> None:
        self.sampling_rate = check_rate(sampling_rate)
        check_unit(unit)
        self.unit = unit
        self.analyzer = analyzer or Analyzer()
        self._slowed_rate = slowed_rate(self.sampling_rate, self.analyzer.max_bpm)
        names = [leads] if isinstance(leads, str) else leads
        self.leads = None if names is None else list(names)
        self._buffer = np.empty((0, 0))
        self._first = self._now = self._hops = 0  # the buffer holds the samples from `_first` to `_now`
        self._last_beat = self._beats_until = -np.inf
        self._episodes: dict[tuple[str, ...], _Episodes] = {}
        self._finished = False
        self._peaks: list[int] | None = None  # the latest beat times, in a stream of those
        self._pulses: list[int] = []
        self._warned: set[str] = set()
        self._doubt: str | None = None

    def _checked(self, samples: ArrayLike) -> np.ndarray:
        """A piece as `(samples, leads)`. Unlike a recording, it may be empty or have fewer samples than leads."""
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

    def push(self, samples: ArrayLike | Mapping[str, Any] | BeatTimes) -> list[Event]:
        """Add `(samples,)` or `(samples, leads)`, of any size. NaN is a gap. Returns what has become certain.

        A stream of beat times takes `{"peaks": [...]}`: the next beats, in samples from the stream's start.
        """
        if self._finished:
            raise EcgError("The stream is finished, and takes no more samples. Make a new Stream.")
        times = beat_times_of(samples, self.sampling_rate)
        if self._buffer.size if times else self._peaks is not None:
            raise EcgError("A stream holds either a signal or beat times. Make a new Stream for the other.")
        return self._push_times(times) if times else self._push_signal(cast(ArrayLike, samples))

    def _push_times(self, times: BeatTimes) -> list[Event]:
        if times.sampling_rate != self.sampling_rate:
            raise EcgError(
                f"The beats are counted at {times.sampling_rate:g} Hz, but the stream at {self.sampling_rate:g} Hz. "
                "Give both the same rate."
            )
        if self._peaks and len(times.peaks) and times.peaks[0] <= self._peaks[-1]:
            raise EcgError(
                f"A beat at sample {times.peaks[0]} follows one at {self._peaks[-1]}. Count from the stream's start."
            )
        self._peaks, events = self._peaks or [], []
        for peak in times.peaks.tolist():
            self._peaks.append(peak)
            self._now = peak + 1
            if (hops := int(peak // (_TIMED_HOP_SECONDS * self._slowed_rate))) > self._hops:
                self._hops = hops
                del self._peaks[:-_TIMED_KEPT_BEATS]
                events += self._analyze(last=False)
        return events

    def _push_signal(self, samples: ArrayLike) -> list[Event]:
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

    def _long_standstill(self) -> Event | None:
        """An asystole that goes on, and whose onset may have been forgotten."""
        episode = self._episodes[VENTRICULAR].open if VENTRICULAR in self._episodes else None
        kept_from = self._now - (_KEPT_SECONDS - _LAST_BEATS_SECONDS) * self.sampling_rate
        return episode if episode and episode["label"] == "asystole" and episode["start"] <= kept_from else None

    def _before_standstill(self) -> np.ndarray:
        """The last beats before a long asystole stay, since only beside them is a quiet lead told from a loose one."""
        if not (asystole := self._long_standstill()):
            return self._buffer[:0]
        size = round(_LAST_BEATS_SECONDS * self.sampling_rate)
        # It starts at a peak, and a beat that is cut there would look like a lead that falls off.
        stop = asystole["start"] - self._first + round(_AHEAD_SECONDS * self.sampling_rate)
        return self._buffer[max(0, stop - size) :][:size].copy()

    def _screened(self, recording: Recording) -> Recording:
        if self._now <= _PULSE_SECONDS * self._slowed_rate:
            self._pulses = pulse_columns(Recording(recording.signal, self._slowed_rate, recording.leads))
        recording, notes = screened(recording, self.analyzer.max_bpm, self._pulses)
        if doubt := unit_doubt(recording):
            self._doubt = self._doubt or doubt  # told once, though its figures change
            recording, notes = with_unit(recording, NO_SIZE), [*notes, self._doubt]
        for note in set(notes) - self._warned:
            warnings.warn(note, EcgWarning, stacklevel=2)
        self._warned.update(notes)
        return recording

    def _detect(self, last: bool) -> Detection | None:
        """In what is held, whose positions count from `_first`."""
        rate, models, max_bpm = self.sampling_rate, self.analyzer.models, self.analyzer.max_bpm
        if self._peaks is not None:
            return models.detect([(BeatTimes(np.array(self._peaks), rate), max_bpm)])[0]
        held = self._now - self._first
        if held < self._buffer.shape[1] or (held <= _AHEAD_SECONDS * rate and not last):
            return None
        recording = self._screened(with_unit(Recording(self._buffer[:held], rate, self.leads or []), self.unit))
        since = max(0, held - round(_READ_SECONDS * rate))
        found = models.detect_since([(recording, max_bpm)], since)[0]
        if not (asystole := self._long_standstill()) or found.scores is None:
            return found
        # It keeps the score that it had, so that as in a whole recording only a beat or a lost lead ends it.
        groups = found.scores.groups
        known = asystole["score"] * (groups.spans[:, 1] + self._first <= asystole["end"])
        groups = groups.with_scores(asystole=np.maximum(groups.scores["asystole"], known))
        return found.read_from(found.scores._replace(groups=groups))

    def _analyze(self, last: bool) -> list[Event]:
        if (detection := self._detect(last)) is None:
            return []
        rate, first, found = self.sampling_rate, self._first, detection.events
        events = self._new_beats(found.peaks + first, found.labels, detection.probabilities.max(axis=1), last)
        episodes = [e | {"start": e["start"] + first, "end": e["end"] + first} for e in found.episodes]
        for track in dict.fromkeys(_TRACKS.get(kind, (kind,)) for kind in found.by_gravity):
            ahead = _AHEAD_SECONDS if track == VENTRICULAR else _OTHER_AHEAD_SECONDS
            mine = [episode for episode in episodes if episode["label"] in track]
            events += self._episodes.setdefault(track, _Episodes(rate, ahead)).update(mine, self._now, last)
        return events

    def _new_beats(self, peaks: np.ndarray, labels: np.ndarray, scores: np.ndarray, last: bool) -> list[Event]:
        timed = self._peaks is not None
        slack = 0 if timed else SLACK_SECONDS * self._slowed_rate
        until = (
            self._now if last else self._now - (_OTHER_AHEAD_SECONDS if timed else _AHEAD_SECONDS) * self.sampling_rate
        )
        new = (peaks > self._last_beat + slack) & (peaks >= self._beats_until - slack) & (peaks < until)
        self._last_beat = peaks[new][-1] if new.any() else self._last_beat
        self._beats_until = until
        columns = (peaks[new].tolist(), labels[new].tolist(), scores[new].tolist())
        return [{"sample": at, "label": label, "score": score} for at, label, score in zip(*columns, strict=True)]
