"""From what a caller passes to what a model is shown, the same for the pipelines, embeddings and continuations.

A recording is opened once by `open_for`. `prepare_for` then reports its faults, chooses its leads, and refuses what
the model could only misread.
"""

import warnings
from collections.abc import Iterable, Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Any, Literal

import numpy as np
from transformers import PreTrainedConfig

from ..errors import EcgError, EcgWarning
from ..io.leads import STANDARD_LEADS, arrange_leads, canonical_lead, is_ecg, preferred_order
from ..io.read import as_recording, as_source
from ..io.recording import BeatTimes, Recording, RecordingLike, Source
from ..io.units import NO_SIZE, with_unit
from ..signal.faults import examine
from ..signal.median_beat import with_whole_leads
from ..signal.millivolts import quick_unit_doubt
from ..tokenization.base import EcgTokenizer
from ..tokenization.encoding import Tokens
from .electrodes import beats_to_judge, each_miswirings, shares_tokens, warn_of_miswirings

CableCheck = Literal["now", "from tokens", "never"]
SIGNALS, BEAT_TIMES = "signals", "beat times"  # what a config's `trained_on` may list
_LIMB_LEADS = STANDARD_LEADS[:6]
_PLAUSIBLE_BPM = (25, 230)


def open_for(config: PreTrainedConfig, value: RecordingLike | BeatTimes, **options: Any) -> Source:
    """`as_source`, which takes the options. A model that learned from a channel with no ECG's name gets that one."""
    wanted = list(getattr(config, "leads", None) or ())
    if options.get("lead") is None and len(wanted) == 1 and not (is_ecg(wanted[0]) or wanted[0].isdecimal()):
        with suppress(EcgError):  # a file gives such a channel only when asked
            return as_recording(value, **(options | {"lead": wanted[0]}))
    return as_source(value, **options)


def prepare_for(
    config: PreTrainedConfig,
    tokenizer: EcgTokenizer,
    source: Source,
    max_bpm: float | None = None,
    fill_printouts: bool = True,
    check_cables: CableCheck = "now",
) -> Source:
    """An opened source as a model reads it. Each fault of a recording is raised as a warning.

    Args:
        config: The model's.
        tokenizer: The model's.
        source: It is not changed.
        max_bpm: As for `detect_r_peaks`.
        fill_printouts: For a model of whole recordings. A printout's leads are made whole from their median beats,
            which shows shapes but no rhythm, and pacing spikes stay unless they mislead the beat detector.
        check_cables: When to look for misplaced electrodes. With `from tokens` the caller goes on to
            `cable_notes`, so that nothing is tokenized twice.
    """
    reads_steps = "steps" in tokenizer.vocabulary.settings
    if reads_steps and max_bpm is not None:
        raise EcgError("This model reads time steps and knows nothing of beats. Leave max_bpm= out.")
    if isinstance(source, BeatTimes):
        if reads_steps or getattr(config, "reads_waves", getattr(config, "trained_on", None) == [SIGNALS]):
            raise EcgError(
                "This model learned from signals, but only beat times were given. Give the ECG itself; "
                "`ecg-lm analyze` reads the rhythm from beat times."
            )
        return source
    # A model that was fine-tuned on columns with other names may well have learned from a pulse wave.
    pulses = None if all(map(is_ecg, getattr(config, "leads", None) or ())) else ()
    examined = examine(source, max_bpm, pulses, spare_spikes=fill_printouts)
    whole = with_whole_leads(examined.recording) if fill_printouts else examined.recording
    recording = _in_known_unit(trained_leads(whole, config), config, tokenizer)
    examined.warned()  # only now, since leads that were scaled one by one would seem to have faults
    if check_cables == "now" or (check_cables == "from tokens" and not shares_tokens(tokenizer, recording)):
        warn_of_miswirings(whole, max_bpm=max_bpm)
    return recording


def cable_notes(tokenizer: EcgTokenizer, batch: Iterable[tuple[Source, Tokens, float | None]]) -> list[list[str]]:
    """What `prepare_for` left until the tokens are made, for each source with its tokens and its `max_bpm`."""
    beats = [beats_to_judge(*each) if shares_tokens(tokenizer, each[0]) else [] for each in batch]
    return [[fault.note for fault in faults] for faults in each_miswirings(beats)]


def warn_of(notes: Iterable[str]) -> None:
    for note in notes:
        warnings.warn(note, EcgWarning, stacklevel=3)


def _in_known_unit(recording: Recording, config: PreTrainedConfig, tokenizer: EcgTokenizer) -> Recording:
    """A model that learned from mV reads no values of doubtful unit. One that learned without size is shown none."""
    if not tokenizer.reads_millivolts:
        return recording
    timing_only = getattr(config, "trained_on", None) == [BEAT_TIMES] or not getattr(config, "reads_waves", True)
    if timing_only or getattr(config, "without_size", False):
        return with_unit(recording, NO_SIZE)
    if doubt := quick_unit_doubt(recording):
        raise EcgError(doubt)
    if recording.unit is None and "steps" in tokenizer.vocabulary.settings:  # which cannot leave a size unknown
        raise EcgError("This model reads mV, and cannot go on without size. Give the unit, or use `statements`.")
    return recording


