"""The `rhythm` checkpoint, on the 2017 Challenge and on Holter records."""

from collections.abc import Iterator

from scipy.stats import bootstrap

from ecg_lm.data.short import RHYTHM_LABELS
from ecg_lm.recipes import rhythm
from ecg_lm.recipes.base import challenge_score
from ecg_lm.training.metrics import classification_report

from .common import f1
from .tables import Table


def challenge() -> Iterator[Table]:
    truth, found = rhythm.challenge_test("rhythm")
    report = classification_report(truth, found, RHYTHM_LABELS)
    draws = bootstrap(
        (truth, found), challenge_score, n_resamples=1000, paired=True, method="percentile", random_state=0
    )
    low, high = draws.confidence_interval
    score = f"{challenge_score(truth, found):.3f} [{low:.3f}, {high:.3f}]"
    yield Table(
        "challenge",
        f"F1 of the shipped `rhythm`, through the pipeline, on {len(truth):,} test records of the 2017 Challenge, with "
        "version 3 labels and a 95% interval over records. Neither it nor `base-v2`, `lm-v2` or the detector saw them, "
        "with labels or without; the recipe was chosen on the validation split. The Challenge does not identify "
        "people, so the split is by record. One earlier run of the recipe was scored on them too.",
        [
            {label: f1(report, label) for label in RHYTHM_LABELS}
            | {"Mean of the first three": score, "Macro F1": report["macro_f1"]}
        ],
    )


def holter_af() -> Iterator[Table]:
    rows = []
    for name, report in rhythm.holter_scores("rhythm").items():
        scores = report["classes"]["af"]
        pooled = {key.capitalize(): scores[key] for key in ("sensitivity", "specificity", "precision", "f1")}
        by_patient = {"Mean F1 over patients": scores["patient_mean_f1"], "Patients with AF": scores["patients"]}
        rows.append({"Data": name} | pooled | by_patient)
    method = (
        "AF episodes of the shipped `rhythm` on DS2, second by second. Flutter is not AF. It never saw DS2, but the "
        "figure is not blind: DS2's errors shaped the synthetic rhythms that it and `base-v2` learned from."
    )
    yield Table("holter-af", method, rows)
