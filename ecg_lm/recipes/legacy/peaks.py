"""The weights of the legacy R-peak detector, which the legacy vocabularies hold."""

import warnings
from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np
from safetensors.numpy import save_file
from scipy.signal import lfilter
from sklearn.exceptions import ConvergenceWarning
from sklearn.neural_network import MLPClassifier
from tqdm.auto import tqdm

from ...signal.augment import add_artefact, add_noise, beat_size, move_beats, noise_excerpt
from ...signal.conditioning import WORKING_RATE, Conditioned, condition
from ...signal.legacy.scoring import STAGES, WEIGHTS_FILE, judge
from ...signal.matching import match_events
from ...signal.segments import QRS
from ...storage import atomic_folder, write_json
from ..corpus.sources import Lead, annotated_leads, independent_qtdb, rows, training_noise

_SIZES = ((96, 24), (48, 24), (48, 24))
_EPOCHS = ((2e-3, 4), (6e-4, 2), (1e-4, 1))
_NO_BEATS = np.empty(0, np.int64)

_BEATLESS = 2000  # leads of noise alone


def _ludb_leads(data_dir: str | None) -> Iterator[Lead]:
    """The labelled span of each lead."""
    for row in rows("ludb", data_dir, "train", "validation"):
        peaks = (row["wave_peaks"][row["wave_labels"] == QRS] * WORKING_RATE / row["sampling_rate"]).astype(np.int64)
        if len(peaks) > 3:
            start, stop = max(0, peaks[0] - 35), peaks[-1] + 35
            signal = condition(row["array"], row["sampling_rate"], WORKING_RATE, lowpass=None).signal
            yield Lead(signal[start:stop], peaks - start, np.zeros_like(peaks), True)


def _fibrillation(data_dir: str | None) -> Iterator[Lead]:
    """Ventricular flutter and fibrillation, which hold no beats."""
    for row in rows("vfdb", data_dir, "train", "validation", "test"):
        stops = [*row["rhythm_starts"][1:], row["length"]]
        for name, start, stop in zip(row["rhythms"], row["rhythm_starts"], stops, strict=True):
            if name in ("VFL", "VF", "VFIB") and stop - start > 4 * row["sampling_rate"]:
                for x in row["array"][start:stop].T:
                    yield Lead(condition(x, row["sampling_rate"], WORKING_RATE).signal, _NO_BEATS, _NO_BEATS, True)


def _beatless(noises: list[np.ndarray], length: int, rng: np.random.Generator) -> np.ndarray:
    """What a loose lead gives: recorded or coloured noise, spikes, a flickering last bit, or a tone."""
    kind, oversampled = rng.integers(6), rng.uniform(1, 4)
    count = int(length * oversampled) + 8
    if kind < 2:
        return noise_excerpt(noises, length, WORKING_RATE, rng)
    if kind == 2:
        noise = lfilter([1], [1, -1 + 10 ** rng.uniform(-2.5, -0.3)], rng.normal(size=count))
    elif kind == 3:
        noise = rng.standard_t(rng.uniform(2, 6), count)
    elif kind == 4:
        noise = np.rint(rng.normal(0, rng.uniform(0.2, 0.5), count))
    else:
        hertz = rng.choice([50, 60, np.exp(rng.uniform(0, 5))])
        noise = np.sin(np.arange(count) * 2 * np.pi * hertz / (WORKING_RATE * oversampled) + rng.uniform(0, 7))
    noise = condition(noise, WORKING_RATE * oversampled, WORKING_RATE, lowpass=None).signal[:length]
    return noise / (noise.std() + 1e-9)


