"""The network that names sharp points: real ECGs with made-up spikes, bursts and noise, whose times are known."""

from collections.abc import Iterable, Iterator
from fractions import Fraction
from itertools import groupby
from operator import itemgetter
from typing import NamedTuple

import numpy as np
import torch
from safetensors.numpy import save_file
from scipy.ndimage import maximum_filter1d, uniform_filter1d
from scipy.signal import butter, lfilter, resample_poly
from torch import nn
from torch.nn import functional

from ..data import load_database
from ..data.database import Row
from ..errors import EcgError
from ..signal import artefacts
from ..signal.artefacts import log_uniform
from ..signal.augment import beat_size, noise_excerpt
from ..signal.peaks import detect_r_peaks
from ..signal.sharp_points import FEATURES, LOWEST_RATE, REACH_UNIT, WEIGHTS_FILE, Kind, sharp_points
from ..storage import atomic_folder, write_json
from .corpus.sources import (
    ALSO_IN_DS2,
    CUDB_RECORDS,
    VFDB_RECORDS,
    every_row,
    independent_qtdb,
    ptbxl_sample,
    rows,
    training_noise,
)
from .run import Run

DATA = (
    "mitdb DS1 without record 201",
    "svdb train",
    "qtdb without mitdb and svdb records",
    f"cudb {', '.join(CUDB_RECORDS)}",
    f"vfdb {', '.join(VFDB_RECORDS)}",
    "ludb train, without the paced records",
    "ptbxl folds 1 to 8 and cinc2017 train, a sample without pacing, beats model-labelled by `detector`",
    "nstdb first halves",
    "drawn spikes, bursts and noise",
)
PACED_LUDB = (8, 45, 90, 104, 111)
_RECORD_FILE = "training.json"
_STRIPS, _SEARCHED, _SAMPLED, _WIDE = 48_000, 40_000, 3000, 300
_SECONDS, _SEARCHED_SECONDS, _NOISE_RATE = 9, 60, 360.0
_RATES = (100, 125, 125, 128, 130, 200, 250, 250, 256, 300, 360, 400, 500, 500, 1000, 2000)
_WIDTHS, _BATCH = (128, 64), 1024
_DOUBTFUL = 0.02  # the probability of a machine at which a real point is worth learning from
_LOWEST_JAMMED_RATE = 120  # Hz, below which bursts look like complexes
_IGNORED = -100
_VISIBLE = 0.02  # of the beats' size: what is left of a spike outside the stretch that is taken out
_HARMFUL = 0.2  # the same: a smaller burst may be named or not


class Source(NamedTuple):
    """`signal` is `(samples, leads)`. Without `peaks`, as in VF, no spikes are added."""

    signal: np.ndarray
    rate: float
    peaks: np.ndarray | None


Pools = list[tuple[float, list[Source]]]  # each kind of source, with its share of the strips
Points = list[torch.Tensor]  # features `(points, FEATURES)`, kinds `(points,)` and reaches `(points, 2)`


class Strip(NamedTuple):
    """`leads` is `(leads, samples)`, with beats about one in size. `peaks` are seconds."""

    leads: np.ndarray
    rate: float
    peaks: np.ndarray


class Spike(NamedTuple):
    """Times in seconds: when it comes, and the stretch to take out."""

    time: float
    kind: Kind
    start: float
    stop: float


def _source(row: Row, peaks: np.ndarray | None) -> Source:
    return Source(np.nan_to_num(row["array"]).reshape(len(row["array"]), -1), row["sampling_rate"], peaks)


