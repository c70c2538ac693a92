"""`pretrain`: from recordings or shards to a saved language model."""

import math
import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from torch import nn

from .. import training
from ..errors import EcgError
from ..io.corpus import Corpus
from ..models.decoder.modeling_decoder import EcgDecoderForCausalLM
from ..models.encoder_v2.modeling_encoder_v2 import EcgEncoderV2ForMaskedLM
from ..models.loading import load_tokenizer
from ..quiet import say
from ..storage import PathLike, write_json
from ..training.batches import Collate, Transform, collate
from ..training.metrics import Report
from ..training.saving import progress_folder, record_training, saving
from ..training.shards import TokenShards, holds_shards, tokenize_corpus
from .adapting import Adaptation, NextToken
from .holdout import hold_out
from .losses import labeller, mean_loss
from .self_supervision import SelfSupervision, TwoViews, collate_views
from .starts import WINDOW_TOKENS, Start, new_language_model, saved_start, tokenizer_to_save, wave_tokenizer

_CAUSAL_ROW_TOKENS = 16_384  # about five minutes, so that the memory is of use
_LONGEST_ROW = 65_536
_SHARD_BYTES, _MOST_A_SHARD = 16_000_000, 64  # of the files whose tokens make a shard


class _Plan(NamedTuple):
    """What is optimised, how examples become its batches, and the default settings."""

    objective: nn.Module
    transform: Transform
    settings: dict[str, Any]
    collate: Collate = collate


def _plan(start: Start, continued: bool) -> _Plan:
    model, tokenizer, causal = start
    label = labeller(tokenizer, causal)
    anew = {"epochs": 10, "learning_rate": 4e-3, "optimizer": "muon"}
    gently = {"epochs": 3, "learning_rate": 3e-5, "head_learning_rate": 3e-4, "weight_decay": 0.0}
    if isinstance(model, EcgDecoderForCausalLM):
        return _Plan(NextToken(model), label, (gently if continued else anew) | {"batch_size": 4})
    if isinstance(model, EcgEncoderV2ForMaskedLM) and continued:
        return _Plan(Adaptation(model), label, gently)
    if isinstance(model, EcgEncoderV2ForMaskedLM):
        return _Plan(SelfSupervision(model, tokenizer), TwoViews(tokenizer), anew | {"batch_size": 64}, collate_views)
    rate = 3e-4 if tokenizer.vocabulary.is_wave_v2 else 3e-3  # a user's own stock model; or a legacy one
    return _Plan(model, label, {"epochs": 2, "batch_size": 16, "learning_rate": rate, "weight_decay": 0.02})


def _row_limit(start: Start) -> int:
    return getattr(start.model.config, "max_position_embeddings", None) or _LONGEST_ROW


