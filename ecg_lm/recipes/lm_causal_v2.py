"""The `lm-causal-v2` checkpoint: the decoder, pretrained with no label."""

from pathlib import Path

import numpy as np
from torch import nn
from transformers import AutoModelForCausalLM

from .. import training
from ..data.database import Row
from ..models.loading import load_pair, load_tokenizer
from ..pretraining.adapting import NextToken
from ..pretraining.losses import mean_loss, next_tokens, summed_losses
from ..pretraining.starts import new_language_model, tokenizer_to_save
from ..tokenization.encoding import with_special_tokens
from ..tokenization.wave import EcgWaveTokenizer
from ..training.augmenting import TokenAugmenter
from ..training.batches import Example, Examples
from ..training.metrics import Report
from ..training.mixture import Mixture
from ..training.saving import progress_folder, record_training, save_checkpoint
from .corpus.parts import Corpus
from .corpus.sources import rows
from .corpus.unlabelled import DATA, UnlabelledCorpus, windows

_SHORT, _LONG = 100, 700  # token groups of a window: about 80 s and 10 minutes
_HELD_SECONDS = 120  # of each validation record


def whole_recordings(tokenizer: EcgWaveTokenizer, source: list[Row]) -> list[Example]:
    """Each row as one example, on all its leads, with every token after `[CLS]` a label."""
    return [next_tokens({"input_ids": with_special_tokens(tokens.ids)}) for tokens in tokenizer.encode_batch(source)]


def _parts(corpus: UnlabelledCorpus) -> list[tuple[float, Examples]]:
    def drawn(count: int, examples: Examples, groups: int) -> tuple[float, Examples]:
        cut = [window for example in examples for window in windows(example, groups)]
        return count / len(cut), cut

    holters = corpus.holters()
    return [
        drawn(700, holters, _SHORT),
        drawn(60, holters, _LONG),
        drawn(150, corpus.beat_times(), _SHORT),
        drawn(500, corpus.hand_held(), _SHORT),
        drawn(800, corpus.twelve_leads(), _SHORT),
        drawn(40, corpus.resting(), _SHORT),
    ]


def train(output: Path, data_dir: str | None = None, seed: int = 0, epochs: int = 6) -> None:
    """Follow a fixed schedule. Each epoch reports the loss on afpdb's validation patients, and chooses nothing."""
    tokenizer = load_tokenizer("wave-v2")
    model = new_language_model(tokenizer, causal=True, seed=seed)
    rename = TokenAugmenter(tokenizer).with_other_leads

    def transform(example: Example, rng: np.random.Generator) -> Example:
        return next_tokens({"input_ids": with_special_tokens(rename(example["input_ids"], rng))})

    signals = [row for row in rows("afpdb", data_dir, "validation") if len(row["leads"])]
    beginnings = [row | {"array": row["array"][: int(_HELD_SECONDS * row["sampling_rate"])]} for row in signals]
    held = whole_recordings(tokenizer, beginnings)

    def validate(_: nn.Module) -> dict[str, float]:
        return {"validation_loss": mean_loss(model, held)} if held else {}

    settings = training.TrainSettings(epochs, 20, 5e-3, 0.05, "muon", seed=seed)
    data = Mixture(_parts(UnlabelledCorpus(Corpus(tokenizer, data_dir, seed))), settings.batch_size)
    progress = progress_folder(output)
    history = training.train(
        NextToken(model), data, settings, validate=validate, transform=transform, state_dir=progress
    )
    command = f"ecg-lm train lm-causal-v2 --seed {seed} --epochs {epochs} --output DIR"
    record_training(model, DATA, command, settings, history)
    model.config.training_record["history"] = history
    save_checkpoint(model, tokenizer_to_save(tokenizer, model), output, compact=True)


def evaluate(checkpoint: str, data_dir: str | None = None) -> Report:
    """Perplexity of each next token, given the whole recording so far."""
    model, tokenizer = load_pair(checkpoint, AutoModelForCausalLM)
    sources = {"mitdb ds2": rows("mitdb", data_dir, "ds2"), "cinc2017 test": rows("cinc2017", data_dir, "test")[::4]}
    report = {}
    for name, source in sources.items():
        totals, counts = summed_losses(model, whole_recordings(tokenizer, source), batch_size=1).T
        each = np.exp(totals[counts > 0] / counts[counts > 0])
        pooled = float(np.exp(totals.sum() / counts.sum()))
        report[name] = {
            "perplexity": pooled,
            "patient_mean_perplexity": float(each.mean()),
            "support": int(counts.sum()),
        }
    return report
