"""The checkpoints that are pretrained with no label: the encoder `lm-v2`, and the decoder `lm-causal-v2`."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch
from torch import nn
from transformers import AutoModel, AutoModelForCausalLM

from .. import training
from ..data.database import Row
from ..models.loading import load_pair, load_tokenizer
from ..tokenization.encoding import with_special_tokens
from ..tokenization.wave import EcgWaveTokenizer
from ..training.batches import Example, Examples, Mixture
from ..training.language_models import (
    labeller,
    mean_loss,
    new_language_model,
    next_tokens,
    summed_losses,
    tokenizer_to_save,
)
from ..training.masking import TokenAugmenter
from ..training.metrics import Report
from ..training.objectives import NextToken, SelfSupervision, TwoViews, collate_views, set_dropout
from .corpus.labelled import COPIES, Corpus
from .corpus.records import SUPERCLASS_COLUMNS
from .corpus.sources import rows
from .corpus.unlabelled import DATA, UnlabelledCorpus, windows
from .multitask import macro_auroc, pooled_states
from .run import Run

# The linear probe of PTB-XL's superclasses, by which a pretrained model's features are judged.
SHARES = (0.01, 0.1, 1.0)  # of the training labels
_PENALTIES = 10.0 ** torch.arange(0.5, -3.6, -0.5)
_STEPS, _MOMENTUM = 40, 0.7
_STEEPEST = 0.25  # the logistic function's slope, which bounds the loss's curvature

PROBE_SEEDS = 5
_SHORT, _MEDIUM, _MINUTE, _LONG = 16, 48, 100, 700  # token groups of a window: about 12 s, 40 s, 80 s and 10 minutes
_MONITORED = 1750  # training records, a tenth, whose probe is reported after each epoch
_HELD_SECONDS = 120  # of each validation record


class Labelled(NamedTuple):
    """`features` is `(records, size)` and `truth` is `(records, classes)`."""

    features: np.ndarray
    truth: np.ndarray


def _fit_every_penalty(train: Labelled, scored: np.ndarray) -> np.ndarray:
    """Logistic regression on standardised features: the logits of `scored`, `(penalties, records, classes)`."""
    x, y = torch.from_numpy(train.features).float(), torch.from_numpy(train.truth).float()
    mean, spread = x.mean(0), x.std(0) + 1e-3
    x = (x - mean) / spread
    variances, axes = torch.linalg.eigh(x.T @ x / len(x))
    x = torch.nn.functional.pad(x @ axes, (0, 1), value=1.0)  # the last column is the bias's
    penalties = _PENALTIES.repeat_interleave(y.shape[1]).repeat(x.shape[1], 1)
    penalties[-1] = 0
    curvatures = _STEEPEST * torch.cat([variances.clamp(min=0), torch.ones(1)])[:, None] + penalties
    targets = y.repeat(1, len(_PENALTIES))
    weights, velocity = torch.zeros_like(penalties), torch.zeros_like(penalties)
    for _ in range(_STEPS):
        gradient = x.T @ ((x @ weights).sigmoid() - targets) / len(x) + penalties * weights
        velocity = _MOMENTUM * velocity - gradient / curvatures
        weights += velocity
    logits = (torch.from_numpy(scored).float() - mean) / spread @ (axes @ weights[:-1]) + weights[-1]
    return logits.unflatten(1, (len(_PENALTIES), -1)).transpose(0, 1).numpy()


def probe_logits(train: Labelled, validation: Labelled, scored: np.ndarray, share: float, seed: int) -> np.ndarray:
    """Fit on a random share of the training records, with the penalty that ranks the validation records best."""
    rows = np.random.default_rng(seed).permutation(len(train.truth))[: round(share * len(train.truth))]
    features = np.concatenate([validation.features, scored])
    logits = _fit_every_penalty(Labelled(train.features[rows], train.truth[rows]), features)
    held, wanted = np.split(logits, [len(validation.truth)], axis=1)
    ranks = held.argsort(axis=1).argsort(axis=1)
    positives = validation.truth > 0
    mean_ranks = (ranks * positives).sum(axis=1) / positives.sum(axis=0) / (~positives).sum(axis=0)  # AUROC, shifted
    return wanted[mean_ranks.mean(axis=1).argmax()]


def diagnosed(corpus: Corpus, split: str) -> list[Example]:
    """PTB-XL's records, as they are, that have a superclass."""
    examples = corpus.ptbxl(split)[:: COPIES if split == "train" else 1]
    return [example for example in examples if example["facts"][SUPERCLASS_COLUMNS].any()]


def _labelled(features: Callable[[Examples], np.ndarray], examples: Examples) -> Labelled:
    return Labelled(features(examples), np.stack([example["facts"][SUPERCLASS_COLUMNS] for example in examples]))


def probed(features: Callable[[Examples], np.ndarray], corpus: Corpus) -> tuple[np.ndarray, dict[float, np.ndarray]]:
    """Fold 10's superclasses; and for each share of the labels, each seed's logits, `(seeds, records, classes)`."""
    train, held, test = (_labelled(features, diagnosed(corpus, split)) for split in ("train", "validation", "test"))
    seeds = {share: range(PROBE_SEEDS if share < 1 else 1) for share in SHARES}  # all the labels leave nothing to draw
    logits = {
        share: [probe_logits(train, held, test.features, share, seed) for seed in seeds[share]] for share in SHARES
    }
    return test.truth, {share: np.stack(each) for share, each in logits.items()}