def _tokenized(corpus: Corpus, start: Start, folder: Path) -> TokenShards:
    """Shards of about equal size, so that memory does not depend on how long the recordings are."""
    usual = _CAUSAL_ROW_TOKENS if isinstance(start.model, EcgDecoderForCausalLM) else WINDOW_TOKENS
    length = min(getattr(start.model.config, "window", None) or usual, _row_limit(start))
    files = {Path(name.file) for name in corpus.names}
    parts = (part for file in files for part in {file, file.with_suffix(".dat")} if part.is_file())
    size = int(
        np.clip(_SHARD_BYTES * len(corpus) // (1 + sum(part.stat().st_size for part in parts)), 1, _MOST_A_SHARD)
    )
    return tokenize_corpus(start.tokenizer, corpus, folder, max_length=length, shard_size=size, skip_bad=True)


def _check_shards(shards: TokenShards, start: Start) -> None:
    if shards.vocabulary != start.tokenizer.vocabulary.fingerprint:
        raise EcgError(
            f"The shards in {shards.folder} were tokenized with another vocabulary than the start's. "
            "Give the recordings themselves, or tokenize them again with --tokenizer set to that model."
        )
    limit = _row_limit(start)
    if (shards.max_length or math.inf) > limit and shards.longest_row() > limit:
        raise EcgError(
            f"Pretraining this model needs rows of at most {limit:,} tokens. "
            f"Tokenize again with --max-length {min(limit, WINDOW_TOKENS)}."
        )


def _command(base: PathLike | None, causal: bool, settings: dict[str, Any]) -> str:
    flags = [f"--{name.replace('_', '-')} {value}" for name, value in settings.items()]
    flags += ["--causal"] * causal + ["--base MODEL"] * bool(base)
    return " ".join(["ecg-lm pretrain RECORDINGS", *flags, "--output DIR"])


def pretrain(
    recordings: PathLike | Sequence[PathLike],
    output: PathLike,
    *,
    base: PathLike | None = None,
    causal: bool = False,
    tokenizer: PathLike | None = None,
    sampling_rate: float | None = None,
    lead: str | int | None = None,
    **settings: Any,
) -> Report:
    """Train a language model on recordings without labels. An interrupted run resumes.

    Args:
        recordings: Files, folders and stacked arrays, or one folder of shards from `tokenize_corpus`.
        output: The folder to save into. It can be the start of `finetune`, and the model of `embed`.
        base: The checkpoint to go on from, such as `"base-v2"`. Without one, a new model is trained.
        causal: Predict the next token, not masked ones. A causal `base` does so anyway.
        tokenizer: The vocabulary of a new model. The default is that of the shards, or else `wave-v2`.
        sampling_rate: In Hz, for files that state none.
        lead: The one channel to read. The default is every ECG lead.
        **settings: For `TrainSettings`, such as `epochs`.

    Returns:
        The loss on held-out recordings before and after, each epoch's losses, and the files that were skipped.
    """
    paths = [Path(recordings)] if isinstance(recordings, str | os.PathLike) else list(map(Path, recordings))
    given_shards = [path for path in paths if holds_shards(path)]
    if Path(output).is_file():
        raise EcgError(f"{output} is a file. Give a folder to save into.")
    if given_shards and len(paths) > 1:
        raise EcgError(f"{given_shards[0]} holds shards, which cannot be mixed with more. Give it alone.")
    if base and tokenizer:
        raise EcgError("A checkpoint brings its own vocabulary. Leave out --tokenizer or --base.")
    seed = settings.get("seed", 0)
    if base:
        start = saved_start(base, causal)
    else:
        vocabulary = wave_tokenizer(
            load_tokenizer(tokenizer or (paths[0] / "tokenizer" if given_shards else "wave-v2"))
        )
        start = Start(new_language_model(vocabulary, causal, seed), vocabulary, causal)
    plan = _plan(start, continued=bool(base))
    schedule = training.TrainSettings.from_preset(**(plan.settings | settings))

    progress = progress_folder(output)
    if given_shards:
        shards = TokenShards(paths[0])
    else:
        shards = _tokenized(Corpus(paths, sampling_rate, lead), start, progress / "shards")
    _check_shards(shards, start)
    for problem in (skipped := shards.skipped()):
        say(f"Skipped {problem}")
    rows, held, held_recordings = hold_out(shards, seed)
    label, rng = labeller(start.tokenizer, start.causal), np.random.default_rng(seed)
    held = [label(example, rng) for example in held]

    def validate(_: nn.Module) -> dict[str, float]:
        return {"held_out_loss": mean_loss(start.model, held)}

    before = validate(plan.objective)["held_out_loss"]
    history = training.train(
        plan.objective,
        rows,
        schedule,
        validate=validate,
        transform=plan.transform,
        state_dir=progress,
        collate=plan.collate,
    )
    report = {
        "held_out": {"recordings": held_recordings, "loss_before": before, "loss_after": history[-1]["held_out_loss"]},
        "rows": len(rows),
        "skipped": skipped,
        "history": history,
    }

    config = start.model.config
    if not base and not start.tokenizer.vocabulary.is_wave_v2:
        config.window = shards.max_length or config.window
    inherited = (getattr(config, "training_record", None) or {}).get("data", [])
    data = [f"the author's own corpus of {len(shards):,} rows", *inherited]
    record_training(start.model, data, _command(base, causal, settings), schedule, history)
    with saving(start.model, tokenizer_to_save(start.tokenizer, start.model), output) as folder:
        if folder:  # without the names of the files, which a shared model should not carry
            write_json(folder / "metrics.json", {"held-out recordings": report["held_out"]})
    return report
