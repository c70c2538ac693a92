"""Splitting by patient, as the data says or else so that every class is in every split.

What is split is groups: a patient's records, joined with any that are copies of them (see patients.py).
"""

import re
import warnings
from collections import Counter
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from ..errors import EcgWarning, Problems
from ..models.losses import MULTI_LABEL
from ..quiet import say
from .covariates import check_tested_covariates
from .records import TASKS, LabelledData, Record
from .tables import SPLIT_NAMES, in_order, number_of

SHARES = {"train": 0.7, "validation": 0.15, "test": 0.15}
FEWEST_PATIENTS = len(SHARES)
_VALUE_BINS, _PATIENTS_A_BIN = 5, 7
_MOST_RARE_NUMBERS = 5  # more labels than this that are rare and are numbers must be values
_HELD_OUT = re.compile(r"(?i)test|hold|held")  # in the name of a split that must not train
_NO_SPLIT = "give --split-column '' to split the patients anew"
Splits = dict[str, list[Record]]


class Plan(NamedTuple):
    """The splits of the model to keep; and for cross-validation, those in which each fold is the one to test."""

    final: Splits
    folds: dict[str, Splits]


def plan_splits(data: LabelledData, folds: int | None, fewest: int, seed: int, problems: Problems) -> Plan:
    """Classes that cannot be learned, as fewer than `fewest` patients have them, are left out of `data`."""
    several = data.problem_type == MULTI_LABEL
    if TASKS[data.task].has_classes and not problems.found:  # else broken rows may make one rare
        leave_out_rare(data, fewest, problems)
        classes = sorted({label for record in data.records for label in record.labels})
        if len(classes) < (1 if several else 2):
            problems.add("Give at least two classes, each with enough patients:", f"the only labels left are {classes}")
    if not (records := data.records):
        problems.raise_any()
    if folds:
        plan = Plan(_without_test(records, seed), cross_validation(records, folds, seed, problems))
    else:
        plan = Plan(one_split(records, seed, problems), {})
    scored = list(plan.folds.values()) or [plan.final]
    unlearned = in_order(name for splits in (*scored, plan.final) for name in _unlearned_classes(splits))
    if several and len(unlearned) < len(data.classes) and not problems.found:
        _leave_out(data, unlearned, "no training patient has them")
    for splits in scored:
        _check_splits(splits, not folds, problems)
        check_tested_covariates(splits["train"] + splits["validation"], splits["test"], problems)
    return plan


# Drawing splits


def _patients_by_class(records: Sequence[Record]) -> dict[str, set[str]]:
    """Recordings without a class are listed under an empty name."""
    classes: dict[str, set[str]] = {}
    for record in records:
        for label in set(record.labels) or {""}:
            classes.setdefault(label, set()).add(record.group)
    return classes


