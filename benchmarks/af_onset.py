"""Predicting AF before it starts, beside heart-rate variability."""

from collections.abc import Iterator

import numpy as np
from scipy.ndimage import median_filter

from ecg_lm.models.loading import load_tokenizer
from ecg_lm.recipes import af_onset as recipe
from ecg_lm.training.metrics import auroc, auroc_interval

from .common import fitted, folds, held_out_logits, labels_of, logistic_regression
from .tables import Table


def _variability(rr: np.ndarray) -> list[float]:
    """Mean RR, SDNN, RMSSD and pNN50, with and without ectopic beats, and counts of early beats by three limits."""
    ratio = rr / median_filter(rr, 11, mode="mirror")
    features = [np.log1p((ratio < limit).sum()) for limit in (0.7, 0.8, 0.9)]
    for series in (rr, np.where(np.abs(ratio - 1) < 0.15, rr, rr / ratio)):
        steps = np.abs(np.diff(series))
        features += [series.mean(), np.log(series.std() + 1e-3), np.log(np.sqrt(np.mean(steps**2)) + 1e-3)]
        features.append(np.mean(steps > 0.05))
    return features


def af_onset() -> Iterator[Table]:
    tokenizer = load_tokenizer("wave-v2")
    data = recipe.examples(tokenizer, None)
    truth = labels_of(data)
    x = np.array([_variability(example["rr"]) for example in data])
    patients, sources = (np.array([example[name] for example in data]) for name in ("patient", "source"))
    splits = folds(truth, 5, patients)
    tested, logits = held_out_logits(
        data, splits, lambda train: fitted(recipe.new_model(tokenizer), train, recipe.schedule())
    )
    plain = logistic_regression(class_weight="balanced")
    methods = {
        "BiLSTM-attention": logits[:, 1] - logits[:, 0],
        "Logistic regression": np.concatenate([plain.fit(x[a], truth[a]).decision_function(x[b]) for a, b in splits]),
    }
    table = []
    for source in ("both", "afpdb", "afdb"):
        kept = (sources[tested] == source) | (source == "both")
        y, who = truth[tested][kept], patients[tested][kept]
        row = {"Data": source, "Patients": len(set(who)), "Windows": len(y), "Before AF": int(y.sum())}
        for name, scores in methods.items():
            row[name] = "{:.2f} ({:.2f} to {:.2f})".format(  # type: ignore[str-format]
                auroc(y, scores[kept]), *auroc_interval(y, scores[kept], who)
            )
        table.append(row)
    yield Table(
        "af-onset",
        "AUROC for AF within 30 minutes, from 4.9 minutes of beat times, pooled over five folds by patient, with a 95% "
        f"interval from a bootstrap over patients. The network had {recipe.EPOCHS} epochs; the regression reads "
        "heart-rate variability and counts of early beats.",
        table,
    )
