"""What a model's folder remembers of its training data, and how a new cohort compares with that.

The config, which is shared, has only the mean and spread of a few traits over many patients. `splits.csv`, which stays
with its author, has a short hash of each recording.
"""

from collections.abc import Iterator, Mapping, Sequence
from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd
from sklearn.neighbors import NearestNeighbors
from transformers import PreTrainedConfig

from ..data import DATABASES
from ..io.leads import STANDARD_LEADS, canonical_lead
from ..io.recording import BeatTimes, Source
from ..jobs.tables import as_text
from ..models.covariates import saved_covariates
from ..signal.peaks import detect_r_peaks
from .records import LabelledData, Record, groups_of

Summary = Mapping[str, Sequence[float]]  # each trait's mean and standard deviation over patients

HEART_RATE = "heart rate"
_BLOCK_SECONDS = 2.0  # long enough to hold a beat, and too short for much drift
_FEWEST_SUMMARISED = 10  # patients
_FAR, _STANDARD_ERRORS = 0.8, 3.0  # a shift of 0.8 standard deviations is Cohen's "large"
_LEAST_SPREAD = 0.05  # of a logarithm, so that no shift of a few percent is far
_HASH_BITS = 256
_SAME_BITS = 0.9  # the share that copies agree in: 0.94 at the least correlation of a copy, and 0.5 for strangers

# The shipped models that learned their task from PTB-XL alone. `python -m benchmarks evaluate_cohorts` gives these.
_FROM_PTBXL = ("ecg-lm train statements ", "ecg-lm train diagnosis ", "ecg-lm train text ")
PTBXL: Summary = {
    HEART_RATE: (4.27, 0.21),
    "I": (-0.13, 0.4), "II": (-0.06, 0.38), "III": (-0.3, 0.51),
    "aVR": (-0.16, 0.31), "aVL": (-0.44, 0.53), "aVF": (-0.36, 0.5),
    "V1": (0.06, 0.42), "V2": (0.56, 0.42), "V3": (0.59, 0.4),
    "V4": (0.62, 0.39), "V5": (0.5, 0.37), "V6": (0.28, 0.38),
}  # fmt: skip


# How far a cohort lies


def traits_of(source: Source) -> dict[str, float]:
    """The logarithms of a short recording's heart rate, and of each standard lead's size in mV from peak to peak."""
    rate, sizes = source.sampling_rate, {}
    if isinstance(source, BeatTimes):
        peaks = source.peaks
    else:
        peaks = detect_r_peaks(source.select().signal[:, 0], rate)
        blocks = np.array_split(np.asarray(source.signal).T.copy(), max(1, int(source.duration / _BLOCK_SECONDS)), 1)
        typical = np.median([np.fmax.reduce(block, 1) - np.fmin.reduce(block, 1) for block in blocks], axis=0)
        leads = zip(map(canonical_lead, source.leads), typical, strict=True)
        sizes = {lead: size for lead, size in leads if lead in STANDARD_LEADS and size > 0 and source.unit}
    bpm = {HEART_RATE: 60 * rate / np.median(np.diff(peaks))} if len(peaks) > 1 else {}
    return {name: float(np.log(value)) for name, value in (bpm | sizes).items()}


def _by_patient(records: Sequence[Record], values: Sequence[Mapping[str, object]]) -> pd.DataFrame:
    table = pd.DataFrame(values, [record.group for record in records])
    return table.select_dtypes("number").groupby(level=0).mean()


def summary_of(records: Sequence[Record]) -> Summary:
    """Of the traits that enough patients have for it to tell nothing of one."""
    traits = _by_patient(records, [record.traits for record in records])
    common = (name for name, count in traits.count().items() if count >= _FEWEST_SUMMARISED)
    return {str(name): [round(float(traits[name].mean()), 2), round(float(traits[name].std()), 2)] for name in common}


def _far_means(values: pd.DataFrame, known: Summary, least_spread: float = 0.0) -> dict[str, float]:
    """The cohort's means that lie far from the known ones, and further than chance explains."""
    far = {}
    for name, (mean, spread) in known.items():
        if name in values and (count := values[name].count()):
            least = max(_FAR, _STANDARD_ERRORS / np.sqrt(count)) * max(spread, least_spread)
            if abs(values[name].mean() - mean) > least:
                far[name] = float(values[name].mean())
    return far


def saved_summary(config: PreTrainedConfig) -> Summary:
    """Empty for a model that has none, as one that 0.3 saved."""
    record = getattr(config, "training_record", None) or {}
    return record.get("cohort") or (PTBXL if record.get("command", "").startswith(_FROM_PTBXL) else {})


