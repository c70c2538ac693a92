"""Episodes on patients whom the checkpoint never saw: grave rhythms, alarms, AF, and what must raise nothing."""

from collections.abc import Iterator
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np

from ecg_lm import EcgError
from ecg_lm.data import load_database
from ecg_lm.data.database import Row
from ecg_lm.data.holter import rhythm_at
from ecg_lm.pipelines import EPISODES, load_pipeline
from ecg_lm.recipes import episodes as recipe
from ecg_lm.recipes.corpus import annotated
from ecg_lm.recipes.corpus.records import TICK, AnnotatedRecord, Rhythm, Truth
from ecg_lm.recipes.corpus.sources import rows
from ecg_lm.recipes.run import Run
from ecg_lm.signal.conditioning import WORKING_RATE, runs
from ecg_lm.training.saving import save_checkpoint

from .common import cached
from .intervals import f1_counts, pooled_f1, pooled_share
from .tables import ROOT, Table

Scored = list[tuple[AnnotatedRecord, np.ndarray]]
_GRAVE = ("vt", "vf", "asystole")
_FAST_SVT = "svt, over 100 a minute"


@cache
def _grave_rows() -> list[Row]:
    return recipe.grave_rows(None)


@cache
def _stages() -> recipe.Stages:
    return recipe.Stages(Run("episodes", ROOT / "runs" / "episodes-stages"))


@cache
def _fold_model(half: int) -> Any:
    """The recipe without one half of the patients with VF, VT or an alarm."""

    def train(output: Path) -> None:
        save_checkpoint(_stages().classifier(without=half), _stages().tokenizer, output)

    return load_pipeline(EPISODES, cached(f"episodes-without-{half}", train))


def _blind_to(row: Row) -> Any:
    return _fold_model(recipe.half_of(row["patient"]))


def _unseen(name: str) -> list[Row]:
    return [row for row in _grave_rows() if row["patient"].startswith(name)]


def _share(scored: Scored, label: int, truth: int, called: list[int], wanted: bool) -> str:
    """Of the time in which `label` is `truth`, the share that is (or is not) called one of some labels."""
    right = [found[record.rhythms[:, label] == truth][:, called].any(axis=1) == wanted for record, found in scored]
    right = [ticks for ticks in right if len(ticks)]
    each = np.mean([ticks.mean() for ticks in right])
    pooled = pooled_share([ticks.sum() for ticks in right], list(map(len, right)), np.arange(len(right)), ".3f")
    text = f"{pooled} ({each:.3f} over {len(right)} patients)"
    if truth == Truth.YES:
        touched = [
            found[a:b, called].any() for record, found in scored for a, b in runs(record.rhythms[:, label] == Truth.YES)
        ]
        text += f"; {sum(touched)} of {len(touched)} episodes"
    return text


def _alarms() -> Iterator[tuple[str, str]]:
    """An alarm is kept if its own kind, or for VT and VF either of the two, is found in its last 16 s."""
    kept: dict[bool, list[bool]] = {True: [], False: []}
    for row in (row for row in _unseen("cinc2015") if row["alarm"] in annotated.ALARMS):
        end = row["alarm_sample"]
        kinds = ("asystole",) if row["alarm"] == "asystole" else ("vt", "vf")
        try:
            episodes = _blind_to(row)(row | {"array": row["array"][:end]})
        except EcgError:  # as for artefact of tens of mV. No answer is a wrong one
            kept[bool(row["label"])].append(not row["label"])
            continue
        raised = any(e["label"] in kinds and e["end"] > end - 16 * row["sampling_rate"] for e in episodes)
        kept[bool(row["label"])].append(raised)
    for what, right in (
        ("True 2015 alarms of asystole, VT and VF kept", kept[True]),
        ("False ones dismissed", np.logical_not(kept[False])),
    ):
        yield what, f"{pooled_share(right, 1, np.arange(len(right)), '.3f')} of {len(right)}"


def _af(scored: Scored, longest: float = np.inf) -> str:
    """F1 by duration, outside the AF episodes of `longest` seconds or more."""
    counts = []
    for record, found in scored:
        truth = record.rhythms[:, Rhythm.AF] == Truth.YES
        judged = np.ones(len(found), bool)
        for start, stop in runs(truth):
            judged[start:stop] = (stop - start) * TICK / WORKING_RATE < longest
        counts.append(f1_counts(truth, found[:, Rhythm.AF])[judged].sum(axis=0))
    return pooled_f1(counts, np.arange(len(counts)))


def _chapman(detect: Any) -> Iterator[tuple[str, str]]:
    """A strip has a rhythm if its episodes fill half of it. The cardiologists' `AF` is flutter."""
    strips = list(load_database("chapman", split="all"))
    episodes = [detect(row) for row in strips]
    for label, acronym in (("af", "AFIB"), ("flutter", "AF")):
        truth = np.array([acronym in row["acronyms"] for row in strips])
        filled = [sum(e["end"] - e["start"] for e in found if e["label"] == label) for found in episodes]
        mine = np.array(filled) > np.array([len(row["array"]) / 2 for row in strips])
        f1 = pooled_f1(f1_counts(truth, mine), [row["patient"] for row in strips])
        yield f"Chapman strips, F1 of `{label}`", f"{f1} on {truth.sum()} patients"


def _complete_block(detect: Any) -> str:
    strips = [row for row in rows("ptbxl", None, "validation", "test") if "3AVB" in row["statements"]]
    return f"{sum(any(e['label'] == 'av_block' for e in detect(row)) for row in strips)} of {len(strips)}"


