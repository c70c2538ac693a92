"""The `beats` checkpoint: a class for each beat: N, S, V, F or Q."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np
from tqdm.auto import trange

from ... import training
from ...data.database import Row
from ...data.holter import BEAT_LABELS
from ...models import build_model
from ...signal.augment import add_artefact, add_noise
from ...signal.conditioning import WORKING_RATE
from ...signal.matching import match_events
from ...signal.segments import IGNORED
from ...storage import resolve_folder
from ...tokenization.wave import EcgWaveTokenizer, each_recording
from ...training.batches import Example
from ...training.examples import beat_examples
from ...training.metrics import BEAT_TOLERANCE, Report
from ...training.saving import progress_folder, record_training, save_checkpoint
from ..beat_scores import beat_report
from ..corpus.sources import Lead, annotated_leads, training_noise, training_rows
from ..corpus.weak_labels import weak_leads
from .synthesis import synthesize

WINDOW_BEATS = 64
DATA = (
    "mitdb DS1 without record 201, and the four paced records",
    "svdb train and validation records",
    "qtdb records that are cut from neither of those",
    "ptbxl folds 1 to 8, single leads, with beats labelled by rule from the records' statements",
    "nstdb first halves, as added noise",
)
_EXCERPTS = 9000
_CLASS_WEIGHTS = (1.0, 1.6, 1.8, 1.5, 1.0)  # unweighted, the model calls too few S and V beats on validation
_EXTRA = BEAT_LABELS.index("Q")  # a detection with no reference beat is "unclassifiable"


def labelled_windows(tokenizer: EcgWaveTokenizer, lead: Lead, rate: float, extra: int = _EXTRA) -> list[Example]:
    """Tokenize with the tokenizer's own peaks, and carry the reference labels over to them."""
    tokens = tokenizer.encode_recording(lead.signal, rate)
    partner = match_events(lead.peaks, tokens.peaks, BEAT_TOLERANCE * rate)
    return beat_examples(tokens, np.append(lead.labels, extra)[partner], WINDOW_BEATS * len(tokenizer.fields) + 2)


def excerpt(lead: Lead, seconds: float, rng: np.random.Generator) -> Lead:
    """A random piece. Half are centred on an ectopic beat."""
    ectopic = lead.peaks[lead.labels > 0]
    length = int(seconds * WORKING_RATE)
    centre = rng.choice(ectopic) if len(ectopic) and rng.random() < 0.5 else rng.integers(len(lead.signal))
    start = max(0, min(centre - length // 2, len(lead.signal) - length))
    inside = (lead.peaks >= start) & (lead.peaks < start + length)
    return Lead(lead.signal[start : start + length], lead.peaks[inside] - start, lead.labels[inside], lead.first)


def augmented_windows(
    tokenizer: EcgWaveTokenizer,
    source: Sequence[Row],
    noises: list[np.ndarray],
    count: int,
    seed: int,
    synthetic: float,
) -> list[Example]:
    """Windows from `count` augmented excerpts. Records with more ectopic beats, and first leads, are drawn more."""
    rng = np.random.default_rng(seed)
    leads = list(annotated_leads(source, WORKING_RATE))
    odds = np.array([(1 + lead.first) * (4 + np.isin(lead.labels, (1, 2, 3)).sum() ** 0.4) for lead in leads])
    examples = []
    for _ in trange(count, desc="augmenting", disable=None):
        lead = leads[rng.choice(len(leads), p=odds / odds.sum())]
        made = (
            synthesize(lead, int(rng.choice([12, 32, 190, 190])), WORKING_RATE, rng)
            if rng.random() < synthetic
            else None
        )
        lead = made[0] if made else excerpt(lead, rng.choice([10, 30, 240, 240]), rng)
        x = add_artefact(lead.signal, lead.peaks, WORKING_RATE, rng) if rng.random() < 0.08 else lead.signal
        x = add_noise(x, noises, WORKING_RATE, rng.uniform(4, 24) if rng.random() < 0.35 else rng.uniform(26, 45), rng)
        examples += labelled_windows(
            tokenizer, lead._replace(signal=x), WORKING_RATE * np.exp(rng.uniform(-0.18, 0.18))
        )
    return examples


def weak_windows(
    tokenizer: EcgWaveTokenizer, data_dir: str | None, noises: list[np.ndarray], seed: int
) -> list[Example]:
    """Windows from `weak_leads`. Their reference peaks are detected ones, so an extra beat is not held against it."""
    leads = each_recording(weak_leads(data_dir, noises, seed), "labelling by rule")
    return [window for lead in leads for window in labelled_windows(tokenizer, lead, WORKING_RATE, IGNORED)]


def training_windows(
    tokenizer: EcgWaveTokenizer, source: Sequence[Row], data_dir: str | None, seed: int
) -> list[Example]:
    """Everything that the model learns from."""
    noises = training_noise(data_dir, WORKING_RATE)
    return augmented_windows(tokenizer, source, noises, _EXCERPTS, seed, 0.2) + weak_windows(
        tokenizer, data_dir, noises, seed
    )


def train(
    output: Path, data_dir: str | None = None, seed: int = 0, epochs: int = 3, vocabulary: str = "wave-default"
) -> None:
    """The recipe was settled on the validation records, which then join the training ones for a fixed schedule."""
    tokenizer = EcgWaveTokenizer.from_pretrained(resolve_folder(vocabulary))
    data = training_windows(tokenizer, [row for part in training_rows(data_dir) for row in part], data_dir, seed)
    window = WINDOW_BEATS * len(tokenizer.fields) + 2
    model = build_model("bilstm_attention", tokenizer, BEAT_LABELS, per_token=True, seed=seed, window=window)
    settings = training.TrainSettings(epochs, learning_rate=4e-3, class_weights=_CLASS_WEIGHTS, seed=seed)
    history = training.train(model, data, settings, state_dir=progress_folder(output))
    record_training(model, DATA, f"ecg-lm train beats --seed {seed} --epochs {epochs} --output DIR", settings, history)
    save_checkpoint(model, tokenizer, output)


def evaluate(checkpoint: str, data_dir: str | None = None) -> Report:
    """Scores on the first lead of DS2 and of svdb's test records."""
    return beat_report(checkpoint, data_dir, lead=0)