def differences(records: Sequence[Record], config: PreTrainedConfig) -> Iterator[str]:
    """In words, each way in which the cohort lies far from the one that the model learned from."""
    known = saved_summary(config)
    far = _far_means(_by_patient(records, [record.traits for record in records]), known, _LEAST_SPREAD)
    if HEART_RATE in far:
        yield f"its heart rate is {np.exp(far.pop(HEART_RATE)):.0f} a minute against {np.exp(known[HEART_RATE][0]):.0f}"
    ratios = {lead: np.exp(mean - known[lead][0]) for lead, mean in far.items()}
    for leads in ([lead for lead in ratios if ratios[lead] > 1], [lead for lead in ratios if ratios[lead] < 1]):
        if leads:
            ratio = np.median([ratios[lead] for lead in leads])
            yield f"its size in lead {', '.join(leads)} is {ratio:.2g} times theirs"
    known = {each.name: (each.mean, each.spread) for each in saved_covariates(config) if not each.categories}
    for name, mean in _far_means(_by_patient(records, [record.covariates for record in records]), known).items():
        yield f"its mean {name} is {mean:.3g} against {known[name][0]:.3g}"


# Recordings that a model has met


@cache
def _directions(size: int) -> np.ndarray:
    """Saved hashes depend on these, and `RandomState` promises the same numbers in every release."""
    return np.random.RandomState(0).standard_normal((_HASH_BITS, size))


def hash_of(fingerprint: np.ndarray) -> str:
    """The side of some random planes on which it lies, so that a copy's hash differs in few bits. Empty for none."""
    known = fingerprint[: len(np.trim_zeros(fingerprint, "b"))]
    if not len(known) or not np.ptp(known):
        return ""
    sides = _directions(len(fingerprint))[:, : len(known)] @ (known - known.mean()) > 0
    return "x" + np.packbits(sides).tobytes().hex()  # a letter first, so that no spreadsheet reads a number


def _bits(hashes: Sequence[str]) -> np.ndarray:
    return np.array([np.unpackbits(np.frombuffer(bytes.fromhex(text[1:]), np.uint8)) for text in hashes], np.float32)


def learned_rows(folder: Path) -> pd.DataFrame | None:
    """The rows of a model's `splits.csv` that it learned from, if it has that table as it was written."""
    try:
        table = pd.read_csv(folder / "splits.csv", dtype=str, keep_default_na=False)
        return table.loc[table["split"] != "test"].reindex(columns=["file", "patient", "hash"], fill_value="")
    except (OSError, ValueError, KeyError):
        return None


def copies_in(records: Sequence[Record], learned: pd.DataFrame) -> list[Record]:
    """Those that the model learned from, under any name and at any rate or gain."""
    known = learned["hash"][learned["hash"].str.fullmatch(f"x[0-9a-f]{{{_HASH_BITS // 4}}}")].tolist()
    hashed = [record for record in records if record.hash]
    if not (known and hashed):
        return []
    distances, _ = NearestNeighbors(n_neighbors=1).fit(_bits(known)).kneighbors(_bits([r.hash for r in hashed]))
    return [
        r for r, distance in zip(hashed, distances[:, 0], strict=True) if distance**2 <= (1 - _SAME_BITS) * _HASH_BITS
    ]


def namesakes_in(data: LabelledData, learned: pd.DataFrame) -> list[Record]:
    """Those with the name of a training patient; or, for a model that 0.3 saved without hashes, of a training file."""
    patients = set(learned["patient"][learned["patient"] != learned["file"]]) if data.patients_are_known else set()
    files = set() if learned["hash"].any() else {Path(name).stem for name in learned["file"]}
    return [
        record
        for record in data.records
        if {record.patient, as_text(record.patient)} & patients or (record.path and record.path.stem in files)
    ]


def shared_databases(records: Sequence[Record], config: PreTrainedConfig) -> Iterator[str]:
    """The lines of a model's training record about each public database after which the records' folders are named."""
    lines = (getattr(config, "training_record", None) or {}).get("data", [])
    parents = {record.path.absolute().parent for record in records if record.path}
    folders = {part.casefold().replace("-", "") for parent in parents for part in parent.parts}
    for name in DATABASES:
        if name.replace("-", "") in folders and (own := [line for line in lines if line.startswith(f"{name} ")]):
            yield own[0].partition(":")[0]


def without_groups_of(seen: Sequence[Record], records: Sequence[Record]) -> list[Record]:
    """The records of the patients of whom the model has seen none."""
    groups = groups_of(seen)
    return [record for record in records if record.group not in groups]
