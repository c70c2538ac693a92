"""A recording's beats and episodes, without its signal: all that the Holter figures and the rhythm are made from."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace
from datetime import time
from functools import cached_property
from typing import Any

import numpy as np

from ..signal.rhythm import BeatFlags, flag_beats
from ..signal.spans import NO_SPANS, between, inside, union, without

# Every kind of episode in words, the gravest first.
EPISODE_NAMES = {
    "vf": "ventricular fibrillation or flutter",
    "asystole": "asystole",
    "vt": "ventricular tachycardia",
    "av_block": "second- or third-degree AV block",
    "af": "atrial fibrillation",
    "flutter": "atrial flutter",
    "svt": "supraventricular tachycardia",
    "bigeminy": "ventricular bigeminy",
    "trigeminy": "ventricular trigeminy",
    "paced": "paced rhythm",
    "noise": "noise",
}
GRAVE = ("vf", "asystole", "vt", "av_block")
NOISE_LABEL = "noise"
_BEATLESS = ("vf", "asystole", "vt")  # these are read although they may have no distinct beats
_EDGE_SECONDS = 1.0  # episodes begin and end on whole seconds or beats, so they may miss this much of such a stretch


def rounded(value: float | np.floating, digits: int = 1) -> float | None:
    """A number as JSON holds it: NaN becomes None."""
    return round(float(value), digits) if np.isfinite(value) else None


def past_midnight(start_time: time | None) -> float:
    """In seconds; 0 if the time is not known."""
    begun = start_time or time()
    return 3600 * begun.hour + 60 * begun.minute + begun.second + begun.microsecond / 1e6


def timestamp(start_time: time | None, seconds: float) -> dict[str, Any]:
    """A time as `time_s` from the start, and as the `clock` time of day if that is known.

    >>> timestamp(time(23, 59), 61.5)
    {'time_s': 61.5, 'clock': '00:00:01'}
    """
    minutes, second = divmod(int(past_midnight(start_time) + seconds + 1e-3), 60)
    clock = f"{minutes // 60 % 24:02d}:{minutes % 60:02d}:{second:02d}" if start_time else None
    return {"time_s": seconds, "clock": clock}


def join_episodes(pieces: Iterable[dict[str, Any]]) -> list[dict[str, Any]]:
    """Pieces of one kind that touch become one episode, whose score is their mean over time."""
    episodes: list[dict[str, Any]] = []
    for piece in sorted(pieces, key=lambda piece: (piece["label"], piece["start"])):
        if episodes and (episodes[-1]["label"], episodes[-1]["end"]) == (piece["label"], piece["start"]):
            both = (episodes.pop(), piece)
            score = np.average([each["score"] for each in both], weights=[each["end"] - each["start"] for each in both])
            piece = piece | {"start": both[0]["start"], "score": float(score)}
        episodes.append(piece)
    return episodes


@dataclass
class Events:
    """Positions are samples.

    Attributes:
        length: Of the signal.
        peaks: `(beats,)`.
        labels: Each beat's class name.
        episodes: `{"label", "start", "end", "score"}`. Kinds may overlap.
        unreadable: The `(start, stop)` in which no beats could be found.
        kinds: The kinds of episode that were looked for.
        start_time: The time of day of the first sample, if it is known.
        timing_only: Whether the times of the beats were all that was given.
    """

    length: int
    sampling_rate: float
    peaks: np.ndarray
    labels: np.ndarray
    episodes: Sequence[dict[str, Any]] = ()
    unreadable: np.ndarray = field(default_factory=lambda: NO_SPANS)
    kinds: Sequence[str] = tuple(EPISODE_NAMES)
    start_time: time | None = None
    timing_only: bool = False

    @cached_property
    def by_gravity(self) -> list[str]:
        """`kinds`, the gravest first. Those of a fine-tuned model come just before noise."""
        own = [kind for kind in self.kinds if kind not in EPISODE_NAMES]
        return sorted(
            [kind for kind in EPISODE_NAMES if kind in self.kinds] + own, key=lambda kind: kind == NOISE_LABEL
        )

    def with_episodes(self, kinds: Sequence[str], episodes: Sequence[dict[str, Any]]) -> "Events":
        """A copy in which these episodes stand in place of all those of their kinds."""
        kept = [episode for episode in self.episodes if episode["label"] not in kinds]
        return replace(self, episodes=[*kept, *episodes], kinds=tuple(dict.fromkeys([*self.kinds, *kinds])))

    def spans(self, *kinds: str) -> np.ndarray:
        """The time that lies in an episode of any of these kinds."""
        found = [(episode["start"], episode["end"]) for episode in self.episodes if episode["label"] in kinds]
        return union(np.array(found, np.int64)) if found else NO_SPANS

    @cached_property
    def unread(self) -> np.ndarray:
        """The time that was not judged: gaps, leads that are off, and noise."""
        margin = round(_EDGE_SECONDS * self.sampling_rate)
        named = self.spans(*_BEATLESS)
        unexplained = without(union(self.unreadable), union(named + np.array([-margin, margin])))
        return union(unexplained, without(self.spans(NOISE_LABEL), named))

    @cached_property
    def beatless(self) -> np.ndarray:
        """The time in which beats mean nothing: what was not read, and VF."""
        return union(self.unread, self.spans("vf"))

    @property
    def begin(self) -> int:
        """The first sample, or the first of beat times that count from long before it."""
        late = self.timing_only and len(self.peaks) > 1 and len(self.unread) and self.unread[0, 0] == 0
        return int(self.peaks[0]) if late else 0

    @cached_property
    def judged(self) -> float:
        """The share of the time that could be read."""
        return float(1 - (np.diff(self.unread).sum() - self.begin) / (self.length - self.begin))

    @cached_property
    def rr(self) -> np.ndarray:
        """The interval before each beat, in seconds; NaN for the first, and where it touches unread time or VF."""
        intervals = np.diff(self.peaks, prepend=np.nan) / self.sampling_rate
        intervals[1:][self.touches(self.beatless)] = np.nan
        return intervals

    @cached_property
    def faults(self) -> BeatFlags:
        """The missed and extra beats of beat times. They cannot be told in AF or SVT, and a signal has none."""
        if not self.timing_only:
            return BeatFlags(*np.zeros((len(BeatFlags._fields), len(self.peaks)), bool))
        flags = flag_beats(self.rr)
        told = ~inside(self.spans("af", "svt"), self.peaks)
        return flags._replace(missed=flags.missed & told, extra=flags.extra & told)

    @cached_property
    def clean_rr(self) -> np.ndarray:
        """`rr`, and NaN also where a missed or an extra beat spoils it."""
        return np.where(self.faults.spoiled, np.nan, self.rr)

    def touches(self, spans: np.ndarray) -> np.ndarray:
        """Whether each of the intervals between successive beats overlaps a span, `(beats - 1,)`."""
        return between(spans, self.peaks) > 0

    def seconds(self, samples: float) -> float:
        """A position or a length in seconds, as a summary gives it."""
        return round(float(samples / self.sampling_rate), 3)

    def timestamp(self, sample: float) -> dict[str, Any]:
        """When a sample was taken."""
        return timestamp(self.start_time, self.seconds(sample))


def findings(events: Events) -> list[dict[str, Any]]:
    """An entry for each kind of episode that was found, the gravest first."""
    found = []
    for kind in events.by_gravity:
        if len(spans := events.spans(kind)):
            lengths = spans[:, 1] - spans[:, 0]
            found.append(
                {
                    "label": kind,
                    "text": EPISODE_NAMES.get(kind, kind),
                    "grave": kind in GRAVE,
                    "episodes": len(spans),
                    "duration_s": events.seconds(lengths.sum()),
                    "longest": {"duration_s": events.seconds(lengths.max())}
                    | events.timestamp(spans[lengths.argmax(), 0]),
                }
            )
    return found
