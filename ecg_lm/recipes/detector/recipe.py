"""The R-peak detector's weights."""

import shutil
from collections.abc import Iterator
from itertools import groupby
from pathlib import Path

import numpy as np
import torch
from safetensors.numpy import save_file
from sleepecg import detect_heartbeats

from ... import training
from ...data import load_database
from ...signal.conditioning import WORKING_RATE
from ...signal.detector.network import WEIGHTS_FILE
from ...signal.matching import match_events
from ...signal.peaks import detect_r_peaks
from ...signal.segments import QRS
from ...storage import atomic_folder, write_json
from ...training.saving import progress_folder
from ..corpus.sources import (
    ALSO_IN_DS2,
    CUDB_RECORDS,
    VFDB_RECORDS,
    every_row,
    independent_qtdb,
    ptbxl_sample,
    rows,
    training_noise,
)
from ..synthesis.noise import noise_stock
from .examples import LENGTH, Examples, Pools, Source, annotated, fibrillating, resampled, strip, voted
from .network import DetectorNetwork

_PTBXL_EXAMPLES = ("346", "385", "618", "1800")  # kept for the tests
_PTBXL_COUNTS = {"SR": 900, "PACE": 230, "CLBBB": 400, "CRBBB": 200, "PVC": 500, "AFIB": 300, "AFLT": 60}
_PTBXL_COUNTS |= {"LVOLT": 140, "IVCD": 150, "STACH": 150, "SVTAC": 30, "PSVT": 30, "WPW": 60, "RAO/RAE": 80}
_EXAMPLES, _EXTREMES, _NOISES = 70_000, 14_000, 12_000


def _ludb(data_dir: str | None) -> Iterator[Source]:
    """Each record's twelve leads, with each beat where the leads' marks centre."""
    for _, group in groupby(rows("ludb", data_dir, "train"), lambda row: row["patient"]):
        leads = list(group)
        times = np.sort(np.concatenate([row["wave_peaks"][row["wave_labels"] == QRS] for row in leads]))
        times = times * WORKING_RATE / leads[0]["sampling_rate"]
        peaks = [np.median(beat) for beat in np.split(times, np.flatnonzero(np.diff(times) > 0.15 * WORKING_RATE) + 1)]
        yield strip(np.concatenate([resampled(row) for row in leads]), np.array(peaks, np.int64), 0.28)


def _hand_held(data_dir: str | None) -> Iterator[Source]:
    """Challenge records, model-labelled: the longest run of beats on which the legacy detector and sleepecg agree."""
    split = load_database("cinc2017", data_dir, split="train")
    for row in split.select(range(0, min(5000, len(split)), 3)):
        signal = resampled(row)
        ours = detect_r_peaks(signal[0], WORKING_RATE, "legacy")
        theirs = detect_heartbeats(signal[0].astype(float), WORKING_RATE)
        partner = match_events(theirs, ours, 0.08 * WORKING_RATE)
        broken = (np.diff(partner) != 1) | (partner[:-1] < 0) | (np.diff(ours) > 2 * WORKING_RATE)
        longest = max(np.split(ours, np.flatnonzero(broken) + 1), key=len)
        if len(longest) > 12:
            yield strip(signal, longest, 0.2)


def sources(data_dir: str | None) -> Pools:
    """Each kind of source, with its share of the examples."""
    arrhythmias = [annotated(row) for row in rows("mitdb", data_dir, "ds1", "paced") if row["record"] != ALSO_IN_DS2]
    arrests = [row for row in every_row("cudb", data_dir) if row["record"] in CUDB_RECORDS]
    malignant = [row for row in every_row("vfdb", data_dir) if row["record"] in VFDB_RECORDS]
    resting = (voted(row) for row in ptbxl_sample(data_dir, _PTBXL_COUNTS) if row["record"] not in _PTBXL_EXAMPLES)
    return [
        (0.22, arrhythmias),
        (0.13, [annotated(row) for row in rows("svdb", data_dir, "train")]),
        (0.08, [annotated(row) for row in independent_qtdb(data_dir)]),
        (0.05, [annotated(row) for row in arrests]),
        (0.05, list(_ludb(data_dir))),
        (0.21, [source for source in resting if source]),
        (0.09, list(_hand_held(data_dir))),
        (0.05, [piece for row in arrests + malignant for piece in fibrillating(row)]),
        (0.12, [None]),  # drawn hearts
    ]


def train(output: Path, data_dir: str | None = None, seed: int = 0, epochs: int = 9) -> None:
    """Follow a fixed schedule."""
    pools, rng = sources(data_dir), np.random.default_rng(seed)
    examples = Examples(noise_stock(training_noise(data_dir, WORKING_RATE), _NOISES, 2 * LENGTH, rng))
    torch.manual_seed(seed)
    model, seconds = DetectorNetwork(), 0.0
    # The extremes of rate and width join for a short second stage.
    stages = ((_EXAMPLES, False, epochs, 6e-3), (_EXTREMES, True, 2, 2e-3))
    for stage, (count, extreme, passes, learning_rate) in enumerate(stages):
        examples.add(pools, count, seed + stage, extreme)
        settings = training.TrainSettings(passes, 48, learning_rate, 0.02, "muon", seed=seed + stage)
        state_dir = progress_folder(output) / f"stage-{stage}"
        seconds += training.train(model, examples, settings, transform=examples.augment, state_dir=state_dir)[-1][
            "seconds"
        ]
    data = [
        "mitdb DS1 without record 201, and the paced records",
        "svdb train",
        "qtdb without mitdb and svdb records",
        f"cudb {', '.join(CUDB_RECORDS)}",
        f"vfdb {', '.join(VFDB_RECORDS)}, flutter and fibrillation",
        "ludb train",
        "ptbxl folds 1 to 8, about 3,000 records, model-labelled",
        "cinc2017 train, about 1,600 records, model-labelled",
        "nstdb first halves",
        "drawn waveforms",
    ]
    record = {"data": data, "command": f"ecg-lm train detector --seed {seed} --epochs {epochs} --output DIR"}
    with atomic_folder(output) as folder:
        save_file(model.arrays(), folder / WEIGHTS_FILE.name)
        write_json(folder / "training.json", record | {"seconds": round(seconds)})
    shutil.rmtree(progress_folder(output), ignore_errors=True)
