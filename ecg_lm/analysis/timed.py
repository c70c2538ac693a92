"""The beats and episodes of a recording of which only the beats' times are known."""

from dataclasses import replace

import numpy as np

from ..io.beat_times import BeatTimes
from ..io.recording import Recording
from ..pipelines.beat_rules import relabelled
from ..pipelines.episode_rules import NEED_A_SIGNAL
from ..signal.peaks import slowed_rate
from ..signal.quality import Quality
from ..signal.spans import inside, union
from .af_episodes import with_af_of
from .detection import Detection, Models
from .events import Events

NOT_MEASURED = (
    "Only beat times were given. Without the signal there are no waves or intervals, and ventricular beats, VT, VF, "
    "asystole, AV block and pacing cannot be told. Early beats of any origin are S, flutter counts as AF, and a pause "
    "may be a missed beat."
)
_LONGEST_WAIT = 6.0  # seconds at either end without a beat, as between beats, before that time is a gap


def blank_lead(times: BeatTimes) -> Recording:
    """A lead of the same length that is all gap, and takes no memory."""
    signal = np.broadcast_to(np.float32("nan"), (times.length, 1))
    return Recording(signal, times.sampling_rate, [""], None, times.start_time)


def _silent_ends(times: BeatTimes, pace: float) -> np.ndarray:
    if not len(times.peaks):
        return np.array([[0, times.length]])
    ends = np.array([[0, times.peaks[0]], [times.peaks[-1] + 1, times.length]])
    return ends[ends[:, 1] - ends[:, 0] > _LONGEST_WAIT * pace]


def detect_in_times(models: Models, times: BeatTimes, max_bpm: float | None = None) -> Detection:
    """As `Models.detect`. No beat is early in AF, and every beat of an SVT is."""
    pace, names = slowed_rate(times.sampling_rate, max_bpm), models.beats.labels
    pipelines = [models.beats, *models.episodes, *filter(None, [models.rhythm])]
    tokenizers = {pipeline.tokenizer.vocabulary.fingerprint: pipeline.tokenizer for pipeline in pipelines}
    made = {key: tokenizer.encode_recording(times, max_bpm=max_bpm) for key, tokenizer in tokenizers.items()}
    beat_tokens, *others = (made[pipeline.tokenizer.vocabulary.fingerprint] for pipeline in pipelines)

    probabilities = models.beats.probabilities(beat_tokens, timing_only=True)
    labels = np.array(names)[probabilities.argmax(axis=1)]
    lost = union(others[0].unreadable, _silent_ends(times, pace))
    events = Events(times.length, times.sampling_rate, times.peaks, labels, (), lost, (), times.start_time, True)
    for pipeline, tokens in zip(models.episodes, others, strict=False):
        kinds = [kind for kind in pipeline.labels if kind not in NEED_A_SIGNAL]
        events = events.with_episodes(kinds, pipeline.episodes(tokens, pace, labels, times))
    timeline = None
    if models.rhythm is not None:
        timeline = models.rhythm.timeline(others[-1], times.length, pace, attention=True)
        events = with_af_of(events, models.rhythm.labels, timeline)

    in_af, in_svt = (inside(events.spans(kind), times.peaks) for kind in ("af", "svt"))
    for beats, old, new in ((in_af, "S", "N"), (in_af | in_svt, "Q", "N"), (in_svt, "N", "S")):
        probabilities = relabelled(probabilities, names, beats, old, new)
    events = replace(events, labels=np.array(names)[probabilities.argmax(axis=1)])
    return Detection(events, probabilities, beat_tokens, Quality(np.empty((0, 0)), np.empty((0, 0))), timeline)