def _false_alarms(detect: Any) -> Iterator[tuple[str, str]]:
    healthy = [row for row in load_database("afpdb", split="all") if row["label"] == 0 and len(row["leads"])]
    ds2 = [row for row in rows("mitdb", None, "ds2") if set(rhythm_at(row, row["peaks"][5:])) == {"N"}]
    for name, source in (("afpdb's people without AF, who are not all healthy", healthy), ("DS2's sinus records", ds2)):
        found = [[e for e in detect(row) if e["label"] in _GRAVE] for row in source]
        hours = sum(row["length"] / row["sampling_rate"] for row in source) / 3600
        counts = ", ".join(f"{sum(e['label'] == kind for some in found for e in some)} `{kind}`" for kind in _GRAVE)
        yield (
            f"Grave episodes in {name}",
            f"{counts} in {hours:.0f} hours, in {sum(map(bool, found))} of {len(source)} records",
        )


def _unusable(detect: Any) -> str:
    """Thirty seconds of recorded noise as it is, ten times smaller, and saturating; and leads that go off."""
    noises = [x for row in rows("nstdb", None, "test") for x in row["array"].T]
    pieces = [x[start : start + 10_800] for x in noises for start in range(0, len(x) - 10_800, 21_600)]
    beating = [row["array"][:3600, 0] for row in rows("mitdb", None, "ds2")]
    strips = [*pieces, *(x / 10 for x in pieces), *(np.clip(8 * (x - x.mean()), -2, 2) for x in pieces)]
    strips += [np.append(x, np.full(7200, filler)) for x in beating for filler in (0.0, 5.0, np.nan)]
    quiet = [not any(e["label"] in _GRAVE for e in detect(x, sampling_rate=360)) for x in strips]
    return f"{np.mean(quiet):.1%} of {len(quiet)}"


def episodes() -> Iterator[Table]:
    shipped = load_pipeline(EPISODES, "episodes")
    ds2 = [recipe.scored(shipped, row, annotated.mitdb_record(row)) for row in rows("mitdb", None, "ds2")]
    cudb = [recipe.scored(_blind_to(row), row, annotated.cudb_record(row)) for row in _unseen("cudb")]
    vfdb = [recipe.scored(_blind_to(row), row, annotated.vfdb_record(row, as_noted=True)) for row in _unseen("vfdb")]
    aftdb = [recipe.scored(shipped, row, annotated.aftdb_record(row)) for row in rows("aftdb", None, "test")]
    af = recipe.label_report(ds2)["classes"]["af"]
    results = [
        ("cudb: VF called `vf` or `vt`", _share(cudb, Rhythm.VF, Truth.YES, [Rhythm.VF, Rhythm.VT], True)),
        ("cudb: other time not called `vf`", _share(cudb, Rhythm.VF, Truth.NO, [Rhythm.VF], False)),
        ("vfdb: VT called `vt` or `vf`", _share(vfdb, Rhythm.VT, Truth.YES, [Rhythm.VF, Rhythm.VT], True)),
        *_alarms(),
        ("AF on DS2, F1", f"{_af(ds2)} ({af['patient_mean_f1']:.3f} over {af['patients']} patients)"),
        ("The same without the episodes of a minute or more", _af(ds2, 60)),
        ("aftdb's test split: AF called `af`", _share(aftdb, Rhythm.AF, Truth.YES, [Rhythm.AF], True)),
        *_chapman(shipped),
        ("Complete block in PTB-XL's folds 9 and 10 called `av_block`", _complete_block(shipped)),
        *_false_alarms(shipped),
        ("Unusable strips with no grave episode", _unusable(shipped)),
    ]
    yield Table(
        "episodes",
        "By duration, on all leads, with 95% intervals over patients. cudb, vfdb and the alarms are scored in two "
        "folds by patient: each half by a model of the same recipe whose weights and decoder were fitted without it. "
        "The 15 patients whom the detector learned from are not scored. The shipped checkpoint scores the rest. An "
        "alarm is judged from the signal before it, most of which `lm-v2` saw without labels; one that is refused "
        "counts as wrong. People repeat in aftdb, so its test split may share some with training. No row is blind: "
        "the recipe was shaped by the errors on DS2 and on these folds, on which several versions were scored.",
        [{"What": what, "Measured": found} for what, found in results],
    )
    classes = recipe.label_report(ds2 + cudb + vfdb)["classes"]
    fast = [(annotated.vfdb_record(row), found) for row, (_, found) in zip(_unseen("vfdb"), vfdb, strict=True)]
    classes[_FAST_SVT] = recipe.label_report(ds2 + cudb + fast)["classes"]["svt"]
    columns = {"F1": "f1", "Mean over patients": "patient_mean_f1", "Patients": "patients", "Seconds": "support"}
    columns |= {"Episodes": "episodes", "Found": "touched", "False": "false_episodes"}
    yield Table(
        "episode-labels",
        "DS2, cudb and vfdb as above, wherever their notes or beat labels say whether the label holds. An episode is "
        "found if any of it is, and false if the label is known to be absent throughout. None marks `noise`. Most of "
        "vfdb's SVT is slower than 100 a minute, so that `svt` cannot name it; the last row leaves that out.",
        [{"Label": label} | {k: scores[v] for k, v in columns.items()} for label, scores in classes.items()],
    )
