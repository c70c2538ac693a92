"""The `waves` checkpoint: P, QRS and T boundaries on any lead."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from transformers import PreTrainedModel

from .. import training
from ..data import load_database
from ..data.database import Row
from ..io.read import as_recording
from ..models import build_model
from ..pipelines import DELINEATION, load_pipeline
from ..pipelines.delineation import EcgDelineationPipeline
from ..signal.augment import add_noise, beat_size, noise_excerpt
from ..signal.conditioning import condition, runs
from ..signal.quality import find_unreadable
from ..signal.segments import IGNORED, IN_P, IN_T, NONE, PR, QR, RS, SEGMENTS, START, best_path, segment_labels
from ..tokenization.timestep import EcgTimestepTokenizer
from ..training.batches import Example
from ..training.metrics import Report, boundary_counts, boundary_report, mean_of, pooled_intervals
from .corpus.sources import ptbxl_sample, rows, training_noise
from .run import Run

DATA = (
    "ludb train and validation records, all leads",
    "qtdb train and validation records that are not cut from mitdb, with the cardiologist's labels",
    "ptbxl folds 1 to 8, eight leads of about 1,800 records, model-labelled by the first stage",
    "ptbxl folds 1 to 8, eight leads of about 1,000 records, model-labelled by the second stage",
    "synthetic tachycardia from all those beats, with P on T, in the third stage",
    "nstdb first halves, as added noise",
)
SEGMENTER_RATE = 250.0
CROP = 1024
_PIECE = 2500
_WITH_P = 0.7  # of the beats, at least, in sinus rhythm
# How many records of PTB-XL with each statement are model-labelled.
USUAL_RECORDS = {"SR": 700, "AFIB": 350, "AFLT": 30, "PVC": 150, "PAC": 80, "PACE": 80, "CLBBB": 80, "CRBBB": 80}
USUAL_RECORDS |= {"STACH": 150, "1AVB": 100, "SBRAD": 60}
_CHANCES = {"mix leads": 0.4, "remove P": 0.04, "drift": 0.3, "add noise": 0.35, "noise alone": 0.01, "invert": 0.35}

_LAST_STAGE_RECORDS = {
    "SR": 200,
    "STACH": 300,
    "AFIB": 240,
    "AFLT": 30,
    "PVC": 60,
    "PAC": 30,
    "PACE": 40,
    "CLBBB": 40,
    "CRBBB": 40,
    "1AVB": 50,
    "SBRAD": 20,
}
_P_BONUS = 5.0
_P_ON_T_SHARE = 0.3  # of the last stage's examples

# Synthetic tachycardia: labelled beats moved together until each P wave lies on the T wave before it.
_LENGTH = 1500  # samples, enough for a crop at any speed
_FEWEST_BEATS = 2
_ST_T_SCALES = (0.65, 1.0)  # QT shortens as the rate rises
_OVERLAPS = (-0.1, 0.6)  # of the T wave's length; a negative one leaves a gap
_P_GAINS, _T_GAINS = (0.6, 1.4), (0.8, 1.6)
_JITTER = 2  # samples
_LONGEST_BEAT = 250  # samples from P onset to T offset


def reference_waves(row: Row) -> tuple[np.ndarray, np.ndarray]:
    """A row's waves, `(waves, 4)`, and its labelled spans, `(spans, 2)`."""
    waves = np.stack([row[f"wave_{name}"] for name in ("labels", "starts", "peaks", "ends")], axis=1)
    return waves.astype(np.int64), np.stack([row["span_starts"], row["span_ends"]], axis=1).astype(np.int64)


def labelled_lead(row: Row) -> Example:
    """A row's signal and each sample's segment, at the working rate."""
    waves, spans = reference_waves(row)
    scale = SEGMENTER_RATE / row["sampling_rate"]
    signal = condition(row["array"], row["sampling_rate"], SEGMENTER_RATE, lowpass=None).signal
    waves[:, START:] = np.where(waves[:, START:] < 0, -1, np.rint(waves[:, START:] * scale))
    return {
        "signal": signal,
        "labels": segment_labels(waves, np.rint(spans * scale).astype(int), len(signal), SEGMENTER_RATE),
    }