def _key(name: str) -> str:
    """Monitors' modified lead II stands for lead II."""
    return canonical_lead(name).casefold().replace("mlii", "ii")


def varying_columns(recording: Recording) -> list[int]:
    """The leads that are neither flat nor missing, judged on a sample."""
    sample = recording.signal[:: max(1, len(recording.signal) // 10_000)]
    glance = sample[:: max(1, len(sample) // 16)]
    if (glance.min(axis=0) < glance.max(axis=0)).all():
        return list(range(len(recording.leads)))
    leads = np.array(sample.T, order="C")
    return np.flatnonzero(np.fmax.reduce(leads, axis=1) > np.fmin.reduce(leads, axis=1)).tolist()


def _with_limb_leads(recording: Recording, wanted: Sequence[str]) -> Recording:
    """Add the wanted limb leads that two others give."""
    have = [canonical_lead(name) for name in recording.leads]
    absent = [name for name in _LIMB_LEADS if name not in have and name in map(canonical_lead, wanted)]
    if not absent or len(set(have) & set(_LIMB_LEADS)) < 2:
        return recording
    derived = arrange_leads(recording.signal, recording.leads, absent)
    return replace(recording, signal=np.hstack([recording.signal, derived]), leads=[*recording.leads, *absent])


def _take(recording: Recording, columns: list[int]) -> Recording:
    if columns == list(range(len(recording.leads))):
        return recording
    return replace(recording, signal=recording.signal[:, columns], leads=[recording.leads[i] for i in columns])


def trained_leads(recording: Recording, config: PreTrainedConfig) -> Recording:
    """The recording's leads that are in `config.leads`, or else others in their place. Warns if some are lacking.

    Unnamed columns, as many as the model's leads, are taken to be those. A model that names no leads gets them all.
    """
    wanted = getattr(config, "leads", None)
    if not wanted or not (live := varying_columns(recording)):
        return recording
    fewest, most = getattr(config, "lead_counts", None) or (len(wanted), len(wanted))
    if len(recording.leads) == most and all(name.isdecimal() for name in recording.leads):
        recording = replace(recording, leads=wanted[:most])
    source = _with_limb_leads(_take(recording, live), wanted if len(wanted) == most else ())
    rank = {_key(name): i for i, name in reversed(list(enumerate(wanted)))}
    found = sorted((rank[_key(name)], i) for i, name in enumerate(source.leads) if _key(name) in rank)[:most]
    chosen = _take(source, sorted([i for _, i in found] or preferred_order(source.leads)[:most]))
    standard = set(map(_key, STANDARD_LEADS))
    other = not found and all(standard & set(map(_key, names)) for names in (wanted, chosen.leads))
    if other or len(chosen.leads) < fewest:
        warnings.warn(
            f"The model was trained on lead {', '.join(wanted)}, but reads only {', '.join(chosen.leads)} here. "
            "Its results may be worse than those it was tested with.",
            EcgWarning,
            stacklevel=2,
        )
    if all(name.isdecimal() for name in wanted):  # it has learned from leads without names
        return replace(chosen, leads=[str(i) for i in range(len(chosen.leads))])
    return chosen


def leads_read(source: Source, tokenizer: EcgTokenizer) -> list[str]:
    """The names of the leads that a tokenizer reads of a prepared source."""
    if isinstance(source, BeatTimes):
        return []
    if tokenizer.reads_all_leads:
        return [source.leads[column] for column in varying_columns(source)]
    return list(tokenizer.vocabulary.settings.get("steps", {}).get("leads") or source.select().leads)


def length_of(source: Source) -> int:
    """In samples."""
    return source.length if isinstance(source, BeatTimes) else len(source.signal)


def is_mostly_unreadable(tokens: Tokens, source: Source) -> bool:
    """Whether half of the time or more is flat, missing or noise."""
    return bool(np.diff(tokens.unreadable).sum() >= length_of(source) / 2)


def warn_if_implausible(tokens: Tokens, recording: Source, max_bpm: float | None = None) -> None:
    """A rate that few hearts keep up usually means a wrong sampling rate. `max_bpm` says that it is expected."""
    reads_beatless_time = tokens.group_spans is not None
    slowest, fastest = _PLAUSIBLE_BPM
    if len(tokens.peaks) < 3:
        clean = reads_beatless_time and not is_mostly_unreadable(tokens, recording)  # as VF is
        if recording.duration > 6 and not clean:
            message = "No run of beats was found: the signal is unreadable, or its sampling rate is wrong."
            warnings.warn(message, EcgWarning, stacklevel=2)
        return
    bpm = 60 * recording.sampling_rate / np.median(np.diff(tokens.peaks))
    if not slowest <= bpm <= (max_bpm or fastest):
        question = f"Is the sampling rate {recording.sampling_rate:g} Hz?"
        if isinstance(recording, BeatTimes):
            question = "Are the beat times in the unit, or at the sampling rate, that was given?"
        warnings.warn(f"The heart rate would be {bpm:.0f} a minute. {question}", EcgWarning, stacklevel=2)
