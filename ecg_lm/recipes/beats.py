"""The `beats` checkpoint: an AAMI class for each beat."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
from tqdm.auto import trange

from ..data.database import Row
from ..data.holter import BEAT_LABELS
from ..models import build_model
from ..signal.augment import add_artefact, add_noise
from ..signal.candidates import RATE
from ..signal.matching import match_events
from ..tokenization.wave import EcgWaveTokenizer
from ..training import TrainSettings, validator
from ..training import train as train_model
from ..training.batches import Example
from ..training.examples import beat_examples
from ..training.metrics import BEAT_TOLERANCE
from .rhythm_synthesis import synthesize
from .sources import Lead, annotated_leads, independent_qtdb, ptbxl_sample, rows, training_noise

WINDOW_BEATS = 64
VALIDATION_RECORDS = ("118", "119", "203", "209", "223")  # of DS1, beside svdb's validation split
_EXTRA = BEAT_LABELS.index("Q")  # a detection with no reference beat is "unclassifiable"


def training_rows(data_dir: str | None) -> tuple[list[Row], list[Row]]:
    """Training and validation records. 201 is left out: it is the same person as 202, which is in DS2."""
    mitdb = [row for row in rows("mitdb", data_dir, "ds1", "paced") if row["record"] != "201"]
    held = [row for row in mitdb if row["record"] in VALIDATION_RECORDS]
    rest = [row for row in mitdb if row["record"] not in VALIDATION_RECORDS]
    return rest + rows("svdb", data_dir, "train") + independent_qtdb(data_dir), held + rows("svdb", data_dir, "validation")


def labelled_windows(tokenizer: EcgWaveTokenizer, lead: Lead, rate: float) -> list[Example]:
    """Tokenize with the tokenizer's own peaks, and carry the reference labels over to them."""
    tokens = tokenizer.encode_recording(lead.signal, rate)
    partner = match_events(lead.peaks, tokens.peaks, BEAT_TOLERANCE * rate)
    return beat_examples(tokens, np.append(lead.labels, _EXTRA)[partner], WINDOW_BEATS * len(tokenizer.fields) + 2)


def excerpt(lead: Lead, seconds: float, rng: np.random.Generator) -> Lead:
    """A random piece. Half are centred on an ectopic beat."""
    ectopic, length = lead.peaks[lead.labels > 0], int(seconds * RATE)
    centre = rng.choice(ectopic) if len(ectopic) and rng.random() < 0.5 else rng.integers(len(lead.signal))
    start = max(0, min(centre - length // 2, len(lead.signal) - length))
    inside = (lead.peaks >= start) & (lead.peaks < start + length)
    return Lead(lead.signal[start : start + length], lead.peaks[inside] - start, lead.labels[inside], lead.first)


def augmented_windows(
    tokenizer: EcgWaveTokenizer, source: Sequence[Row], noises: list[np.ndarray], count: int, seed: int, synthetic: float
) -> list[Example]:
    """Windows from `count` augmented excerpts. Records with more ectopic beats, and first leads, are drawn more."""
    rng, leads = np.random.default_rng(seed), list(annotated_leads(source, RATE))
    odds = np.array([(1 + lead.first) * (4 + np.isin(lead.labels, (1, 2, 3)).sum() ** 0.4) for lead in leads])
    examples = []
    for _ in trange(count, desc="augmenting", disable=None):
        lead = leads[rng.choice(len(leads), p=odds / odds.sum())]
        made = synthesize(lead, int(rng.choice([12, 32, 190, 190])), RATE, rng) if rng.random() < synthetic else None
        lead = made[0] if made else excerpt(lead, rng.choice([10, 30, 240, 240]), rng)
        x = add_artefact(lead.signal, lead.peaks, RATE, rng) if rng.random() < 0.08 else lead.signal
        x = add_noise(x, noises, RATE, rng.uniform(4, 24) if rng.random() < 0.35 else rng.uniform(26, 45), rng)
        examples += labelled_windows(tokenizer, lead._replace(signal=x), RATE * np.exp(rng.uniform(-0.18, 0.18)))
    return examples


def weak_windows(tokenizer: EcgWaveTokenizer, data_dir: str | None, seed: int) -> list[Example]:
    """Beats labelled by rule from PTB-XL's statements about whole records: thousands of patients, and real AF.

    A record with no statement of ectopy has only normal beats, or only paced ones.
    """
    rng, examples = np.random.default_rng(seed), []
    for row in ptbxl_sample(data_dir, {"AFIB": 1100, "AFLT": 60, "PACE": 230, "CLBBB": 250, "CRBBB": 250, "SARRH": 300, "SR": 700}):
        if set(row["statements"]) & {"PVC", "PAC", "BIGU", "TRIGU", "PRC(S)", "SVARR", "SVTAC", "PSVT"}:
            continue
        for lead in (1, *rng.choice([0, 2, 6, 7, 9, 10], 2, replace=False)):
            tokens = tokenizer.encode_recording(row, lead=int(lead))
            match = tokens.ids[np.isin(tokens.ids, tokenizer.field_ids["QMATCH"])] - tokenizer.field_ids["QMATCH"].start
            usual = tokenizer.scales["QMATCH"].centres()[match] > np.arctanh(0.9)  # an odd beat may be an unstated one
            labels = np.where(usual, _EXTRA if "PACE" in row["statements"] else 0, -100)
            examples += beat_examples(tokens, labels, WINDOW_BEATS * len(tokenizer.fields) + 2)
    return examples


def train_vocabulary(data_dir: str | None, preset: str = "default", **options: Any) -> EcgWaveTokenizer:
    """From the training records and one lead each of some PTB-XL training records. It has seen no Challenge record."""
    strips = [
        {"array": row["array"][:, i % 12], "sampling_rate": row["sampling_rate"]}
        for i, row in enumerate(ptbxl_sample(data_dir, {"SR": 4000, "AFIB": 600, "PVC": 400}))
    ]
    holters = [row | {"array": row["array"][: int(600 * row["sampling_rate"])], "peaks": None} for row in training_rows(data_dir)[0]]
    return EcgWaveTokenizer.train(holters + strips, preset=preset, **options)
