"""Splitting by patient, as the data says or else so that every class is on every side."""

import warnings
from collections import Counter
from collections.abc import Mapping, Sequence

import numpy as np

from ..errors import EcgWarning, Problems
from ..quiet import say
from .items import Item
from .labels import in_order, number_of

SHARES = {"train": 0.7, "validation": 0.15, "test": 0.15}
FEWEST_PATIENTS = len(SHARES)
SIDE_NAMES = {
    **dict.fromkeys(["train", "training"], "train"),
    **dict.fromkeys(["validation", "validate", "valid", "val", "dev", "development", "eval"], "validation"),
    **dict.fromkeys(["test", "testing", "holdout"], "test"),
}
_VALUE_BINS, _PATIENTS_A_BIN = 5, 7

Sides = dict[str, list[Item]]


def patients_by_class(items: Sequence[Item]) -> dict[str, set[str]]:
    """Recordings without a class are listed under an empty name."""
    classes: dict[str, set[str]] = {}
    for item in items:
        for label in set(item.labels) or {""}:
            classes.setdefault(label, set()).add(item.patient)
    return classes


def _strata(items: Sequence[Item]) -> dict[str, set[str]]:
    """The groups of patients to spread over the sides: classes, or for regression, ranges of the value."""
    values = {item.patient: item.values[0] for item in items if item.values}
    if not values or len(values) < len({item.patient for item in items}):
        return patients_by_class(items)
    count = int(np.clip(len(values) // _PATIENTS_A_BIN, 1, _VALUE_BINS))
    ranked = np.array(sorted(values, key=lambda patient: (values[patient], patient)), object)
    return {str(i): set(patients) for i, patients in enumerate(np.array_split(ranked, count))}


def assign(items: Sequence[Item], shares: Mapping[str, float], seed: int) -> dict[str, str]:
    """Each patient's side. From the rarest class to the commonest, each goes to the side that most lacks the class."""
    rng = np.random.default_rng(seed)
    side = dict[str, str]()
    classes = _strata(items)
    ranks = {item.patient: item.rank or item.patient for item in items}
    even, sizes = len(set(shares.values())) == 1, Counter[str]()
    for label in sorted(classes, key=lambda label: (not label, len(classes[label]), label)):
        patients = sorted(classes[label], key=ranks.__getitem__)
        have = Counter(side[patient] for patient in patients if patient in side)
        for patient in (patients[i] for i in rng.permutation(len(patients)) if patients[i] not in side):
            side[patient] = min(shares, key=lambda n: (have[n] > 0, (have[n] + 0.5) / shares[n], sizes[n] * even))
            have[side[patient]] += 1
            sizes[side[patient]] += 1
    return side


def _completed(items: Sequence[Item], side: Mapping[str, str], seed: int) -> Sides:
    """The sides, of which any that is missing is drawn from the training patients."""
    shares = {name: share for name, share in SHARES.items() if name == "train" or name not in side.values()}
    side = {**side, **assign([item for item in items if side[item.patient] == "train"], shares, seed)}
    return {name: [item for item in items if side[item.patient] == name] for name in SHARES}


def _by_patient(items: Sequence[Item], cells: Sequence[str], problems: Problems) -> dict[str, str]:
    side = {item.patient: cell for item, cell in zip(items, cells, strict=True)}
    pairs = zip(items, cells, strict=True)
    problems.add(
        "These are one patient on two sides of the split. Move them, or drop the split:",
        *(f"{i.name} ({cell}) and another in {side[i.patient]}" for i, cell in pairs if side[i.patient] != cell),
    )
    return side


def _side_names(items: Sequence[Item], problems: Problems) -> dict[str, str] | None:
    """What each value of the split column means; None if they are the numbers of folds, or mean nothing known."""
    given = in_order(item.split or "" for item in items)
    if given in (["0", "1", "2"], ["0", "1"]):
        names = dict(zip(given, SHARES if len(given) == 3 else ("train", "test"), strict=True))
        say(f"The split is read as {', '.join(f'{number} for {name}' for number, name in names.items())}.")
        if Counter(item.split for item in items).most_common(1)[0][0] != "0":
            warnings.warn("Split 0 trains, but is not the largest. Name the splits.", EcgWarning, stacklevel=2)
        return names
    names = {cell: SIDE_NAMES[cell.lower()] for cell in given if cell.lower() in SIDE_NAMES}
    if len(given) < 2 or not names:
        return None
    unknown = [repr(cell) for cell in given if cell and cell not in names]
    lacking = [] if "train" in names.values() else ["there is no train"]
    problems.add("Name the splits train, validation and test, or give no split at all:", *unknown, *lacking)
    return {cell: names.get(cell, "train") for cell in given}


def _given_folds(items: Sequence[Item]) -> list[str] | None:
    """Each item's fold, from a column of folds or a split column of numbers."""
    if len({item.fold for item in items}) > 1:
        return [item.fold or "" for item in items]
    splits = {item.split for item in items}
    if len(splits) > 1 and all(number_of(split) is not None for split in splits):
        return [item.split or "" for item in items]
    return None


def _not_used(what: str, why: str) -> None:
    warnings.warn(f"The {what} is not used: {why}.", EcgWarning, stacklevel=2)


def one_split(items: Sequence[Item], seed: int, problems: Problems) -> Sides:
    """The split that the data gives, or else 70% of the patients to train, 15% to validate and 15% to test."""
    side = {item.patient: "train" for item in items}
    splits = in_order(item.split or "" for item in items)
    if names := _side_names(items, problems):
        side = _by_patient(items, [names[item.split or ""] for item in items], problems)
        if len({item.fold for item in items}) > 1:
            _not_used("fold column", "the data also has a split")
    elif folds := _given_folds(items):
        *rest, last = in_order(folds)
        names = {last: "test"} | ({rest[-1]: "validation"} if len(rest) > 1 else {})
        say(
            f"Fold {' and fold '.join(f'{fold} is for {name}' for fold, name in names.items())}; --folds tests on each."
        )
        side = _by_patient(items, [names.get(fold, "train") for fold in folds], problems)
    elif splits != [""] and SIDE_NAMES.get(splits[0].lower()) != "train":
        _not_used("split", f"it has {', '.join(splits[:8])}, not train, validation and test")
    return _completed(items, side, seed)


def cross_validation(items: Sequence[Item], count: int, seed: int, problems: Problems) -> dict[str, Sides]:
    """For each fold, the sides on which it is the one to test. Folds that the data gives are kept."""
    if folds := _given_folds(items):
        fold = _by_patient(items, folds, problems)
        if len(set(folds)) != count:
            problems.add("Ask for as many folds as the data has:", f"it has {len(set(folds))}, not {count}")
    else:
        fold = assign(items, {str(i + 1): 1.0 for i in range(count)}, seed)
        if len(set(fold.values())) < count:
            problems.add("Ask for fewer folds:", f"{len(fold)} patients cannot fill {count}")
    if len({item.split for item in items}) > 1 and folds != [item.split for item in items]:
        _not_used("split", "with --folds, every patient is tested once")
    return {
        name: _completed(items, {patient: "test" if fold[patient] == name else "train" for patient in fold}, seed)
        for name in in_order(fold.values())
    }


def without_test(items: Sequence[Item], seed: int) -> Sides:
    """Every patient trains or validates, for the model that is kept after cross-validation."""
    side = assign(items, {name: SHARES[name] for name in ("train", "validation")}, seed)
    return {name: [item for item in items if side[item.patient] == name] for name in SHARES}


def check_classes(items: Sequence[Item], lone_class_is_enough: bool, problems: Problems) -> None:
    classes = sorted({label for item in items for label in item.labels})
    if len(classes) < 2 - lone_class_is_enough:
        problems.add("Give at least two classes, each with enough patients:", f"the only labels left are {classes}")


def unlearned_classes(sides: Sides) -> list[str]:
    """Those that no training patient has."""
    learned = {label for item in sides["train"] for label in item.labels}
    return in_order(label for side in sides.values() for item in side for label in item.labels if label not in learned)


def check_sides(sides: Sides, scored_alone: bool, problems: Problems) -> None:
    """Every side needs patients, and training needs every class. One that a `scored_alone` test lacks is warned of."""
    empty = [f"none is left for {name}" for name, side in sides.items() if not side]
    problems.add("There are too few patients to train, validate and test on. Add recordings:", *empty)
    found = {name: {label for item in side for label in item.labels} for name, side in sides.items()}
    classes = set().union(*found.values())
    unlearned = (f"{label!r} has none" for label in unlearned_classes(sides))
    problems.add("A class must be on the training side. Change the split, add recordings or merge these:", *unlearned)
    if scored_alone and not problems.found and (untested := in_order(classes - found["test"])):
        warnings.warn(f"No test patient has {', '.join(untested)}, so it is not scored.", EcgWarning, stacklevel=2)
