"""How far tokens can be foreseen: the perplexity of `lm-causal-v2` beside a count model's, and what BPE saves."""

from collections.abc import Iterator

import numpy as np
from transformers import AutoModelForCausalLM

from ecg_lm.data.database import Row
from ecg_lm.models.loading import load_pair, load_tokenizer
from ecg_lm.recipes.corpus.sources import rows
from ecg_lm.recipes.language_models import whole_recordings
from ecg_lm.training.language_models import summed_losses
from ecg_lm.vocabulary import train_bpe

from .count_model import CountModel
from .intervals import with_interval
from .tables import Table

_COUNTED_SECONDS = 240  # of each training record


def _beginning(row: Row) -> Row:
    return row | {"array": row["array"][: int(_COUNTED_SECONDS * row["sampling_rate"])]}


def _perplexity(losses: np.ndarray, tokens: np.ndarray, patients: list[str]) -> str:
    """Pooled with its interval, and the mean over patients."""
    pooled = with_interval(lambda weights: float(np.exp(weights @ losses / (weights @ tokens))), patients, ".2f")
    return f"{pooled} ({np.exp(losses / tokens).mean():.2f})"


def next_token() -> Iterator[Table]:
    model, tokenizer = load_pair("lm-causal-v2", AutoModelForCausalLM)
    counted = [row for row in rows("mitdb", None, "ds1") if row["record"] != "201"] + rows("svdb", None, "train")
    counts = CountModel(tokenizer, whole_recordings(tokenizer, list(map(_beginning, counted))))
    counts.fit_weights([[recording] for recording in whole_recordings(tokenizer, rows("svdb", None, "validation"))])

    scored = rows("mitdb", None, "ds2")
    recordings, patients = whole_recordings(tokenizer, scored), [row["patient"] for row in scored]
    losses, tokens = summed_losses(model, recordings, batch_size=1).T
    trigram, mixture = np.transpose([counts.losses([recording])[0] for recording in recordings])
    columns = {"`lm-causal-v2`": losses, "Counts, whole recording": mixture, "Trigram": trigram}
    row = {name: _perplexity(own, tokens, patients) for name, own in columns.items()}
    yield Table(
        "next-token",
        "Perplexity a `wave-v2` token on both leads of DS2, with its 95% interval over patients, and in round brackets "
        f"the mean over them. The count model mixes Kneser-Ney counts of the first {_COUNTED_SECONDS} s of DS1's and "
        "svdb's training records with the recording's own counts of each field of each lead so far. It is told which "
        "field comes next, and its weights were fitted on svdb's validation records.",
        [row | {"Lower than the counts by": f"{1 - np.exp((losses.sum() - mixture.sum()) / tokens.sum()):.0%}"}],
    )


def bpe() -> Iterator[Table]:
    train = rows("mitdb", None, "ds1") + rows("svdb", None, "train")
    test = rows("mitdb", None, "ds2")
    table = []
    for name in ("wave-v2", "wave-elp"):
        tokenizer = load_tokenizer(name)
        merged = train_bpe(tokenizer, train[::4])
        texts = [tokenizer.encode_recording(row) for row in test[::4]]
        before = sum(len(text.ids) for text in texts)
        beats = sum(len(text.peaks) for text in texts)
        after = sum(len(merged.encode(tokenizer.decode(text.ids.tolist()), add_special_tokens=False)) for text in texts)
        row = {"Vocabulary": name, "Tokens a beat": before / beats, "After BPE": after / beats}
        table.append(row | {"Shorter by": f"{1 - after / before:.0%}"})
    method = "Up to 8,000 merges learned on a quarter of DS1 and svdb's training split, applied to a quarter of DS2."
    yield Table("bpe", method, table, 2)
