"""`pretrain`: from recordings or shards to a saved language model."""

import os
from collections.abc import Sequence
from dataclasses import asdict
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from torch import nn
from transformers import AutoModelForCausalLM, AutoModelForMaskedLM, PreTrainedModel

from ..errors import EcgError
from ..io.leads import LeadChoice
from ..io.read import files_of
from ..jobs.corpus import Corpus
from ..jobs.identity import digest, identity
from ..jobs.progress import resuming
from ..models.loading import is_causal, load_config, load_pair, load_tokenizer
from ..models.modeling_decoder import EcgDecoderForCausalLM
from ..models.modeling_encoder import EcgEncoderV2ForMaskedLM
from ..outputs import check_folder
from ..storage import PathLike, public_name, resolve_folder, write_json
from ..tokenization.encoding import windows, with_special_tokens
from ..tokenization.wave import EcgWaveTokenizer
from .batches import Collate, Example, Transform, collate
from .language_models import WINDOW_TOKENS, labeller, mean_loss, new_language_model, tokenizer_to_save
from .loop import train
from .metrics import Report
from .objectives import Adaptation, NextToken, SelfSupervision, TwoViews, collate_views
from .saving import record_training, saving
from .settings import TrainSettings
from .shards import TokenShards, holds_shards, tokenize_corpus

_CAUSAL_ROW_TOKENS = 16_384  # about five minutes, so that the memory is of use
_LONGEST_ROW = 65_536
_SHARD_BYTES, _MOST_A_SHARD = 16_000_000, 64  # of the files whose tokens make a shard
_HELD_SHARE, _MOST_HELD_RECORDINGS, _MOST_HELD_ROWS = 0.1, 256, 512


class _Start(NamedTuple):
    model: PreTrainedModel
    tokenizer: EcgWaveTokenizer
    causal: bool


def _start(base: PathLike | None, vocabulary: PathLike, causal: bool, seed: int) -> _Start:
    """A checkpoint goes on with the objective that it has. `causal` insists on next-token prediction."""
    if base:
        causal = causal or is_causal(load_config(base))
        try:
            model, tokenizer = load_pair(base, AutoModelForCausalLM if causal else AutoModelForMaskedLM)
        except EcgError as error:
            choices = "`lm-causal-v2`, or leave out --causal" if causal else "`base-v2` or `lm-v2`"
            raise EcgError(f"{error} To pretrain, start from {choices}.") from error
    else:
        tokenizer = load_tokenizer(vocabulary)
    if not isinstance(tokenizer, EcgWaveTokenizer):
        raise EcgError("Pretraining needs wave tokens, not time steps. Use `wave-v2`, or a vocabulary like it.")
    return _Start(model if base else new_language_model(tokenizer, causal, seed), tokenizer, causal)


class _Plan(NamedTuple):
    """What is optimised, how examples become its batches, and the default settings."""

    objective: nn.Module
    transform: Transform
    settings: dict[str, Any]
    collate: Collate = collate


def _plan(start: _Start, continued: bool) -> _Plan:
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
    rate = 3e-4 if tokenizer.vocabulary.is_wave_v2 else 3e-3  # for a user's own stock model
    return _Plan(model, label, {"epochs": 2, "batch_size": 16, "learning_rate": rate, "weight_decay": 0.02})


def _row_tokens(start: _Start, shards: TokenShards) -> int:
    """The most that the model is shown at once: what the shards were cut to, or else the model's own window."""
    config = start.model.config
    usual = _CAUSAL_ROW_TOKENS if isinstance(start.model, EcgDecoderForCausalLM) else WINDOW_TOKENS
    wanted = shards.max_length or getattr(config, "window", None) or usual
    return min(wanted, getattr(config, "max_position_embeddings", None) or _LONGEST_ROW)


