"""What `wave-v2` keeps of a beat, and what `base-v2` scores when it is fine-tuned on two public tasks."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
from scipy.interpolate import CubicSpline
from scipy.signal import butter, sosfiltfilt

from ecg_lm import pretrained
from ecg_lm.data import load_database
from ecg_lm.data.database import Row
from ecg_lm.models.loading import load_tokenizer
from ecg_lm.signal.conditioning import WORKING_RATE
from ecg_lm.storage import saved_json
from ecg_lm.tokenization.wave.decoding import parse_groups, template_beat
from ecg_lm.tokenization.wave.fields import TEMPLATE
from ecg_lm.tokenization.wave.measuring import AFTER, BEFORE

from .tables import Table

_SHIFTS = np.arange(-0.08, 0.08, 0.001)  # seconds: a peak is not the centre on which a template beat is cut


def rebuilding_errors(tokenizer: Any, row: Row) -> np.ndarray:
    """For each lead, the RMS difference in µV between its median beat and the template beat that the ids describe."""
    tokens = tokenizer.encode_recording(row)
    rate = float(row["sampling_rate"])
    rr = np.median(np.diff(tokens.peaks)) / rate if len(tokens.peaks) > 3 else 0.0
    time = np.arange(-min(0.3, 0.35 * rr), min(0.5, 0.6 * rr), 1 / rate)
    template = [group for group in parse_groups(tokenizer.field_table, tokens.ids) if group.kind == TEMPLATE]
    if not len(time) or not template:
        return np.empty(0)
    signal = sosfiltfilt(
        butter(2, 0.3, "highpass", fs=rate, output="sos"), row["array"], axis=0, padlen=len(row["array"]) - 1
    )
    curve = CubicSpline(np.arange(len(signal)) / rate, signal)
    # Peaks are whole samples, so each beat is first moved to where it best matches the middle one.
    times = tokens.peaks[1:-1, None] / rate + _SHIFTS[::2]
    near = np.arange(-0.06, 0.06, 1 / rate)
    slopes = curve(times[..., None] + near, 1)
    model = np.median(slopes[:, len(_SHIFTS) // 4], axis=0)
    centres = times[np.arange(len(times)), np.einsum("bstl,tl->bs", slopes, model).argmax(axis=1)]
    beats = curve(centres[:, None] + time)
    leads = [int(word["LEAD_"]) for word in template[0].leads]
    median = np.median(beats - beats.mean(axis=1, keepdims=True), axis=0)[:, leads]
    shapes = np.stack([template_beat(tokenizer.field_table, word) for word in template[0].leads], axis=1)
    grid = np.arange(-BEFORE, AFTER + 1) / WORKING_RATE
    errors = (CubicSpline(grid, shapes)((time + _SHIFTS[:, None]).clip(grid[0], grid[-1])) - median).var(axis=1)
    return 1000 * np.sqrt(errors[errors.sum(axis=1).argmin()])


def rebuilding() -> Iterator[Table]:
    tokenizer = load_tokenizer("wave-v2")
    test = load_database("ptbxl", split="test")
    errors = np.concatenate([rebuilding_errors(tokenizer, row) for row in test.select(range(0, len(test), 4))])
    row = {"Leads": len(errors), "Median, µV": np.median(errors), "Mean, µV": errors.mean()}
    yield Table(
        "rebuilding",
        "The RMS difference between each lead's template beat, rebuilt from `wave-v2` ids, and the median of its "
        "recorded beats, on every fourth record of PTB-XL's fold 10. The reference is at 100 Hz, high-passed at "
        "0.3 Hz, from 300 ms before the peak to 500 ms after, or one cycle if that is shorter. The level and one "
        "shift in time a record are free. The vocabulary's 40 Hz low-pass counts as error.",
        [row | {"RMS over all leads, µV": np.sqrt(np.mean(errors**2))}],
        1,
    )


def base() -> Iterator[Table]:
    superclasses, challenge = saved_json(Path(pretrained("base-v2")), "metrics.json").values()
    yield Table(
        "base",
        "As `ecg-lm evaluate base-v2` gives and its `metrics.json` holds. A new head on `base-v2`, with all layers "
        "tuned on the task's training split, which pretraining also saw: 30,000 examples of the Challenge, and "
        "150,000 of PTB-XL, with strong dropout and weight decay and with hidden leads to predict. PTB-XL is scored "
        "on the records of fold 10 that have a superclass. The Challenge is scored on its 1,479 test records, which "
        "neither the detector nor `base-v2` saw; it does not identify people.",
        [
            {"Task": "PTB-XL superclasses, macro AUROC", "Score": superclasses["macro_auroc"]},
            {"Task": "2017 Challenge, mean F1 of normal, AF and other", "Score": challenge["macro_f1"]},
        ],
    )
