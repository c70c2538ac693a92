"""The `lm` and `lm-causal` checkpoints: stock RoFormer and Llama models, pretrained without labels."""

from collections.abc import Iterable
from pathlib import Path
from typing import Any

import numpy as np
from transformers import AutoModelForCausalLM, AutoModelForMaskedLM, PreTrainedModel

from ... import training
from ...data import load_database
from ...data.database import Row
from ...models.loading import load_pair, load_tokenizer
from ...pretraining.losses import labeller, next_tokens, summed_losses
from ...pretraining.starts import LEGACY_WINDOW, legacy_language_model
from ...tokenization.wave import EcgWaveTokenizer, each_recording
from ...training.batches import Example, Examples
from ...training.examples import text_examples
from ...training.masking import BeatMasker
from ...training.metrics import Report
from ...training.saving import progress_folder, record_training, save_checkpoint
from ..corpus.sources import rows, training_rows

DATA = (
    "mitdb DS1 without record 201, and the four paced records, both leads",
    "svdb train and validation records, both leads",
    "qtdb records that are cut from neither of those",
    "afpdb training records, both leads",
    "cinc2017 training split",
)


def lead_windows(tokenizer: EcgWaveTokenizer, source: Iterable[Any]) -> list[Example]:
    """Every lead of every row, cut into windows."""
    return [
        window
        for row in each_recording(source, "tokenizing")
        for x in row["array"].reshape(len(row["array"]), -1).T
        for window in text_examples(tokenizer.encode_recording(x, row["sampling_rate"]), LEGACY_WINDOW)
    ]


def corpus(tokenizer: EcgWaveTokenizer, data_dir: str | None) -> list[Example]:
    """The training windows. The Challenge's come twice, since they are the most people in the fewest beats."""
    holters = [row for part in training_rows(data_dir) for row in part]
    holters += [row for row in rows("afpdb", data_dir, "train") if len(row["leads"])]
    return lead_windows(tokenizer, holters)[::2] + 2 * lead_windows(
        tokenizer, load_database("cinc2017", data_dir, split="train")
    )


def held_out_rows(data_dir: str | None) -> dict[str, tuple[list[Row], int]]:
    """Leads of patients that no language model has seen, and the step between their scored windows."""
    first_leads = [row | {"array": row["array"][:, 0]} for row in rows("mitdb", data_dir, "ds2")]
    return {"mitdb ds2": (first_leads, 3), "cinc2017 test": (rows("cinc2017", data_dir, "test"), 2)}


def held_out(tokenizer: EcgWaveTokenizer, data_dir: str | None) -> dict[str, list[Example]]:
    """The windows that are scored."""
    return {name: lead_windows(tokenizer, source)[::step] for name, (source, step) in held_out_rows(data_dir).items()}


def _pretrain(output: Path, data_dir: str | None, seed: int, epochs: int, causal: bool) -> None:
    tokenizer = load_tokenizer("wave-compact")
    model = legacy_language_model(tokenizer, causal, seed)
    settings = training.TrainSettings(epochs, 16, 3e-3, 0.02, seed=seed)
    data, label = corpus(tokenizer, data_dir), labeller(tokenizer, causal)
    history = training.train(model, data, settings, transform=label, state_dir=progress_folder(output))
    command = f"ecg-lm train {'lm-causal' if causal else 'lm'} --seed {seed} --epochs {epochs} --output DIR"
    record_training(model, DATA, command, settings, history)
    save_checkpoint(model, tokenizer, output)


def train_masked(output: Path, data_dir: str | None = None, seed: int = 0, epochs: int = 2) -> None:
    _pretrain(output, data_dir, seed, epochs, causal=False)


def train_causal(output: Path, data_dir: str | None = None, seed: int = 0, epochs: int = 2) -> None:
    _pretrain(output, data_dir, seed, epochs, causal=True)


def next_token_losses(model: PreTrainedModel, windows: Examples) -> np.ndarray:
    """`(windows, 2)`: a causal model's summed loss, and the number of tokens."""
    return summed_losses(model, [next_tokens(window) for window in windows], 32)


def _perplexity(losses: np.ndarray) -> Report:
    total, count = losses.sum(axis=0)
    return {"perplexity": float(np.exp(total / count)), "support": int(count)}


def evaluate_causal(checkpoint: str, data_dir: str | None = None) -> Report:
    """Perplexity of each next token."""
    model, tokenizer = load_pair(checkpoint, AutoModelForCausalLM)
    return {name: _perplexity(next_token_losses(model, data)) for name, data in held_out(tokenizer, data_dir).items()}


def evaluate_masked(checkpoint: str, data_dir: str | None = None) -> Report:
    """Perplexity of the tokens of masked beats and waves."""
    model, tokenizer = load_pair(checkpoint, AutoModelForMaskedLM)
    masker, rng = BeatMasker(tokenizer), np.random.default_rng(0)
    return {
        name: _perplexity(summed_losses(model, [masker.mask(window, rng) for window in data], 32))
        for name, data in held_out(tokenizer, data_dir).items()
    }