def _drawn(count: int, examples: Examples, groups: int) -> tuple[float, Examples]:
    """A part of a mixture: windows of about so many token groups, `count` of them an epoch."""
    cut = [window for example in examples for window in windows(example, groups)]
    return count / len(cut), cut


def _masked_parts(corpus: UnlabelledCorpus) -> list[tuple[float, Examples]]:
    holters, times = corpus.holters(), corpus.beat_times()
    return [
        (1, corpus.twelve_leads()),
        (0.3, corpus.hand_held()),
        (2, corpus.resting()),
        _drawn(1600, holters, _SHORT),
        _drawn(600, holters, _MEDIUM),
        _drawn(700, times, _MEDIUM),
        _drawn(10, holters, _LONG),
        _drawn(30, times, _LONG),
    ]


def train_masked(run: Run, epochs: int = 10) -> None:
    """Follow a fixed schedule. Each epoch reports a probe and the masked loss on fold 9, and chooses nothing."""
    tokenizer = load_tokenizer("wave-v2")
    corpus = Corpus(tokenizer, run.data_dir, run.seed)
    model = new_language_model(tokenizer, causal=False, seed=run.seed)
    objective = SelfSupervision(model, tokenizer)
    set_dropout(objective, 0.0)

    monitored, held = diagnosed(corpus, "train")[::9][:_MONITORED], diagnosed(corpus, "validation")
    mask, rng = labeller(tokenizer, causal=False), np.random.default_rng(0)
    masked = [mask({"input_ids": with_special_tokens(example["input_ids"])}, rng) for example in held[::16]]

    def validate(_: nn.Module) -> dict[str, float]:
        few, scored = (_labelled(lambda rows: pooled_states(model, rows), side) for side in (monitored, held))
        logits = probe_logits(few, scored, scored.features, 1.0, run.seed)
        return {"probe": macro_auroc(scored.truth, logits), "masked_loss": mean_loss(model, masked)}

    settings = training.TrainSettings(epochs, 128, 4e-3, 0.1, "muon", seed=run.seed)
    data = Mixture(_masked_parts(UnlabelledCorpus(corpus)), settings.batch_size)
    options = {"transform": TwoViews(tokenizer), "collate": collate_views, "state_dir": run.progress}
    history = training.train(objective, data, settings, validate=validate, **options)  # type: ignore[arg-type]
    run.save(model, tokenizer, DATA, settings, history, compact=True)


def evaluate_masked(checkpoint: str, data_dir: str | None = None) -> Report:
    """A linear probe of PTB-XL's superclasses on fold 10, with a share of the labels: the mean over seeds."""
    model, tokenizer = load_pair(checkpoint, AutoModel)
    truth, logits = probed(lambda examples: pooled_states(model, examples), Corpus(tokenizer, data_dir, 0))
    return {
        f"ptbxl fold 10, superclasses, linear probe with {share:.0%} of the labels": {
            "macro_auroc": float(np.mean([macro_auroc(truth, each) for each in seeds]))
        }
        for share, seeds in logits.items()
    }


def whole_recordings(tokenizer: EcgWaveTokenizer, source: list[Row]) -> list[Example]:
    """Each row as one example, on all its leads, with every token after `[CLS]` a label."""
    return [next_tokens({"input_ids": with_special_tokens(tokens.ids)}) for tokens in tokenizer.encode_batch(source)]


def _causal_parts(corpus: UnlabelledCorpus) -> list[tuple[float, Examples]]:
    holters = corpus.holters()
    return [
        _drawn(700, holters, _MINUTE),
        _drawn(60, holters, _LONG),
        _drawn(150, corpus.beat_times(), _MINUTE),
        _drawn(500, corpus.hand_held(), _MINUTE),
        _drawn(800, corpus.twelve_leads(), _MINUTE),
        _drawn(40, corpus.resting(), _MINUTE),
    ]


def train_causal(run: Run, epochs: int = 6) -> None:
    """Follow a fixed schedule. Each epoch reports the loss on afpdb's validation patients, and chooses nothing."""
    tokenizer = load_tokenizer("wave-v2")
    model = new_language_model(tokenizer, causal=True, seed=run.seed)
    rename = TokenAugmenter(tokenizer).with_other_leads

    def transform(example: Example, rng: np.random.Generator) -> Example:
        return next_tokens({"input_ids": with_special_tokens(rename(example["input_ids"], rng))})

    signals = [row for row in rows("afpdb", run.data_dir, "validation") if len(row["leads"])]
    beginnings = [row | {"array": row["array"][: int(_HELD_SECONDS * row["sampling_rate"])]} for row in signals]
    held = whole_recordings(tokenizer, beginnings)

    def validate(_: nn.Module) -> dict[str, float]:
        return {"validation_loss": mean_loss(model, held)} if held else {}

    settings = training.TrainSettings(epochs, 20, 5e-3, 0.05, "muon", seed=run.seed)
    data = Mixture(_causal_parts(UnlabelledCorpus(Corpus(tokenizer, run.data_dir, run.seed))), settings.batch_size)
    history = training.train(
        NextToken(model), data, settings, validate=validate, transform=transform, state_dir=run.progress
    )
    run.save(model, tokenizer_to_save(tokenizer, model), DATA, settings, history, compact=True)


def evaluate_causal(checkpoint: str, data_dir: str | None = None) -> Report:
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