def labelled_pieces(source: Sequence[Row]) -> list[Example]:
    """Pieces of 10 seconds with enough labels. Each knows the same piece of its record's other leads."""
    groups: dict[tuple[str, int], list[Example]] = {}
    for row in source:
        lead = labelled_lead(row)
        for start in range(0, len(lead["signal"]), _PIECE):
            piece = {name: values[start : start + _PIECE] for name, values in lead.items()}
            if (piece["labels"] != IGNORED).mean() > 0.25 and len(piece["labels"]) > 1.5 * CROP:
                groups.setdefault((row["record"], start), []).append(piece)
    return _with_siblings(list(groups.values()))


def _with_siblings(groups: list[list[Any]]) -> list[Example]:
    return [{**piece, "siblings": [other["signal"] for other in group]} for group in groups for piece in group]


def _lacks_p_waves(path: np.ndarray) -> bool:
    return len(runs(path == IN_P)) < _WITH_P * len(runs(path == RS))


def model_labelled_pieces(
    model: PreTrainedModel,
    tokenizer: EcgTimestepTokenizer,
    data_dir: str | None,
    counts: dict[str, int] = USUAL_RECORDS,
    p_bonus: float = 0.0,
) -> list[Example]:
    """PTB-XL leads labelled by the model, whose scores for a lead are averaged with those of all the others.

    The average is better than any one lead, and the statements say where no P wave can be. In sinus tachycardia there
    must be one, so its score there is raised by `p_bonus` nats a step, and a lead that still has none is left out.
    """
    groups = []
    for row in ptbxl_sample(data_dir, counts):
        leads = [
            condition(x, row["sampling_rate"], SEGMENTER_RATE, lowpass=None).signal
            for x in row["array"].T[[0, 1, 2, 3, 6, 7, 9, 10]]
        ]
        ids = np.stack([tokenizer.encode_recording(x, SEGMENTER_RATE).ids for x in leads])
        with torch.inference_mode():
            own = model(input_ids=torch.from_numpy(ids).to(model.device)).logits.float().log_softmax(-1).cpu().numpy()
        shared = np.exp(own).mean(axis=0)
        shared[:, [QR, RS]] = shared[:, [QR, RS]].sum(axis=1, keepdims=True)  # each lead has its own R peak
        scores = np.maximum(own, -6) + 2 * np.log(shared + 1e-3)
        if {"AFIB", "AFLT"} & set(row["statements"]):
            scores[..., [IN_P, PR]] = -50
        needs_p = "STACH" in row["statements"] and p_bonus > 0
        for lead in scores:
            if needs_p and _lacks_p_waves(best_path(lead)):
                lead[:, [IN_P, PR]] += p_bonus
        paths = [np.pad(best_path(lead)[100:-100], 100, constant_values=IGNORED) for lead in scores]
        pieces = [{"signal": x, "labels": path} for x, path in zip(leads, paths, strict=True)]
        groups.append([piece for piece in pieces if not (needs_p and _lacks_p_waves(piece["labels"]))])
    return _with_siblings(groups)