def _strata(records: Sequence[Record]) -> dict[str, set[str]]:
    """The strata to spread over the splits: classes; a value's ranges; or each of a few values, as of an event."""
    values = {record.group: record.values[0] for record in sorted(records, key=lambda r: r.values) if record.values}
    if not values or len(values) < len({record.group for record in records}):
        return _patients_by_class(records)
    if len(kinds := set(values.values())) <= _VALUE_BINS:
        return {str(kind): {patient for patient in values if values[patient] == kind} for kind in kinds}
    count = int(np.clip(len(values) // _PATIENTS_A_BIN, 1, _VALUE_BINS))
    ranked = np.array(sorted(values, key=lambda patient: (values[patient], patient)), object)
    return {str(i): set(patients) for i, patients in enumerate(np.array_split(ranked, count))}


def assign(records: Sequence[Record], shares: Mapping[str, float], seed: int) -> dict[str, str]:
    """Each group's split. From the rarest class to the commonest, each goes to the split that most lacks the class."""
    rng = np.random.default_rng(seed)
    split = dict[str, str]()
    classes = _strata(records)
    ranks = {record.group: record.rank or record.group for record in records}
    even, sizes = len(set(shares.values())) == 1, Counter[str]()
    for label in sorted(classes, key=lambda label: (not label, len(classes[label]), label)):
        patients = sorted(classes[label], key=ranks.__getitem__)
        have = Counter(split[patient] for patient in patients if patient in split)
        for patient in (patients[i] for i in rng.permutation(len(patients)) if patients[i] not in split):
            split[patient] = min(shares, key=lambda n: (have[n] > 0, (have[n] + 0.5) / shares[n], sizes[n] * even))
            have[split[patient]] += 1
            sizes[split[patient]] += 1
    return split


def _completed(records: Sequence[Record], split: Mapping[str, str], seed: int) -> Splits:
    """The splits, of which any that is missing is drawn from the training patients."""
    shares = {name: share for name, share in SHARES.items() if name == "train" or name not in split.values()}
    split = {**split, **assign([record for record in records if split[record.group] == "train"], shares, seed)}
    return {name: [record for record in records if split[record.group] == name] for name in SHARES}


def _without_test(records: Sequence[Record], seed: int) -> Splits:
    """Every patient trains or validates, for the model that is kept after cross-validation."""
    split = assign(records, {name: SHARES[name] for name in ("train", "validation")}, seed)
    return {name: [record for record in records if split[record.group] == name] for name in SHARES}


# The splits and folds that the data gives


def _by_group(
    records: Sequence[Record], cells: Sequence[str], order: Sequence[str], problems: Problems
) -> dict[str, str]:
    """Each group's split or fold. Where its patients lie in several, it takes the last in `order`, which tests."""
    pairs = list(zip(records, cells, strict=True))
    of_patient = {record.patient: cell for record, cell in pairs}
    problems.add(
        "These are one patient on two sides of the split. Move them, or drop the split:",
        *(
            f"{r.name} ({cell}) and another in {of_patient[r.patient]}"
            for r, cell in pairs
            if of_patient[r.patient] != cell
        ),
    )
    of_group = {record.group: cell for record, cell in sorted(pairs, key=lambda pair: order.index(pair[1]))}
    moved = [record for record, cell in pairs if of_group[record.group] != cell]
    if moved and not problems.found:
        warnings.warn(
            f"The given split parts recordings that are copies, or look like one person's. So {len(moved)} of them, "
            f"such as {moved[0].name}, move to the side that is held out. splits.csv shows where each one is.",
            EcgWarning,
            stacklevel=2,
        )
    return of_group


def _split_names(records: Sequence[Record], problems: Problems) -> dict[str, str] | None:
    """What each value of the split column means; None if they are the numbers of folds, or hold nothing out."""
    given = in_order(record.split or "" for record in records)
    if set(given) <= {"0", "1", "2"} and given != ["1", "2"]:
        names = {"0": "train", "1": "validation" if "2" in given else "test", "2": "test"}
        names = {number: names[number] for number in given}
        say(f"The split is read as {', '.join(f'{number} for {name}' for number, name in names.items())}.")
        sizes = Counter(record.split for record in records)
        if sizes["0"] < max(sizes.values()):
            problems.add(
                f"Name the splits train, validation and test, or {_NO_SPLIT}:",
                "split 0 would train, but is not the largest",
            )
        return names
    names = {cell: SPLIT_NAMES[cell.lower()] for cell in given if cell.lower() in SPLIT_NAMES}
    if (not names or len(given) == 1) and not any(map(_HELD_OUT.search, given)):
        return None
    unknown = [repr(cell) for cell in given if cell and cell not in names]
    lacking = [] if "train" in names.values() else ["no row is marked train, and a row marked test is never trained on"]
    problems.add(f"Name the splits train, validation and test, or {_NO_SPLIT}:", *unknown, *lacking)
    return {cell: names.get(cell, "train") for cell in given}


def _given_folds(records: Sequence[Record]) -> list[str] | None:
    """Each record's fold, from a column of folds or a split column of numbers."""
    if len({record.fold for record in records}) > 1:
        return [record.fold or "" for record in records]
    splits = {record.split for record in records}
    if len(splits) > 1 and all(number_of(split) is not None for split in splits):
        return [record.split or "" for record in records]
    return None


def _not_used(what: str, why: str) -> None:
    warnings.warn(f"The {what} is not used: {why}.", EcgWarning, stacklevel=2)


def one_split(records: Sequence[Record], seed: int, problems: Problems) -> Splits:
    """The split that the data gives, or else 70% of the patients to train, 15% to validate and 15% to test."""
    split = {record.group: "train" for record in records}
    given = in_order(record.split or "" for record in records)
    if names := _split_names(records, problems):
        split = _by_group(records, [names[record.split or ""] for record in records], list(SHARES), problems)
        if len({record.fold for record in records}) > 1:
            _not_used("fold column", "the data also has a split")
    elif folds := _given_folds(records):
        *rest, last = in_order(folds)
        names = {last: "test"} | ({rest[-1]: "validation"} if len(rest) > 1 else {})
        uses = " and fold ".join(f"{fold} is for {name}" for fold, name in names.items())
        say(f"Fold {uses}; --folds tests on each.")
        split = _by_group(records, [names.get(fold, "train") for fold in folds], list(SHARES), problems)
    elif given != [""] and SPLIT_NAMES.get(given[0].lower()) != "train":
        _not_used("split", f"it has {', '.join(given[:8])}, not train, validation and test")
    return _completed(records, split, seed)


def cross_validation(records: Sequence[Record], count: int, seed: int, problems: Problems) -> dict[str, Splits]:
    """For each fold, the splits in which it is the one to test. Folds that the data gives are kept."""
    given = {record.split or "" for record in records}
    if any(map(_HELD_OUT.search, given)):
        problems.add(f"Leave out --folds, or {_NO_SPLIT}:", "rows are marked test, and --folds would train on them")
    if folds := _given_folds(records):
        fold = _by_group(records, folds, in_order(folds), problems)
        if len(set(folds)) != count:
            problems.add("Ask for as many folds as the data has:", f"it has {len(set(folds))}, not {count}")
    else:
        fold = assign(records, {str(i + 1): 1.0 for i in range(count)}, seed)
        if len(set(fold.values())) < count:
            problems.add("Ask for fewer folds:", f"{len(fold)} patients cannot fill {count}")
    if len(given) > 1 and folds != [record.split for record in records]:
        if given in ({"0", "1"}, {"0", "1", "2"}):
            problems.add(
                f"Leave out --folds, or {_NO_SPLIT}:", "the split marks rows to test, and --folds would train on them"
            )
        elif not problems.found:
            _not_used("split", "with --folds, every patient is tested once")
    return {
        name: _completed(records, {group: "test" if fold[group] == name else "train" for group in fold}, seed)
        for name in in_order(fold.values())
    }


# Classes that cannot be learned


def _leave_out(data: LabelledData, classes: Sequence[str], why: str) -> None:
    """In place. A recording whose one label is left out goes with it; one that may have several stays."""
    if not classes:
        return
    count = len(data.records)
    for record in data.records:
        kept = ~np.isin(record.labels, classes)
        if record.marks.shape[1]:
            record.marks = record.marks[kept]
        record.labels = [label for label, keep in zip(record.labels, kept, strict=True) if keep]
    if data.problem_type != MULTI_LABEL:
        data.records = [record for record in data.records if record.labels]
    left = {label for record in data.records for label in record.labels}
    data.classes = [name for name in data.classes if name in left]
    gone = f" {count - len(data.records)} of {count} recordings had no other." if len(data.records) < count else ""
    warnings.warn(f"These labels are left out, as {why}: {', '.join(classes)}.{gone}", EcgWarning, stacklevel=2)


def leave_out_rare(data: LabelledData, fewest: int, problems: Problems) -> None:
    """In place, unless the labels look like the values of a regression, which is a problem."""
    patients = {name: found for name, found in _patients_by_class(data.records).items() if name}
    rare = in_order(name for name, found in patients.items() if len(found) < fewest)
    numbers = [number_of(name) for name in patients]
    are_numbers = None not in numbers and data.problem_type != MULTI_LABEL
    if are_numbers and rare and (len(rare) > _MOST_RARE_NUMBERS or any(number and number % 1 for number in numbers)):
        problems.add("For labels that are values, give --task regression:", f"there are {len(patients)} different ones")
    else:
        _leave_out(data, rare, f"fewer than {fewest} patients have them (--min-patients)")


def _unlearned_classes(splits: Splits) -> list[str]:
    """Those that no training patient has."""
    learned = {label for record in splits["train"] for label in record.labels}
    return in_order(
        label for records in splits.values() for record in records for label in record.labels if label not in learned
    )


def _check_splits(splits: Splits, scored_alone: bool, problems: Problems) -> None:
    """Every split needs patients, and training needs every class. One that a `scored_alone` test lacks is warned of."""
    empty = [f"none is left for {name}" for name, records in splits.items() if not records]
    problems.add("There are too few patients to train, validate and test on. Add recordings:", *empty)
    found = {name: {label for record in records for label in record.labels} for name, records in splits.items()}
    classes = set().union(*found.values())
    unlearned = (f"{label!r} has none" for label in _unlearned_classes(splits))
    problems.add("A class must be in the training split. Change the split, add recordings or merge these:", *unlearned)
    if scored_alone and not problems.found and (untested := in_order(classes - found["test"])):
        warnings.warn(f"No test patient has {', '.join(untested)}, so it is not scored.", EcgWarning, stacklevel=2)
