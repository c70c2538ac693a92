"""The `lm` and `lm-causal` checkpoints: stock RoFormer and Llama models, pretrained without labels."""

from collections.abc import Iterable
from pathlib import Path
from typing import Any

import numpy as np
import torch
from transformers import AutoConfig, AutoModelForCausalLM, AutoModelForMaskedLM, PreTrainedModel

from ... import training
from ...data import load_database
from ...data.database import Row
from ...errors import EcgError
from ...models import set_embeddings
from ...models.loading import load_pair, load_tokenizer
from ...storage import FORMAT_VERSION
from ...tokenization.vocabulary import CLS_ID, PAD_ID, SEP_ID
from ...tokenization.wave import EcgWaveTokenizer, each_recording
from ...training.batches import Batch, Example, Examples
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
WINDOW = 194  # 32 beats of the compact vocabulary, and two special tokens
_POSITIONS = 2048
_SIZE = {"hidden_size": 64, "num_hidden_layers": 3, "num_attention_heads": 4, "intermediate_size": 160}
_MASKED = {"hidden_dropout_prob": 0.0, "attention_probs_dropout_prob": 0.0, "type_vocab_size": 1}


def build_language_model(tokenizer: EcgWaveTokenizer, causal: bool, seed: int = 0) -> Any:
    """Both have rotary positions, since a beat's meaning does not depend on where the window begins."""
    ours = {"format_version": FORMAT_VERSION, "vocabulary": tokenizer.vocabulary.fingerprint, "window": WINDOW}
    ids = {"vocab_size": len(tokenizer), "pad_token_id": PAD_ID, "bos_token_id": CLS_ID, "eos_token_id": SEP_ID}
    shared = (
        _SIZE
        | ours
        | ids
        | {"tie_word_embeddings": True, "max_position_embeddings": _POSITIONS, "initializer_range": 0.06}
    )
    config = (
        AutoConfig.for_model("llama", **shared) if causal else AutoConfig.for_model("roformer", **shared, **_MASKED)
    )
    torch.manual_seed(seed)
    model = (AutoModelForCausalLM if causal else AutoModelForMaskedLM).from_config(config)
    # What the fields share tells a token's kind from the start; the rest puts like tokens near one another.
    vectors = 0.08 * tokenizer.token_vectors(config.hidden_size, seed)
    rng = np.random.default_rng(seed)
    for span in tokenizer.field_ids.values():
        vectors[span.start : span.stop] += rng.normal(0, 0.08, config.hidden_size)
    set_embeddings(model, vectors + rng.normal(0, 0.03, vectors.shape))
    return model


def lead_windows(tokenizer: EcgWaveTokenizer, source: Iterable[Any]) -> list[Example]:
    """Every lead of every row, cut into windows."""
    return [
        window
        for row in each_recording(source, "tokenizing")
        for x in row["array"].reshape(len(row["array"]), -1).T
        for window in text_examples(tokenizer.encode_recording(x, row["sampling_rate"]), WINDOW)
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


def _next_tokens(example: Example, rng: np.random.Generator | None = None) -> Example:
    """A window ends wherever it was cut, so its end is not something to learn."""
    return {"input_ids": example["input_ids"][:-1], "labels": example["input_ids"][:-1]}


def _fit(
    model: PreTrainedModel, tokenizer: EcgWaveTokenizer, data: Examples, output: Path, **changes: Any
) -> tuple[Any, list[dict[str, float]]]:
    defaults: dict[str, Any] = {"epochs": 2, "batch_size": 16, "learning_rate": 3e-3, "weight_decay": 0.02}
    settings = training.TrainSettings.from_preset(**(defaults | changes))
    transform = _next_tokens if type(model).__name__.endswith("CausalLM") else BeatMasker(tokenizer).mask
    return settings, training.train(model, data, settings, transform=transform, state_dir=progress_folder(output))


def _pretrain(output: Path, data_dir: str | None, seed: int, epochs: int, causal: bool) -> None:
    tokenizer = load_tokenizer("wave-compact")
    model = build_language_model(tokenizer, causal, seed)
    run = _fit(model, tokenizer, corpus(tokenizer, data_dir), output, epochs=epochs, seed=seed)
    command = f"ecg-lm train {'lm-causal' if causal else 'lm'} --seed {seed} --epochs {epochs} --output DIR"
    record_training(model, DATA, command, *run)
    save_checkpoint(model, tokenizer, output)


def pretrain_on_shards(
    folder: Path, output: Path, causal: bool, base: str | None = None, **settings: Any
) -> list[dict[str, float]]:
    """Stream a tokenized corpus through a new language model, or through `base`. Returns the history."""
    shards = training.TokenShards(folder)
    tokenizer = load_tokenizer(folder / "tokenizer")
    if not isinstance(tokenizer, EcgWaveTokenizer) or not 0 < (shards.max_length or 0) <= _POSITIONS:
        raise EcgError(f"Pretraining needs short rows of wave tokens. Tokenize again with --max-length {WINDOW}.")
    if base:
        model = load_pair(base, AutoModelForCausalLM if causal else AutoModelForMaskedLM)[0]
    else:
        model = build_language_model(tokenizer, causal, settings.get("seed", 0))
        model.config.window = shards.max_length
    plan, history = _fit(model, tokenizer, shards, output, **settings)
    inherited = getattr(model.config, "training_record", {}).get("data", [])
    flags = [f"--{name.replace('_', '-')} {value}" for name, value in settings.items()]
    if causal:
        flags.append("--causal")
    if base:
        flags.append("--base MODEL")
    command = " ".join(["ecg-lm pretrain SHARDS", *flags, "--output DIR"])
    record_training(model, [f"the author's own corpus of {len(shards):,} rows", *inherited], command, plan, history)
    save_checkpoint(model, tokenizer, output)
    return history


def train_masked(output: Path, data_dir: str | None = None, seed: int = 0, epochs: int = 2) -> None:
    _pretrain(output, data_dir, seed, epochs, causal=False)


def train_causal(output: Path, data_dir: str | None = None, seed: int = 0, epochs: int = 2) -> None:
    _pretrain(output, data_dir, seed, epochs, causal=True)


def _losses(model: PreTrainedModel, data: Examples, shift: int) -> np.ndarray:
    """`(windows, 2)`: the summed negative log probability of the labels, and their number."""

    def extract(model: PreTrainedModel, batch: Batch) -> list[list[float]]:
        labels = batch.pop("labels")[:, shift:]
        logits = model(**batch).logits[:, : labels.shape[1]].float()
        each = torch.nn.functional.cross_entropy(logits.transpose(1, 2), labels, reduction="none")
        return torch.stack([each.sum(1), (labels >= 0).sum(1)], 1).tolist()

    return np.array(training.predict(model, data, 32, extract))


def next_token_losses(model: PreTrainedModel, windows: Examples) -> np.ndarray:
    """`(windows, 2)`: a causal model's summed loss, and the number of tokens."""
    return _losses(model, [_next_tokens(window) for window in windows], shift=1)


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
        name: _perplexity(_losses(model, [masker.mask(window, rng) for window in data], shift=0))
        for name, data in held_out(tokenizer, data_dir).items()
    }