def _excerpt(lead: Lead, noises: list[np.ndarray], rng: np.random.Generator) -> tuple[Conditioned, np.ndarray]:
    """An augmented piece of a lead, and its beats. Half are centred on an ectopic beat."""
    length = int(rng.choice([3, 12, 30, 30, 30]) * WORKING_RATE)
    ectopic = lead.peaks[lead.labels > 0]
    centre = rng.choice(ectopic) if len(ectopic) > 10 and rng.random() < 0.5 else rng.integers(len(lead.signal))
    start = max(0, min(centre - length // 2, len(lead.signal) - length))
    x = lead.signal[start : start + length]
    peaks = lead.peaks[(lead.peaks >= start) & (lead.peaks < start + len(x))] - start
    if len(peaks) > 5 and rng.random() < 0.15:  # any heart rate, regular or not
        interval = np.exp(
            rng.uniform(np.log(0.28), np.log(2.3)) + rng.choice([0.02, 0.25]) * rng.normal(size=len(peaks) - 2)
        )
        targets = np.cumsum(np.maximum(interval, 0.26) * WORKING_RATE).astype(np.int64)
        x = move_beats(
            x, peaks, np.arange(1, len(peaks) - 1), targets, np.tile([1.0, 0.0], (len(targets), 1)), WORKING_RATE
        )
        x = add_noise(x, noises, WORKING_RATE, rng.uniform(25, 60), rng)
        peaks = targets
    if len(peaks) and rng.random() < 0.2:
        x = add_artefact(x, peaks, WORKING_RATE, rng)
    if len(peaks) > 15 and rng.random() < 0.06:  # the heart pauses, or the lead comes loose
        first, last = peaks[np.sort(rng.choice(len(peaks) - 1, 2, replace=False))] + int(
            0.4 * np.median(np.diff(peaks))
        )
        filler = _beatless(noises, last - first, rng) * beat_size(x, WORKING_RATE) * 10 ** rng.uniform(-3, -0.3)
        x = np.concatenate([x[:first], filler, x[last:]])
        peaks = peaks[(peaks < first) | (peaks >= last)]
    if len(peaks) and rng.random() < 0.5:
        x = add_noise(x, noises, WORKING_RATE, rng.uniform(-2, 18), rng)
    speed = np.exp(rng.uniform(-0.25, 0.25))
    return condition(x, WORKING_RATE * speed, WORKING_RATE, lowpass=40.0 if rng.random() < 0.9 else 22.0), peaks / speed


def _fit(inputs: np.ndarray, targets: np.ndarray, sizes: tuple[int, ...], seed: int) -> MLPClassifier:
    network = MLPClassifier(sizes, batch_size=512, alpha=2e-2, random_state=seed, warm_start=True, n_iter_no_change=99)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ConvergenceWarning)
        for rate, epochs in _EPOCHS:
            network.set_params(learning_rate_init=rate, max_iter=epochs).fit(inputs, targets)
    return network


def train(
    output: Path,
    data_dir: str | None = None,
    seed: int = 0,
    mitdb: Sequence[str] = ("ds1", "paced"),
    size: int = 18_000,
) -> None:
    """Fit the three stages in turn, each on `size` fresh excerpts, so that none learns from its own training errors."""
    rng = np.random.default_rng(seed)
    noises = training_noise(data_dir, WORKING_RATE)
    pools = [
        (0.31, list(annotated_leads(rows("mitdb", data_dir, *mitdb), WORKING_RATE))),
        (0.22, list(annotated_leads(rows("svdb", data_dir, "train", "validation"), WORKING_RATE))),
        (0.14, list(annotated_leads(independent_qtdb(data_dir), WORKING_RATE))),
        (0.22, list(_ludb_leads(data_dir))),
        (0.04, list(_fibrillation(data_dir))),
        (0.07, [Lead(_beatless(noises, 4000, rng), _NO_BEATS, _NO_BEATS, True) for _ in range(_BEATLESS)]),
    ]
    weights: dict[str, np.ndarray] = {}
    for stage in range(STAGES):
        inputs, targets = [], []
        count = size * 3 // 2 if stage == 0 else size
        for pool in tqdm(rng.choice(len(pools), count, p=[p for p, _ in pools]), f"stage {stage}", disable=None):
            lead, peaks = _excerpt(pools[pool][1][rng.integers(len(pools[pool][1]))], noises, rng)
            judged = judge(lead.signal, lead.gap, weights, stage)
            inputs.append(judged.values)
            targets.append(match_events(peaks, judged.positions, 0.12 * WORKING_RATE) >= 0)
        network = _fit(np.concatenate(inputs), np.concatenate(targets), _SIZES[stage], seed)
        for layer, (weight, bias) in enumerate(zip(network.coefs_, network.intercepts_, strict=True)):
            # Weights decayed to subnormal numbers would slow every product down.
            weight = np.where(np.abs(weight) < 1e-7, 0, weight)
            weights |= {f"{stage}.{layer}.weight": weight.astype(np.float32), f"{stage}.{layer}.bias": bias}
    with atomic_folder(output) as folder:
        save_file(weights, folder / WEIGHTS_FILE.name)
        data = [f"mitdb {' and '.join(mitdb)}", "svdb train and validation", "qtdb without mitdb and svdb records"]
        data += ["ludb train and validation", "vfdb flutter and fibrillation", "nstdb first halves"]
        write_json(
            folder / "training.json", {"data": data, "command": f"ecg-lm train peaks --seed {seed} --output DIR"}
        )