def _sample(name: str, data_dir: str | None) -> Iterable[Row]:
    split = load_database(name, data_dir, split="train")
    return split.select(range(0, len(split), max(1, len(split) // _SAMPLED)))


def _model_labelled(sample: Iterable[Row]) -> list[Source]:
    unpaced = (row for row in sample if "PACE" not in row.get("statements", ()))
    return [_source(row, detect_r_peaks(row["array"], row["sampling_rate"])) for row in unpaced]


def _ludb(data_dir: str | None) -> list[Source]:
    found = []
    for patient, leads in groupby(rows("ludb", data_dir, "train"), itemgetter("patient")):
        if int(patient.rpartition("/")[2]) not in PACED_LUDB:
            arrays, rates = zip(*((row["array"], row["sampling_rate"]) for row in leads), strict=True)
            signal = np.column_stack(arrays)
            found.append(Source(signal, rates[0], detect_r_peaks(signal, rates[0])))
    return found


def sources(data_dir: str | None) -> Pools:
    mitdb = [row for row in rows("mitdb", data_dir, "ds1") if row["record"] != ALSO_IN_DS2]
    arrests = [row for name in ("cudb", "vfdb") for row in every_row(name, data_dir)]
    return [
        (0.18, [_source(row, row["peaks"]) for row in mitdb]),
        (0.10, [_source(row, row["peaks"]) for row in rows("svdb", data_dir, "train")]),
        (0.10, [_source(row, row["peaks"]) for row in independent_qtdb(data_dir)]),
        (0.06, [_source(row, None) for row in arrests if row["record"] in CUDB_RECORDS + VFDB_RECORDS]),
        (0.12, _ludb(data_dir)),
        (0.24, _model_labelled(_sample("ptbxl", data_dir))),
        (0.06, _model_labelled(ptbxl_sample(data_dir, {"CLBBB": _WIDE, "IVCD": _WIDE // 3}))),
        (0.14, _model_labelled(_sample("cinc2017", data_dir))),
    ]


def _strip(source: Source, seconds: float, speed: float, rng: np.random.Generator) -> Strip:
    """Some leads of a piece of the source, `speed` times faster, at another rate, perhaps without a filter before."""
    own, count = source.rate * speed, source.signal.shape[1]
    length = min(len(source.signal), round(seconds * own))
    first = rng.integers(len(source.signal) - length + 1)
    columns = rng.permutation(count)[: rng.choice([1, 1, 2, 3, count, count])]
    leads = source.signal[first : first + length, columns].T.astype(float)
    ratio = Fraction(max(float(rng.choice(_RATES)), 60 * speed) / own).limit_denominator(16)
    if rng.random() < 0.3 or ratio * own < LOWEST_RATE:
        ratio = Fraction(1)
    leads -= leads.mean(axis=1, keepdims=True)
    if ratio < 1 and rng.random() < 0.2:
        leads = leads[:, :: int(1 / ratio)]
        ratio = Fraction(1, int(1 / ratio))
    else:
        leads = resample_poly(leads, ratio.numerator, ratio.denominator, axis=1, padtype="edge")
    rate = float(ratio * own)
    if rng.random() < 0.12:  # as a chest strap does, which leaves little of the T waves
        leads = lfilter(*butter(1, rng.uniform(1, 8), "high", fs=rate), leads)
    peaks = np.empty(0) if source.peaks is None else (source.peaks - first) / own
    size = np.mean([beat_size(lead, rate) for lead in leads[:3]]) + 1e-6
    return Strip(leads / size * rng.choice([-1, 1]), rate, peaks[(peaks > 0) & (peaks < length / own)])


def _as_detected(trace: np.ndarray, rate: float) -> np.ndarray:
    """Without the ringing near 60 Hz that the beat detector never sees."""
    return uniform_filter1d(trace, max(2, round(rate / 60)))


def _onset_lead(strip: Strip) -> float:
    """Seconds from the start of the mean complex to its peak."""
    smooth = uniform_filter1d(strip.leads, max(1, round(0.012 * strip.rate)), axis=1)
    offsets = np.arange(-round(0.14 * strip.rate), round(0.06 * strip.rate))
    cuts = np.clip(np.rint(strip.peaks * strip.rate).astype(int)[:, None] + offsets, 0, smooth.shape[1] - 1)
    slope = np.abs(np.diff(smooth[:, cuts].mean(axis=1))).sum(axis=0)
    return max(0.025, -offsets[np.argmax(slope > 0.25 * slope.max())] / strip.rate)


def _stop_the_heart(strip: Strip, rng: np.random.Generator) -> tuple[Strip, float]:
    """A standstill from some time on, perhaps with P waves; and that time."""
    time = np.arange(strip.leads.shape[1]) / strip.rate
    start = rng.choice([0, rng.choice(strip.peaks[:-2]) + 0.35])
    still = time >= start
    p_waves = np.exp(-(((time % rng.uniform(0.5, 1.1) - 0.2) / 0.035) ** 2)) * (rng.random() < 0.3)
    for lead in strip.leads:
        noise = rng.normal(0, log_uniform(0.001, 0.03, rng), len(time))
        lead[still] = lead[still.argmax()] + (noise + rng.normal(0, 0.1) * p_waves)[still]
    return strip._replace(peaks=strip.peaks[strip.peaks < start]), start


def _pace(strip: Strip, rng: np.random.Generator) -> tuple[Strip, list[Spike]]:
    """Add atrial, ventricular or dual pacing, of some beats or all; or spikes that go on while the heart stops."""
    rate, length, lead_in = strip.rate, strip.leads.shape[1], _onset_lead(strip)
    beats = strip.peaks[np.repeat(rng.random(len(strip.peaks)), 3)[: len(strip.peaks)] < rng.choice([0.5, 1, 1, 1])]
    latency = np.clip(lead_in, 0.04, 0.07)  # a wide complex may begin slowly
    fused = rng.random() < 0.35  # with a complex that had already begun
    ventricular = beats - (rng.uniform(0.02, lead_in + 0.005) if fused else lead_in + rng.uniform(-0.005, latency))
    if rng.random() < 0.35:
        strip, start = _stop_the_heart(strip, rng) if rng.random() < 0.85 else (strip, 0.0)
        lone = np.arange(start + rng.uniform(0.1, 1), length / rate, 60 / rng.uniform(40, 110))
        ventricular = np.append(ventricular[ventricular < start * rng.integers(2)], lone)
    atrial = ventricular - rng.uniform(0.06, 0.32)
    trains = [[atrial], [atrial], [ventricular], [atrial, ventricular], [atrial, ventricular]][rng.integers(5)]
    onsets, spikes = np.append(strip.peaks - lead_in, np.inf), []
    least = 30 / min(rate, 500)  # the fewer the samples, the larger a spike must be to be told from a Q wave
    common = rng.integers(2**32), log_uniform(least, 10, rng)
    alike = rng.random() < 0.5  # in both chambers
    for times in trains:
        times = times[(times > 0) & (times < length / rate)]
        seed, size = common if alike else (rng.integers(2**32), log_uniform(least, 10, rng))
        trace = artefacts.pacing_spikes(times, length, rate, np.random.default_rng(seed)) * size * rng.uniform(0.6, 1.2)
        if times is not atrial and rng.random() < 0.06:  # a cart that holds its trace for a moment
            trace = maximum_filter1d(np.abs(trace), (held := max(1, round(0.028 * rate))), origin=(held - 1) // 2) / 8
        elif times is not atrial and rng.random() < 0.15:  # the other ventricle
            trace += np.roll(trace, round(rng.uniform(0, 0.03) * rate)) * rng.uniform(-1, 1)
        gains = np.append(1, rng.uniform(-1, 1, len(strip.leads) - 1))
        strip.leads[:] += gains[:, None] * trace
        visible = np.flatnonzero(np.abs(_as_detected(trace, rate)) > _VISIBLE) / rate
        for time in times.tolist():
            wait = onsets[np.searchsorted(onsets, time - lead_in)] - time
            kind = Kind.VENTRICULAR if wait < latency + 0.005 else Kind.ATRIAL if wait < 0.42 else Kind.UNCAPTURED
            own = np.append(visible[(visible > time - 0.08) & (visible < time + 0.16)], time)
            spikes.append(Spike(time, kind, own.min(), min(own.max(), time + max(wait + 0.01, 0.012, 1.5 / rate))))
    return strip, spikes


def _jam(strip: Strip, rng: np.random.Generator) -> np.ndarray:
    """Add bursts or drop-outs. Returns the label that a sharp point at each sample would have."""
    length, rate = strip.leads.shape[1], strip.rate
    trace = (artefacts.bursts if rng.random() < 0.85 else artefacts.drop_outs)(length, rate, rng)
    trace *= log_uniform(0.3, 6, rng)
    trace[slice(*np.sort(rng.integers(length, size=2)) * rng.integers(2))] = 0
    strip.leads[:] += np.append(1, rng.uniform(-1, 1, len(strip.leads) - 1))[:, None] * trace
    label = Kind.BURST if np.ptp(_as_detected(trace, rate)) > _HARMFUL else _IGNORED
    steps = np.abs(np.gradient(trace)) + np.abs(np.gradient(np.gradient(trace)))
    return np.where(maximum_filter1d(steps, 3) > 0.1 * steps.max(), label, Kind.HEART_OR_NOISE)


def _spoil(strip: Strip, noises: list[np.ndarray], rng: np.random.Generator) -> None:
    """Add what must not be taken for spikes or bursts: noise, hum, stray glitches, a second heart, and clipping."""
    leads, rate, length = strip.leads, strip.rate, strip.leads.shape[1]
    leads += rng.normal(0, log_uniform(0.0005, 0.025, rng), leads.shape)
    draw, lead = rng.random(), leads[rng.integers(len(leads))]
    if draw < 0.15:
        lead += noise_excerpt(noises, length, rate, rng) * log_uniform(0.02, 2, rng)
    elif draw < 0.2:
        lead += rng.standard_t(rng.uniform(2, 6), length) * log_uniform(0.005, 0.2, rng)
    elif draw < 0.25:
        lead += artefacts.hum(length, rate, rng) * 0.3
    elif draw < 0.3:
        glitches = rng.normal(rng.normal(), 1, length) * (rng.random(length) < log_uniform(0.1, 2, rng) / rate)
        lead += lfilter([1], [1, -rng.choice([0, rng.random()])], glitches) * log_uniform(0.1, 3, rng)
    elif draw < 0.33:
        np.clip(lead, lead.min() * rng.uniform(0.3, 1), lead.max() * rng.uniform(0.3, 1), out=lead)
    elif draw < 0.35:
        start = rng.integers(length)
        lead[start : start + round(rng.uniform(0, 4) * rate)] = np.nan
    if rng.random() < 0.2:
        step = log_uniform(0.002, 0.03, rng)
        leads[:] = np.rint(leads / step) * step


def _add_a_fetus(strip: Strip, rng: np.random.Generator) -> None:
    length = strip.leads.shape[1]
    faster = strip.leads[0, np.arange(length) * 2 % length]
    faster = faster - uniform_filter1d(faster, round(0.06 * strip.rate))
    strip.leads[:] += rng.uniform(-0.9, 0.9, (len(strip.leads), 1)) * faster


def _fragment(strip: Strip, rng: np.random.Generator) -> None:
    """Notch each complex, as a scar does. Bursts differ from that by keeping a time of their own."""
    time = np.arange(-round(0.06 * strip.rate), round(0.06 * strip.rate) + 1) / strip.rate - rng.uniform(0, 0.02)
    wave = np.sin(2 * np.pi * rng.uniform(15, 45) * time + rng.uniform(0, 7))
    notches = wave * np.exp(-((time / rng.uniform(0.015, 0.035)) ** 2))
    beats = np.bincount((strip.peaks * strip.rate).astype(int), minlength=strip.leads.shape[1] + 1)
    trace = np.convolve(beats, notches, "same")[: strip.leads.shape[1]]
    strip.leads[:] += rng.normal(0, 0.4, (len(strip.leads), 1)) * trace


def _flatten(strip: Strip, rng: np.random.Generator) -> None:
    """Leave little but the complexes, as in a lead at right angles to the P and T waves."""
    time = np.arange(strip.leads.shape[1]) / strip.rate
    near = np.abs(time[:, None] - strip.peaks).min(axis=1) < rng.uniform(0.05, 0.08)
    gain = np.maximum(uniform_filter1d(near.astype(float), round(0.03 * strip.rate)), rng.uniform(0, 0.3))
    for lead in strip.leads:
        lead[:] = (lead - np.interp(time, time[~near], lead[~near]) * rng.random() - np.median(lead)) * gain


def example(source: Source, noises: list[np.ndarray], rng: np.random.Generator) -> tuple[np.ndarray, ...]:
    """A strip's sharp points: their features, their kinds, and how many seconds a spike reaches before and after."""
    draw = rng.random()
    # Untouched strips go up to the pace of a newborn, and a few to that of a mouse.
    speed = log_uniform(0.7, 1.3 if draw < 0.61 else 2.2 if draw < 0.99 else 6, rng)
    strip = _strip(source, _SECONDS, speed, rng)
    spikes: list[Spike] = []
    labels = np.zeros(strip.leads.shape[1], np.int64)
    if draw < 0.32 and len(strip.peaks) > 3:
        strip, spikes = _pace(strip, rng)
    elif draw < 0.44 and strip.rate >= _LOWEST_JAMMED_RATE:
        labels = _jam(strip, rng)
    elif draw < 0.47 and strip.rate > 200:
        _add_a_fetus(strip, rng)
    elif draw < 0.52:
        _fragment(strip, rng)
    elif draw < 0.55 and len(strip.peaks) > 3:
        strip = _stop_the_heart(strip, rng)[0]
    elif draw < 0.61 and len(strip.peaks) > 3:
        _flatten(strip, rng)
    _spoil(strip, noises, rng)
    samples, features = sharp_points(strip.leads.astype(np.float32, order="C"), strip.rate)
    kinds, reaches, times = labels[samples], np.zeros((len(samples), 2), np.float32), samples / strip.rate
    for spike in spikes:
        kinds[(times > spike.start) & (times < spike.stop) & (kinds == Kind.HEART_OR_NOISE)] = _IGNORED
        own = np.abs(times - spike.time - 0.006) < 0.008 + 1 / strip.rate
        kinds[own], reaches[own] = spike.kind, np.column_stack([times[own] - spike.start, spike.stop - times[own]])
    return features.astype(np.float16), kinds, reaches


def _drawn(pools: Pools, count: int, rng: np.random.Generator) -> Iterator[Source]:
    chosen = (pools[i][1] for i in rng.choice(len(pools), count, p=[share for share, _ in pools]))
    return (pool[rng.integers(len(pool))] for pool in chosen if pool)


def examples(pools: Pools, noises: list[np.ndarray], rng: np.random.Generator) -> Points:
    made = [example(source, noises, rng) for source in _drawn(pools, _STRIPS, rng)]
    return [torch.from_numpy(np.concatenate(column)) for column in zip(*made, strict=True)]


@torch.no_grad()
def look_alikes(model: nn.Module, pools: Pools, rng: np.random.Generator) -> Points:
    """The few points of much real signal that the model could take for a machine's, and so erase a beat."""
    found = []
    for source in _drawn(pools, _SEARCHED, rng):
        strip = _strip(source, _SEARCHED_SECONDS, float(rng.choice([1, log_uniform(0.8, 2.2, rng)])), rng)
        features = torch.from_numpy(sharp_points(strip.leads.astype(np.float32, order="C"), strip.rate).features)
        natural = model(features)[:, : len(Kind)].softmax(dim=1)[:, Kind.HEART_OR_NOISE]
        found.append(features[natural < 1 - _DOUBTFUL].half())
    features = torch.cat(found)
    return [features, torch.full((len(features),), Kind.HEART_OR_NOISE), torch.zeros(len(features), 2)]


def network() -> nn.Sequential:
    """The outputs are each kind's logit, and the two reaches."""
    first, second = _WIDTHS
    return nn.Sequential(
        nn.Linear(FEATURES, first), nn.ReLU(), nn.Linear(first, second), nn.ReLU(), nn.Linear(second, len(Kind) + 2)
    )


def fit(model: nn.Module, points: Points, epochs: int) -> None:
    features, kinds, reaches = points
    optimizer = torch.optim.AdamW(model.parameters(), weight_decay=0.1, fused=True)
    schedule = torch.optim.lr_scheduler.OneCycleLR(optimizer, 6e-3, epochs * -(-len(kinds) // _BATCH) + 1)
    for _ in range(epochs):
        for batch in torch.randperm(len(kinds)).split(_BATCH):
            out = model(features[batch].float())
            short = (reaches[batch] / REACH_UNIT - out[:, len(Kind) :]) * (kinds[batch, None] >= Kind.VENTRICULAR)
            # To leave part of a spike in is worse than to take out too much.
            loss = functional.cross_entropy(out[:, : len(Kind)], kinds[batch]) + torch.maximum(short, -short / 4).mean()
            optimizer.zero_grad()
            loss.backward()
            optimizer.step()
            schedule.step()


def _arrays(model: nn.Sequential) -> dict[str, np.ndarray]:
    layers = [layer for layer in model if isinstance(layer, nn.Linear)]
    arrays = {f"{i}.weight": layer.weight.T for i, layer in enumerate(layers)}
    arrays |= {f"{i}.bias": layer.bias for i, layer in enumerate(layers)}
    return {name: array.detach().contiguous().numpy() for name, array in arrays.items()}


def train(run: Run, epochs: int = 16) -> None:
    """Learn briefly, search the real signals for what then misleads, and learn again with that."""
    for name in (WEIGHTS_FILE.name, _RECORD_FILE):
        if (run.output / name).exists() and not run.overwrite:
            raise EcgError(f"{run.output / name} exists. Choose another folder, or give --overwrite.")
    pools, rng = sources(run.data_dir), np.random.default_rng(run.seed)
    points = examples(pools, training_noise(run.data_dir, _NOISE_RATE), rng)
    torch.manual_seed(run.seed)
    model = network()
    fit(model, points, -(-epochs // 3))
    points = [torch.cat(pair) for pair in zip(points, look_alikes(model, pools, rng), strict=True)]
    fit(model, points, epochs)
    with atomic_folder(run.output) as folder:
        save_file(_arrays(model), folder / WEIGHTS_FILE.name)
        write_json(folder / _RECORD_FILE, {"data": DATA, "command": run.command})
