"""Whether cutting waves at the segmenter's boundaries helps the beat and rhythm models, and what it costs."""

import time
from collections.abc import Iterator
from typing import Any

import numpy as np

from ecg_lm import EcgWaveTokenizer, training
from ecg_lm.data import load_database
from ecg_lm.data.holter import BEAT_LABELS
from ecg_lm.data.short import RHYTHM_LABELS
from ecg_lm.models import build_model
from ecg_lm.recipes.corpus.sources import Lead, rows
from ecg_lm.recipes.legacy.beats import labelled_windows

from .common import f1, fitted, tokenized
from .tables import Table


def _beat_windows(tokenizer: Any, source: list[Any]) -> list[Any]:
    leads = ((Lead(row["array"][:, 0], row["peaks"], row["beat_labels"], True), row["sampling_rate"]) for row in source)
    return [window for lead, rate in leads for window in labelled_windows(tokenizer, lead, rate)]


def segmented_tokens() -> Iterator[Table]:
    ds1 = [row for row in rows("mitdb", None, "ds1") if row["record"] != "201"]
    ds2 = rows("mitdb", None, "ds2")
    table = []
    challenge = load_database("cinc2017")
    strips = challenge["train"].shard(2, 0, contiguous=False), challenge["test"]
    for name, segmenter in (("search windows", None), ("`waves`", "waves")):
        tokenizer = EcgWaveTokenizer.train(
            [*ds1[::2], *strips[0].select(range(300))], segmenter=segmenter, peak_method="legacy", held_out=()
        )
        started = time.process_time()
        train = _beat_windows(tokenizer, ds1)
        cost = (time.process_time() - started) / sum(row["length"] / row["sampling_rate"] / 3600 for row in ds1)
        test = _beat_windows(tokenizer, ds2)
        labelled, unseen = (tokenized(tokenizer, split) for split in strips)
        scores = []
        for seed in range(2):
            settings = training.TrainSettings(5, class_weights="sqrt", seed=seed)
            beats = build_model("bilstm_attention", tokenizer, BEAT_LABELS, per_token=True, seed=seed)
            beats = training.evaluate(fitted(beats, train, settings), test)
            rhythm = build_model("bilstm_attention", tokenizer, RHYTHM_LABELS, seed=seed)
            rhythm = training.evaluate(fitted(rhythm, labelled, settings), unseen)
            scores.append((f1(beats, "V"), f1(beats, "S"), f1(rhythm, *RHYTHM_LABELS[:3])))
        means = dict(zip(("DS2, V F1", "DS2, S F1", "Challenge F1"), np.mean(scores, axis=0).tolist(), strict=True))
        table.append({"Waves cut at": name} | means | {"CPU seconds an hour": cost})
    yield Table(
        "segmented-tokens",
        "The mean of two seeds of BiLSTM-attention, 5 epochs without augmentation: beats from DS1 to DS2's detected "
        "beats, and the mean F1 of normal, AF and other from half the Challenge's training split to its test split.",
        table,
    )
