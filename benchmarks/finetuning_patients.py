"""How well `finetune` finds one person's recordings where no column names the patients, and what leaks all the same."""

import tempfile
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from ecg_lm import Recording, read_recording
from ecg_lm.data import load_database
from ecg_lm.finetuning import finetune
from ecg_lm.finetuning.patients import copy_labels, embed_people, fingerprint, person_labels
from ecg_lm.io.recording import BeatTimes, Source

from .finetuning import database_folder
from .tables import Table

_PEOPLE, _EXCERPTS, _SECONDS, _BEAT_SECONDS = 30, 4, 10, 300
_DISTINCT, _RUNS = 1000, 10
_BEATS, _EMBEDDED_BEATS = "beat times", "beat times, if they were embedded"

Cohort = list[tuple[object, Source]]  # each recording, after its person


def _files(database: str, pattern: str = "*.hea") -> list[Path]:
    return [path for path in sorted(database_folder(database).rglob(pattern)) if path.name != "202.hea"]  # 201 again


def _excerpts(database: str, count: int, people: int | None = None, one_lead: bool = True, seed: int = 0) -> Cohort:
    rng, files = np.random.default_rng(seed), _files(database)
    cohort: Cohort = []
    for index in rng.permutation(len(files))[:people]:
        recording = read_recording(files[index])
        recording = recording.select() if one_lead else recording
        size = round(_SECONDS * recording.sampling_rate)
        for start in size * rng.choice(len(recording.signal) // size, count, replace=False):
            cohort.append((index, replace(recording, signal=recording.signal[start : start + size].copy())))
    return cohort


def _one_each(database: str, lead: str | None = None) -> Cohort:
    files = _files(database)
    if database == "ptbxl":
        table = pd.read_csv(database_folder(database) / "ptbxl_database.csv").drop_duplicates("patient_id")
        files = [database_folder(database) / name for name in table["filename_lr"]]
    recordings = map(read_recording, files[:_DISTINCT])
    return list(enumerate(recording.select(lead) if lead else recording for recording in recordings))


def _halves(database: str) -> Cohort:
    return [
        (person, replace(recording, signal=half))
        for person, recording in _one_each(database)
        if isinstance(recording, Recording)
        for half in np.array_split(recording.signal, 2)
    ]


def _sessions() -> Cohort:
    """ECG-ID's first four recordings of each person, some of them on other days."""
    files = pd.DataFrame({"path": _files("ecgiddb")})
    files = files.groupby(files["path"].map(lambda path: path.parent.name)).head(_EXCERPTS)
    return [(path.parent.name, read_recording(path, leads=[0])) for path in files["path"]]


def _beat_times(database: str, count: int) -> Cohort:
    rng = np.random.default_rng(0)
    cohort: Cohort = []
    rows = load_database(database, split="all", signals=False)
    for row in {row["patient"]: row for row in rows}.values():
        peaks, size = np.asarray(row["peaks"]), round(_BEAT_SECONDS * float(row["sampling_rate"]))
        for start in size * rng.choice(peaks[-1] // size, count, replace=False):
            own = peaks[(peaks >= start) & (peaks < start + size)] - start
            cohort += [(row["patient"], BeatTimes(own, float(row["sampling_rate"]), size))] if len(own) > 1 else []
    return cohort


def _row(cohort: Cohort, embedded: bool) -> dict[str, object]:
    people = pd.factorize(np.array([person for person, _ in cohort]))[0]
    sources = [source for _, source in cohort]
    groups = person_labels(np.array(embed_people(sources)))[0] if embedded else np.arange(len(sources))
    copies = copy_labels(np.stack([fingerprint(source) for source in sources]))
    same, joined = people[:, None] == people, (groups[:, None] == groups) | (copies[:, None] == copies)
    own_pairs = np.triu(same, 1)
    return {
        "People": int(people.max()) + 1,
        "Recordings": len(people),
        "One person's pairs joined": f"{joined[own_pairs].mean():.0%}" if own_pairs.any() else "",
        "Other pairs joined": f"{joined[~same].mean():.3%}",
        "People joined to another": f"{pd.Series((joined & ~same).any(axis=1)).groupby(people).any().mean():.1%}",
    }


def finetune_patients() -> Iterator[Table]:
    cohorts = {
        ("PTB-XL", "12", True): lambda: _one_each("ptbxl"),
        ("PTB-XL", "II", True): lambda: _one_each("ptbxl", "II"),
        ("MIT-BIH", "1", True): lambda: _excerpts("mitdb", _EXCERPTS, _PEOPLE),
        ("Long-Term AF", _BEATS, True): lambda: _beat_times("ltafdb", 1),
        ("Long-Term AF", _EMBEDDED_BEATS, True): lambda: _beat_times("ltafdb", 1),
        ("Chapman", "12", False): lambda: _one_each("chapman"),
        ("SaMi-Trop", "12", False): lambda: _one_each("samitrop"),
        ("Chapman", "II", False): lambda: _one_each("chapman", "II"),
        ("SaMi-Trop", "I", False): lambda: _one_each("samitrop", "I"),
        ("Chapman, in halves", "12", False): lambda: _halves("chapman"),
        ("MIT-BIH Supraventricular", "2", False): lambda: _excerpts("svdb", _EXCERPTS, _PEOPLE, one_lead=False),
        ("MIT-BIH Supraventricular", "1", False): lambda: _excerpts("svdb", _EXCERPTS, _PEOPLE),
        ("ECG-ID", "I", False): _sessions,
        ("Apnea-ECG", _BEATS, False): lambda: _beat_times("apnea-ecg", _EXCERPTS),
        ("Apnea-ECG", _EMBEDDED_BEATS, False): lambda: _beat_times("apnea-ecg", _EXCERPTS),
    }
    rows = [
        {"Data": name, "Leads": leads}
        | _row(cohort(), leads != _BEATS)
        | {"Chose the thresholds": "yes" if is_development else "no"}
        for (name, leads, is_development), cohort in cohorts.items()
    ]
    method = (
        f"Recordings joined as copies or by their embeddings. Excerpts last {_SECONDS} s, or {_BEAT_SECONDS} s of beat "
        "times, and are drawn from anywhere in a record. The encoders were pretrained on PTB-XL and on parts of both "
        "MIT-BIH databases, but on neither Chapman nor SaMi-Trop."
    )
    yield Table("finetune-patients", method, rows)


def _coin_flips(seed: int, patient_column: str) -> dict[str, Any]:
    """Each person's label is a coin's. `patient_column` may be `person`, `excerpt`, or empty."""
    people, recordings = zip(*_excerpts("svdb", _EXCERPTS, _PEOPLE, seed=seed), strict=True)
    labels = np.random.default_rng(seed).permutation(np.arange(_PEOPLE) % 2).repeat(_EXCERPTS)
    data = pd.DataFrame({"array": recordings, "label": labels})
    if patient_column:
        data["patient"] = people if patient_column == "person" else data.index
    with tempfile.TemporaryDirectory() as output:
        return finetune(data, output, seed=seed)["test"]


def finetune_leak() -> Iterator[Table]:
    rows = []
    for name, column in {"Each excerpt alone": "excerpt", "Guessed": "", "Named": "person"}.items():
        tests = [_coin_flips(seed, column) for seed in range(_RUNS)]
        lowest = [test["intervals"]["macro_auroc"][0] for test in tests]
        rows.append(
            {"People": name, "Mean AUROC": np.mean([test["macro_auroc"] for test in tests])}
            | {"Intervals above 0.5": f"{sum(low > 0.5 for low in lowest)} of {_RUNS}"}
            | {"Gains claimed": f"{sum(test['beats_baseline'] is True for test in tests)} of {_RUNS}"}
        )
    method = (
        f"`finetune` with its defaults on {_PEOPLE} people of the MIT-BIH Supraventricular database, with {_EXCERPTS} "
        f"excerpts of one lead each and a coin's label for each person, in {_RUNS} draws. The true AUROC is 0.5."
    )
    yield Table("finetune-leak", method, rows, digits=2)
