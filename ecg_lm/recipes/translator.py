"""The `translator` checkpoint: PPG and arterial pressure from wave tokens."""

from collections.abc import Iterator, Sequence

import numpy as np
import torch
from transformers import AutoModel, PreTrainedModel

from .. import training
from ..analysis.translation import AROUND, beat_tokens, fill_steps, to_steps, window_example
from ..data.database import Row
from ..io.read import as_recording
from ..models import set_embeddings
from ..models.loading import load_pair, load_tokenizer
from ..models.modeling_translator import EcgTranslatorConfig, EcgTranslatorModel
from ..signal.pulse import CHANNELS, PULSE_RATE, mean_pulse
from ..tokenization.wave import EcgWaveTokenizer
from ..training.batches import Example
from ..training.metrics import Report, waveform_report
from .corpus.sources import rows
from .run import Run

DATA = (
    "bidmc training subjects, validated on others",
    "ecg-abp training subjects, told apart by their pressure calibration, validated on another",
)
GAP = int(10 * PULSE_RATE)
_SHOWN = int(8 * PULSE_RATE)  # training crops the context to this, once the first guess has been made from all of it
_GAPS = 18_000  # training examples
_SPEEDS = (0.85, 1.0, 1.15)  # each training subject is also played slower and faster, since there are few


def _channels(tokenizer: EcgWaveTokenizer, source: Sequence[Row]) -> Iterator[Example]:
    for row in source:
        tokens = beat_tokens(tokenizer, as_recording(row).select())
        for channel in (channel for channel in CHANNELS if len(row[channel]) and len(tokens.peaks) > 100):
            rate = row["sampling_rate"]
            steps = to_steps(row[channel], rate)
            yield {"tokens": tokens, "rate": rate, "channel": channel, "steps": steps, "patient": row["patient"]}


def _gaps(tokenizer: EcgWaveTokenizer, source: Sequence[Row], count: int, seed: int) -> list[Example]:
    """Random gaps of 1 to 15 seconds, with a random added delay. One in eight has no pulse around it at all."""
    rng = np.random.default_rng(seed)
    played = [row | {"sampling_rate": row["sampling_rate"] * speed} for row in source for speed in _SPEEDS]
    channels = list(_channels(tokenizer, played))
    examples: list[Example] = []
    length = GAP + 2 * AROUND
    for item in (channels[i] for i in rng.integers(len(channels), size=count)):
        blind = rng.random() < 1 / 8
        half = int(rng.choice([5, 5, rng.uniform(0.5, 7.5)]) * PULSE_RATE)
        start = int(rng.integers(20, len(item["steps"]) - length - 20))
        truth = item["steps"][start - (0 if blind else rng.integers(-4, 8)) :][:length]
        hidden = blind | (np.abs(np.arange(length) - length // 2) < half)
        made = window_example(item["tokens"], item["rate"], np.where(hidden, np.nan, truth), start, item["channel"])
        if made and np.isfinite(truth).all() and truth.std() > 0:
            example, context = made
            level, scale = (truth.mean(), truth.std()) if blind else (context.level, context.scale)
            shown = slice(AROUND - _SHOWN, _SHOWN - AROUND)
            beats = example["step_beats"][shown]
            beat_of_token = np.cumsum(example["input_ids"] < tokenizer.field_table.opening_ids) - 1
            ids = example["input_ids"][(beat_of_token >= beats[0]) & (beat_of_token <= beats[-1])]
            labels = np.where(hidden, np.clip((truth - level) / scale, -6, 6), np.nan)[shown].astype(np.float32)
            examples.append(
                {
                    "input_ids": ids,
                    "step_beats": beats - beats[0],
                    "context": example["context"][shown].copy(),
                    "labels": labels,
                }
            )
    return examples


def _report(gaps: Sequence[tuple[np.ndarray, np.ndarray, str]]) -> Report:
    """From each gap's truth, guess and patient: the pooled scores, and the mean correlation over patients."""
    truth, guess, patients = map(np.stack, zip(*gaps, strict=True))
    each = [waveform_report(truth[patients == name], guess[patients == name]) for name in np.unique(patients)]
    mean = float(np.mean([report["correlation"] for report in each]))
    return waveform_report(truth, guess) | {"patients": len(each), "patient_correlation": mean}


def _gap_scores(model: PreTrainedModel, channels: Sequence[Example], every: int, baselines: bool = True) -> Report:
    """Ten-second gaps, one at a time, `every` seconds. Errors are in standard deviations of the subject's channel."""
    gaps: dict[str, list[tuple[np.ndarray, np.ndarray, str]]] = {}
    for item in channels:
        steps = item["steps"]
        peaks = item["tokens"].peaks * (PULSE_RATE / item["rate"])
        steps = (steps - np.nanmean(steps)) / np.nanstd(steps)
        steps, usable = np.nan_to_num(steps), np.isfinite(steps)
        alone = fill_steps(model, item["tokens"], item["rate"], steps * np.nan, item["channel"]) if baselines else steps
        for start in range(AROUND, len(steps) - GAP - AROUND, int(every * PULSE_RATE)):
            gap, holed = slice(start, start + GAP), steps.copy()
            if not usable[gap].all():
                continue
            holed[gap] = np.nan
            guesses = {"translator": fill_steps(model, item["tokens"], item["rate"], holed, item["channel"])}
            if baselines:
                near = np.where(np.abs(np.arange(len(steps)) - start - GAP / 2) < AROUND + GAP / 2, holed, np.nan)
                guesses |= {
                    "subject's mean pulse": mean_pulse(holed, peaks),
                    "nearby mean pulse": mean_pulse(near, peaks),
                }
                guesses["translator, ECG alone"] = alone
            for name, guess in guesses.items():
                gaps.setdefault(name, []).append((steps[gap], np.nan_to_num(guess[gap]), item["patient"]))
    return {name: _report(found) for name, found in gaps.items()}


def train(run: Run, epochs: int = 2) -> None:
    """The epoch with the lowest error in the validation subjects' gaps is kept."""
    tokenizer = load_tokenizer("wave-v2")
    splits = {s: rows("bidmc", run.data_dir, s) + rows("ecg-abp", run.data_dir, s) for s in ("train", "validation")}
    torch.manual_seed(run.seed)
    model = EcgTranslatorModel(EcgTranslatorConfig.from_preset(tokenizer=tokenizer, hidden_size=48))
    set_embeddings(model, tokenizer.token_vectors(model.config.embedding_size, run.seed))
    held = list(_channels(tokenizer, splits["validation"]))
    settings = training.TrainSettings(epochs, batch_size=16, learning_rate=3e-3, optimizer="muon", seed=run.seed)
    history = training.train(
        model,
        _gaps(tokenizer, splits["train"], _GAPS, run.seed),
        settings,
        validate=lambda model: {"score": -_gap_scores(model, held, 30, baselines=False)["translator"]["rmse"]},
        state_dir=run.progress,
    )
    run.save(model, tokenizer, DATA, settings, history)


def evaluate(checkpoint: str, data_dir: str | None = None) -> Report:
    """A gap every 30 seconds in each test subject, beside placing a mean pulse at each R peak."""
    model, tokenizer = load_pair(checkpoint, AutoModel, "ecg_translator")
    channels = list(_channels(tokenizer, rows("bidmc", data_dir, "test") + rows("ecg-abp", data_dir, "test")))
    scores = {name: _gap_scores(model, [item for item in channels if item["channel"] == name], 30) for name in CHANNELS}
    return {f"{name} test, {method}": report for name in CHANNELS for method, report in scores[name].items()}