def _shard_size(corpus: Corpus) -> int:
    """Recordings for shards of about equal size, so that memory does not depend on how long they are."""
    size = sum(part.stat().st_size for file in corpus.files for part in files_of(file) if part.is_file())
    return int(np.clip(_SHARD_BYTES * len(corpus) // (1 + size), 1, _MOST_A_SHARD))


def cut_rows(shards: TokenShards, tokenizer: EcgWaveTokenizer, longest: int) -> np.ndarray:
    """`(windows, 4)`: the recording, row, start and stop of windows of at most `longest` tokens, cut between groups."""
    opening_ids = tokenizer.model_settings()["opening_ids"]
    found = []
    for number, row in enumerate(shards):
        ids = row["input_ids"][1:-1]  # without [CLS] and [SEP]
        cuts = np.append(np.flatnonzero(ids < opening_ids), len(ids))
        spans = windows(cuts, longest - 2, 0, overflow=True, from_right=False)
        found += [(row["recording"], number, start, stop) for start, stop in spans if stop > start]
    return np.array(found, np.int64).reshape(-1, 4)


class Windows(Sequence[Example]):
    """Some of the windows that `cut_rows` gave, streamed as their shards are."""

    def __init__(self, shards: TokenShards, places: np.ndarray) -> None:
        self.shards, self.places = shards, places

    def __len__(self) -> int:
        return len(self.places)

    def __getitem__(self, index: int) -> Example:  # type: ignore[override]
        _, row, start, stop = self.places[index].tolist()
        return {"input_ids": with_special_tokens(self.shards[row]["input_ids"][1:-1][start:stop])}

    def shuffled(self, rng: np.random.Generator) -> np.ndarray:
        return self.shards.shuffled(rng, rows=self.places[:, 1])

    def digest(self) -> str:
        return digest([self.shards.digest(), self.places])


def hold_out(shards: TokenShards, places: np.ndarray, seed: int) -> tuple[Windows, Windows, int]:
    """The windows to train on; a sample of those of a tenth of the recordings; and how many recordings those are."""
    recordings = np.unique(places[:, 0])
    if len(recordings) < 2:
        raise EcgError(
            f"The corpus has {len(recordings)} usable recording, too few to hold any out for measuring the loss. "
            "Give at least two, and better hundreds."
        )
    rng = np.random.default_rng(seed)
    count = int(np.clip(round(_HELD_SHARE * len(recordings)), 1, _MOST_HELD_RECORDINGS))
    held = np.isin(places[:, 0], rng.choice(recordings, count, replace=False))
    sample = np.sort(rng.permutation(np.flatnonzero(held))[:_MOST_HELD_ROWS])
    return Windows(shards, places[~held]), Windows(shards, places[sample]), count


def _fit(start: _Start, plan: _Plan, schedule: TrainSettings, shards: TokenShards, **options: Any) -> Report:
    """Train the model in place, and report as `pretrain` does. The options are for `train`."""
    if shards.vocabulary != start.tokenizer.vocabulary.fingerprint:
        raise EcgError(
            f"The shards in {shards.folder} were tokenized with another vocabulary than the start's. "
            "Give the recordings themselves, or tokenize them again with --tokenizer set to that model."
        )
    places = cut_rows(shards, start.tokenizer, _row_tokens(start, shards))
    rows, held_rows, held_recordings = hold_out(shards, places, schedule.seed)
    label, rng = labeller(start.tokenizer, start.causal), np.random.default_rng(schedule.seed)
    held = [label(example, rng) for example in held_rows]

    def validate(_: nn.Module) -> dict[str, float]:
        return {"held_out_loss": mean_loss(start.model, held)}

    before = validate(plan.objective)["held_out_loss"]
    options |= {"validate": validate, "transform": plan.transform, "collate": plan.collate}
    history = train(plan.objective, rows, schedule, **options)
    return {
        "held_out": {"recordings": held_recordings, "loss_before": before, "loss_after": history[-1]["held_out_loss"]},
        "rows": len(rows),
        "leads": shards.leads(),
        "skipped": shards.skipped(),
        "history": history,
    }


def _command(base: PathLike | None, causal: bool, settings: dict[str, Any]) -> str:
    flags = [f"--{name.replace('_', '-')} {value}" for name, value in settings.items()] + ["--causal"] * causal
    if base:
        flags.append(f"--base {public_name(base)}")
    return " ".join(["ecg-lm pretrain RECORDINGS", *flags, "--output DIR"])


def pretrain(
    recordings: PathLike | Sequence[PathLike],
    output: PathLike,
    *,
    base: PathLike | None = None,
    causal: bool = False,
    tokenizer: PathLike | None = None,
    sampling_rate: float | None = None,
    lead: LeadChoice = None,
    unit: str | None = None,
    overwrite: bool = False,
    **settings: Any,
) -> Report:
    """Train a language model on recordings without labels. An interrupted run resumes.

    Args:
        recordings: Files, folders and stacked arrays, or one folder of shards from `tokenize_corpus`.
        output: The folder to save into. It can be the start of `finetune`, and the model of `embed`. An earlier
            model there is kept in `earlier-N`.
        base: The checkpoint to go on from, such as `"base-v2"`. Without one, a new model is trained.
        causal: Predict the next token, not masked ones. A causal `base` does so anyway.
        tokenizer: The vocabulary of a new model. The default is that of the shards, or else `wave-v2`.
        sampling_rate: In Hz, for files that state none.
        lead: The channels to read, as in `"I,II,V2"`. The default is every ECG lead.
        unit: Of the values, where the files state none: `"mV"`, `"uV"`, `"V"`, or `"none"` to go on without size.
        overwrite: Replace files that this package did not write, and the unfinished training of another job.
        **settings: For `TrainSettings`, such as `epochs`.

    Returns:
        The loss on held-out recordings before and after, each epoch's losses, the leads, and the skipped files.
    """
    paths = [Path(recordings)] if isinstance(recordings, str | os.PathLike) else list(map(Path, recordings))
    given_shards = [path for path in paths if holds_shards(path)]
    if given_shards and len(paths) > 1:
        raise EcgError(f"{given_shards[0]} holds shards, which cannot be mixed with more. Give it alone.")
    if given_shards and (sampling_rate, lead, unit) != (None, None, None):
        raise EcgError("Shards are read already. Give --sampling-rate, --lead and --unit to tokenize-corpus instead.")
    if base and tokenizer:
        raise EcgError("A checkpoint brings its own vocabulary. Leave out --tokenizer or --base.")
    origin = base or tokenizer or (paths[0] / "tokenizer" if given_shards else "wave-v2")
    check_folder(output, inputs=[*paths, resolve_folder(origin)], overwrite=overwrite)
    start = _start(base, origin, causal, settings.get("seed", 0))
    plan = _plan(start, continued=bool(base))
    schedule = TrainSettings.from_preset(**(plan.settings | settings))
    source = TokenShards(paths[0]) if given_shards else Corpus(paths, sampling_rate, lead, unit)
    options = {"sampling_rate": sampling_rate, "lead": lead, "unit": unit, "causal": start.causal}
    job = identity(source.files, [origin], **options, **(asdict(schedule) | {"checkpoint_seconds": None}))

    with resuming(output, job, overwrite) as progress:
        if isinstance(source, Corpus):
            size = _shard_size(source)
            source = tokenize_corpus(start.tokenizer, source, progress / "shards", shard_size=size, overwrite=True)
        report = _fit(start, plan, schedule, source, state_dir=progress, overwrite=overwrite)
        inherited = (getattr(start.model.config, "training_record", None) or {}).get("data", [])
        data = [f"the author's own corpus of {report['rows']:,} rows", *inherited]
        record_training(start.model, data, _command(base, causal, settings), schedule, report["history"])
        with saving(start.model, tokenizer_to_save(start.tokenizer, start.model), output) as folder:
            if folder:  # without the names of the files, which a shared model should not carry
                write_json(folder / "metrics.json", {"held-out recordings": report["held_out"]})
    return report
