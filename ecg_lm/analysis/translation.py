"""PPG and arterial pressure from the ECG. The ECG alone does not give absolute blood pressure."""

import warnings
from dataclasses import replace

import numpy as np
import torch
from numpy.typing import ArrayLike
from transformers import AutoModel, PreTrainedModel

from ..errors import EcgError, EcgWarning, check_choice
from ..io.read import as_recording
from ..io.recording import Recording, RecordingLike, check_signal
from ..io.units import with_unit
from ..models.loading import load_pair
from ..signal.conditioning import condition, runs
from ..signal.pulse import CHANNELS, PULSE_RATE, PulseContext, pulse_context
from ..storage import PathLike
from ..tokenization.encoding import Tokens
from ..tokenization.wave import EcgWaveTokenizer
from ..training.batches import Example, collate

AROUND = int(20 * PULSE_RATE)  # steps on each side of a gap that the model is shown
_LONGEST_PIECE = int(60 * PULSE_RATE)


def to_steps(pulse: np.ndarray, sampling_rate: float) -> np.ndarray:
    """A pulse channel at the translator's rate, with NaN wherever the filter touched a missing sample."""
    steps, gap = condition(pulse, sampling_rate, PULSE_RATE, lowpass=None, baseline=None)
    missing = np.append(0, np.cumsum(~np.isfinite(pulse)))
    low, high = (
        np.clip((np.arange(len(steps)) + side) * sampling_rate / PULSE_RATE, 0, len(pulse)).astype(int)
        for side in (-1, 2)
    )
    return np.where(gap | (missing[high] > missing[low]), np.nan, steps)


def beat_tokens(tokenizer: EcgWaveTokenizer, lead: Recording) -> Tokens:
    """One lead's tokens, without its name and its size, so that a translator works on any lead in any unit."""
    return tokenizer.encode_recording(replace(with_unit(lead, "none"), leads=["?"]))


def window_example(
    tokens: Tokens, sampling_rate: float, pulse: np.ndarray, start: int, channel: str
) -> tuple[Example, PulseContext] | None:
    """The model's inputs for `pulse`, which begins at step `start` of the recording; None if no beat lies there."""
    peaks = tokens.peaks * (PULSE_RATE / sampling_rate) - start
    first, last = np.searchsorted(peaks, [0, len(pulse) - 1])
    if first == last:
        return None
    context = pulse_context(pulse, peaks[first:last], channel)
    follows = np.searchsorted(peaks[first:last], np.arange(len(pulse)), side="right") - 1
    ids = tokens.ids[(tokens.beat_index >= first) & (tokens.beat_index < last)]
    return {"input_ids": ids, "context": context.channels, "step_beats": np.maximum(follows, 0)}, context


def fill_steps(
    model: PreTrainedModel, tokens: Tokens, sampling_rate: float, steps: np.ndarray, channel: str
) -> np.ndarray:
    """`steps` with each run of NaN predicted, except where no beat is near."""
    filled = steps.copy()
    for begin, end in runs(np.isnan(steps)):
        for start in range(begin, end, _LONGEST_PIECE):
            stop = min(end, start + _LONGEST_PIECE)
            low = max(0, start - AROUND)
            # A piece of a long gap takes the piece before it as known, so that it keeps the subject's level and shape.
            around = (steps if np.isnan(steps).all() else filled)[low : stop + AROUND]
            if np.isnan(around).all() and not np.isnan(steps).all():
                continue
            if made := window_example(tokens, sampling_rate, around, low, channel):
                with torch.no_grad():
                    waveform = model(**{k: v.to(model.device) for k, v in collate([made[0]]).items()}).waveform[0]
                filled[start:stop] = (
                    waveform.float().cpu().numpy()[start - low : stop - low] * made[1].scale + made[1].level
                )
    return filled


def _without_beats(tokens: Tokens) -> np.ndarray:
    """`(stretches, 2)`: where the ECG is unreadable, or the heart stands still or fibrillates. No pulse is made up."""
    if tokens.starts is None or tokens.group_spans is None:
        return tokens.unreadable
    return np.concatenate([tokens.unreadable, tokens.group_spans[tokens.beat_index[tokens.starts] < 0]])


def _predict(
    ecg: RecordingLike, pulse: ArrayLike | None, sampling_rate: float | None, channel: str, checkpoint: PathLike
) -> np.ndarray:
    check_choice("channel", channel, CHANNELS)
    lead = as_recording(ecg, sampling_rate).select()
    values = np.full((len(lead.signal), 1), np.nan) if pulse is None else check_signal(pulse).astype(float)
    if values.shape != lead.signal.shape:
        raise EcgError(
            f"The pulse has shape {values.shape} and the ECG {lead.signal.shape}. Give one channel, as long."
        )
    values, rate = values[:, 0], lead.sampling_rate
    steps = to_steps(values, rate)
    if pulse is not None and np.isfinite(steps).sum() < 2 * PULSE_RATE:
        raise EcgError(
            "Less than two seconds of the pulse are known. Use `translate` for a waveform from the ECG alone."
        )
    model, tokenizer = load_pair(checkpoint, AutoModel, "ecg_translator")
    tokens = beat_tokens(tokenizer, lead)
    filled = fill_steps(model, tokens, rate, steps, channel)
    predicted = np.interp(np.arange(len(values)) * (PULSE_RATE / rate), np.arange(len(filled)), filled)
    for start, stop in _without_beats(tokens):
        predicted[start:stop] = np.nan
    result = np.where(np.isfinite(values), values, predicted)
    if left := np.isnan(result).sum():
        warnings.warn(f"{left / rate:.1f} s stay missing, as the ECG shows no beats there.", EcgWarning, stacklevel=3)
    return result


def fill_gaps(
    ecg: RecordingLike,
    pulse: ArrayLike,
    sampling_rate: float | None = None,
    *,
    channel: str = "ppg",
    model: PathLike = "translator",
) -> np.ndarray:
    """Fill the gaps in a recorded PPG or pressure channel from the ECG and the 20 seconds on either side.

    Args:
        ecg: A recording, or an array with `sampling_rate`, in any unit.
        pulse: `(samples,)`, as long as the ECG and at its rate. NaN marks a gap.
        sampling_rate: In Hz.
        channel: `"ppg"` or `"abp"`.
        model: A translator's shipped name, folder or Hub repository.

    Returns:
        `pulse` with its gaps filled, in its own units. Recorded samples are unchanged, and a gap stays
        where the ECG shows no beats.
    """
    return _predict(ecg, pulse, sampling_rate, channel, model)


def translate(
    ecg: RecordingLike, sampling_rate: float | None = None, *, channel: str = "ppg", model: PathLike = "translator"
) -> np.ndarray:
    """A pulse waveform from the ECG alone, `(samples,)`. It has no unit, and its delay is typical, not the person's."""
    return _predict(ecg, None, sampling_rate, channel, model)
