"""The `lm-v2` checkpoint: the encoder with a masked head, pretrained with no label."""

from collections.abc import Callable
from pathlib import Path

import numpy as np
from torch import nn
from transformers import AutoModel

from .. import training
from ..models.loading import load_pair, load_tokenizer
from ..pretraining.losses import labeller, mean_loss
from ..pretraining.self_supervision import SelfSupervision, TwoViews, collate_views
from ..pretraining.starts import new_language_model
from ..tokenization.encoding import with_special_tokens
from ..training.batches import Example, Examples
from ..training.metrics import Report
from ..training.mixture import Mixture
from ..training.objective import set_dropout
from ..training.saving import progress_folder, record_training, save_checkpoint
from .corpus.labels import SUPERCLASS_COLUMNS
from .corpus.parts import COPIES, Corpus
from .corpus.unlabelled import DATA, UnlabelledCorpus, windows
from .linear_probe import SHARES, Labelled, macro_auroc, pooled_states, probe_logits

PROBE_SEEDS = 5
_SHORT, _MEDIUM, _LONG = 16, 48, 700  # token groups of a window: about 12 s, 40 s and 10 minutes
_MONITORED = 1750  # training records, a tenth, whose probe is reported after each epoch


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


def _parts(corpus: UnlabelledCorpus) -> list[tuple[float, Examples]]:
    def cut(examples: Examples, groups: int) -> list[Example]:
        return [window for example in examples for window in windows(example, groups)]

    def drawn(count: int, examples: Examples) -> tuple[float, Examples]:
        return count / len(examples), examples

    holters, times = corpus.holters(), corpus.beat_times()
    return [
        (1, corpus.twelve_leads()),
        (0.3, corpus.hand_held()),
        (2, corpus.resting()),
        drawn(1600, cut(holters, _SHORT)),
        drawn(600, cut(holters, _MEDIUM)),
        drawn(700, cut(times, _MEDIUM)),
        drawn(10, cut(holters, _LONG)),
        drawn(30, cut(times, _LONG)),
    ]


def train(output: Path, data_dir: str | None = None, seed: int = 0, epochs: int = 10) -> None:
    """Follow a fixed schedule. Each epoch reports a probe and the masked loss on fold 9, and chooses nothing."""
    tokenizer = load_tokenizer("wave-v2")
    corpus = Corpus(tokenizer, data_dir, seed)
    model = new_language_model(tokenizer, causal=False, seed=seed)
    objective = SelfSupervision(model, tokenizer)
    set_dropout(objective, 0.0)

    monitored, held = diagnosed(corpus, "train")[::9][:_MONITORED], diagnosed(corpus, "validation")
    mask, rng = labeller(tokenizer, causal=False), np.random.default_rng(0)
    masked = [mask({"input_ids": with_special_tokens(example["input_ids"])}, rng) for example in held[::16]]

    def validate(_: nn.Module) -> dict[str, float]:
        few, scored = (_labelled(lambda rows: pooled_states(model, rows), side) for side in (monitored, held))
        logits = probe_logits(few, scored, scored.features, 1.0, seed)
        return {"probe": macro_auroc(scored.truth, logits), "masked_loss": mean_loss(model, masked)}

    settings = training.TrainSettings(epochs, 128, 4e-3, 0.1, "muon", seed=seed)
    data = Mixture(_parts(UnlabelledCorpus(corpus)), settings.batch_size)
    options = {"transform": TwoViews(tokenizer), "collate": collate_views, "state_dir": progress_folder(output)}
    history = training.train(objective, data, settings, validate=validate, **options)  # type: ignore[arg-type]
    record_training(model, DATA, f"ecg-lm train lm-v2 --seed {seed} --epochs {epochs} --output DIR", settings, history)
    model.config.training_record["history"] = history
    save_checkpoint(model, tokenizer, output, compact=True)


def evaluate(checkpoint: str, data_dir: str | None = None) -> Report:
    """A linear probe of PTB-XL's superclasses on fold 10, with a share of the labels: the mean over seeds."""
    model, tokenizer = load_pair(checkpoint, AutoModel)
    truth, logits = probed(lambda examples: pooled_states(model, examples), Corpus(tokenizer, data_dir, 0))
    return {
        f"ptbxl fold 10, superclasses, linear probe with {share:.0%} of the labels": {
            "macro_auroc": float(np.mean([macro_auroc(truth, each) for each in seeds]))
        }
        for share, seeds in logits.items()
    }