def _without_p_waves(x: np.ndarray, labels: np.ndarray, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    """Draw a line through each P wave, and add fibrillatory waves."""
    x = x.copy()
    for start, stop in runs((labels == IN_P) | (labels == PR)):
        start = max(0, start - 4)
        x[start:stop] = np.linspace(x[start], x[stop - 1], stop - start)
    phase = np.cumsum(
        rng.uniform(4, 8) + np.interp(np.arange(len(x)), np.arange(0, len(x), 50), rng.normal(0, 1.5, -(-len(x) // 50)))
    )
    x += (
        rng.uniform(0, 0.05)
        * beat_size(x, SEGMENTER_RATE)
        * np.sin(2 * np.pi * phase / SEGMENTER_RATE).astype(np.float32)
    )
    return x, np.where(np.isin(labels, (IN_P, PR)), NONE, labels)


class Augmenter:
    """Turns a labelled piece into a training example, with a random rate, polarity, gain, lead mix and noise."""

    def __init__(
        self, tokenizer: EcgTimestepTokenizer, noises: list[np.ndarray], crop: int = CROP, strength: float = 1.0
    ) -> None:
        self.tokenizer = tokenizer
        self.noises = noises
        self.crop = crop
        self.strength = strength

    def __call__(self, piece: Example, rng: np.random.Generator) -> Example:
        speed = np.exp(rng.uniform(-0.25, 0.25) * self.strength)
        draws = rng.random(len(_CHANCES)) / self.strength
        do = {name: draw < chance for (name, chance), draw in zip(_CHANCES.items(), draws, strict=True)}
        length = int(self.crop * speed) + 3
        centre = rng.choice(np.flatnonzero(piece["labels"][::8] != IGNORED)) * 8
        start = int(np.clip(centre - length // 2, 0, len(piece["labels"]) - length))
        x = piece["signal"][start : start + length]
        labels = piece["labels"][start : start + length]
        if do["mix leads"]:
            other = piece["siblings"][rng.integers(len(piece["siblings"]))][start : start + length]
            x = x + other * np.float32(rng.uniform(-0.5, 0.5) * np.ptp(x) / (np.ptp(other) + 1e-9))
        if do["remove P"]:
            x, labels = _without_p_waves(x, labels, rng)
        if do["drift"]:  # a gain that drifts, so that P and T vary in size beside the QRS complex
            log_gain = np.interp(np.arange(length), np.linspace(0, length, 16), rng.normal(0, 0.25, 16))
            x = x * np.exp(log_gain).astype(np.float32)
        if do["add noise"]:
            x = add_noise(x, self.noises, SEGMENTER_RATE, rng.uniform(10, 30), rng)
        if do["noise alone"]:
            x = noise_excerpt(self.noises, length, SEGMENTER_RATE, rng)
            labels = np.full(length, NONE)
        ids = self.tokenizer.encode_recording(-x if do["invert"] else x, SEGMENTER_RATE * speed).ids[: self.crop]
        return {"input_ids": ids, "labels": labels[np.rint(np.arange(len(ids)) * speed).astype(int)]}


def _whole_beats(labels: np.ndarray) -> list[slice]:
    """From P onset to T offset, for the beats whose three waves are all labelled."""
    t_ends = runs(labels == IN_T)[:, 1]
    beats = []
    for start, _ in runs(labels == IN_P):
        stop = t_ends[t_ends > start].min(initial=len(labels))
        own = labels[start:stop]
        whole = start > 0 and stop < len(labels) and IGNORED not in labels[start - 1 : stop + 1]
        if whole and len(own) <= _LONGEST_BEAT and NONE not in own and len(runs(own == RS)) == 1 and QR in own:
            beats.append(slice(start, stop))
    return beats


def _reshaped(
    x: np.ndarray, labels: np.ndarray, scale: float, p_gain: float, t_gain: float
) -> tuple[np.ndarray, np.ndarray]:
    """One beat that begins and ends at zero, with what follows its complex shortened by `scale`."""
    onset, offset = np.flatnonzero(labels == QR)[0], np.flatnonzero(labels == RS)[-1] + 1
    steps = np.arange(len(x))
    x = x - np.linspace(x[0], x[-1], len(x))
    x = x * np.interp(steps, [onset - 2, onset, offset, len(x)], [p_gain, 1, 1, t_gain])
    times = np.concatenate([steps[:offset], np.arange(offset, len(x) - 1, 1 / scale)])
    return np.interp(times, steps, x), labels[np.rint(times).astype(int)]


def with_p_on_t(piece: Example, rng: np.random.Generator) -> Example:
    """A piece made of this one's beats, or the piece itself if it has too few. T ends where the next P begins."""
    beats = _whole_beats(piece["labels"])
    if len(beats) < _FEWEST_BEATS:
        return piece
    scale, overlap, p_gain, t_gain = (rng.uniform(*limits) for limits in (_ST_T_SCALES, _OVERLAPS, _P_GAINS, _T_GAINS))
    shapes = [_reshaped(piece["signal"][beat], piece["labels"][beat], scale, p_gain, t_gain) for beat in beats]
    signal = np.zeros(_LENGTH + _LONGEST_BEAT, np.float32)
    labels = np.full(len(signal), NONE, piece["labels"].dtype)
    start = 0
    while start < _LENGTH:
        x, own = shapes[rng.integers(len(shapes))]
        signal[start : start + len(x)] += x
        labels[start : start + len(x)] = own
        shared = min(overlap * np.count_nonzero(own == IN_T), np.argmax(own == QR) - _JITTER)
        start += len(x) - round(shared + rng.uniform(-_JITTER, _JITTER))
    return {"signal": signal[:_LENGTH], "labels": labels[:_LENGTH], "siblings": [signal[:_LENGTH]]}


def marked_rows(data_dir: str | None) -> tuple[list[Row], list[Row]]:
    """The leads of LUDB, and of QTDB, whose waves cardiologists marked and which may be learned from."""
    qtdb = load_database("qtdb", data_dir, annotator="cardiologist")
    marked = [row for split in ("train", "validation") for row in qtdb[split] if row["source"] != "arrhythmia"]
    return rows("ludb", data_dir, "train", "validation"), marked


def _mixed(marked: list[Example], model_labelled: list[Example]) -> list[Example]:
    return marked * max(1, round(1.5 * len(model_labelled) / len(marked))) + model_labelled


def train(run: Run, steps: int = 4500) -> None:
    """Three stages, of a third, two thirds and again a third of the steps.

    The first learns the given labels alone. Each later one also learns PTB-XL as the model before it labels it, and the
    last adds beats whose P wave lies on the T wave.
    """
    ludb, qtdb = marked_rows(run.data_dir)
    tokenizer = training.train_timestep_tokenizer(ludb, preset="one_lead", steps=1000, seed=run.seed)
    model = build_model("segmenter", tokenizer, SEGMENTS, per_token=True, seed=run.seed)
    marked = labelled_pieces(ludb + qtdb)
    augment = Augmenter(tokenizer, training_noise(run.data_dir, SEGMENTER_RATE))

    settings = training.TrainSettings(steps, learning_rate=6e-3, max_steps=steps // 3, seed=run.seed)
    first = training.train(model, marked, settings, transform=augment, state_dir=run.progress / "first")

    data = _mixed(marked, model_labelled_pieces(model, tokenizer, run.data_dir))
    settings = training.TrainSettings(steps, learning_rate=4e-3, max_steps=steps - steps // 3, seed=run.seed + 1)
    second = training.train(model, data, settings, transform=augment, state_dir=run.progress / "second")

    def transform(piece: Example, rng: np.random.Generator) -> Example:
        return augment(with_p_on_t(piece, rng) if rng.random() < _P_ON_T_SHARE else piece, rng)

    data = _mixed(marked, model_labelled_pieces(model, tokenizer, run.data_dir, _LAST_STAGE_RECORDS, _P_BONUS))
    settings = training.TrainSettings(steps, learning_rate=1.5e-3, max_steps=steps // 3, seed=run.seed + 2)
    third = training.train(model, data, settings, transform=transform, state_dir=run.progress / "third")
    third[-1]["seconds"] += first[-1]["seconds"] + second[-1]["seconds"]
    run.save(model, tokenizer, DATA, settings, third)


def found_waves(delineate: EcgDelineationPipeline, row: Row, *others: Row) -> np.ndarray:
    """What the pipeline finds in a row of one lead, `(waves, 4)`, with the help of `others` of the same record."""
    lead, *rest = (as_recording(one).select() for one in (row, *others))
    return delineate.waves(lead, find_unreadable(lead.signal[:, 0], lead.sampling_rate), rest)


def lead_scores(source: Sequence[Row], found: Sequence[np.ndarray]) -> Report:
    """Boundary F1 over all of LUDB's leads, and over lead II: pooled, its 95% interval, and its mean over patients."""
    counts = []
    for row, waves in zip(source, found, strict=True):
        reference, spans = reference_waves(row)
        counts.append(boundary_counts(reference, waves, spans, row["sampling_rate"]))
    patients = np.array([row["patient"] for row in source])
    is_second = np.array([row["leads"][0] == "ii" for row in source])

    def pooled(chosen: np.ndarray) -> Report:
        return boundary_report(np.array(counts)[chosen].sum(axis=0))

    def pooled_f1(summed: np.ndarray) -> Report:
        return {"f1": boundary_report(summed)["f1"]}

    def report(chosen: np.ndarray) -> Report:
        each = [pooled(chosen & (patients == name))["f1"] for name in np.unique(patients)]
        interval = pooled_intervals(pooled_f1, np.array(counts)[chosen], patients[chosen])["f1"]
        return pooled(chosen) | {"f1_interval": interval, "patient_mean_f1": mean_of(each)}

    return {"all leads": report(np.ones_like(is_second)), "lead II": report(is_second)}


def evaluate(checkpoint: str, data_dir: str | None = None) -> Report:
    """Boundary F1 on LUDB's test records."""
    delineate = load_pipeline(DELINEATION, checkpoint)
    source = rows("ludb", data_dir, "test")
    scores = lead_scores(source, [found_waves(delineate, row) for row in source])
    return {f"ludb test, {name}": report for name, report in scores.items()}
