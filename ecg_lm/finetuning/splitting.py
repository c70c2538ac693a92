"""Splitting by patient, so that every class is on every side."""

from collections import Counter
from collections.abc import Sequence

import numpy as np

from ..errors import EcgError
from ..io.label_table import raise_all
from .items import Item

SHARES = {"train": 0.7, "validation": 0.15, "test": 0.15}


def _assign(classes: dict[str, set[str]], seed: int) -> dict[str, str]:
    """From the rarest class to the commonest, each patient goes to the side that most lacks the class."""
    rng, side = np.random.default_rng(seed), dict[str, str]()
    for label in sorted(classes, key=lambda label: (len(classes[label]), label)):
        patients = sorted(classes[label])
        have = Counter(side[patient] for patient in patients if patient in side)
        for patient in (patients[i] for i in rng.permutation(len(patients)) if patients[i] not in side):
            side[patient] = min(SHARES, key=lambda name: (have[name] > 0, (have[name] + 0.5) / SHARES[name]))
            have[side[patient]] += 1
    return side


def split_by_patient(items: Sequence[Item], seed: int) -> dict[str, list[Item]]:
    """70% of the patients train, 15% validate and 15% test, unless the data already has those three splits."""
    classes: dict[str, set[str]] = {}
    for item in items:
        for label in set(item.labels):
            classes.setdefault(label, set()).add(item.patient)
    if len(classes) < 2:
        raise EcgError(f"The only labels are {sorted(classes)}. Give at least two classes.")
    raise_all(
        (
            f"{label!r} has {len(patients)}"
            for label, patients in sorted(classes.items())
            if len(patients) < len(SHARES)
        ),
        "A class needs three patients, to train, validate and test on. Add recordings, or merge or remove these:",
    )
    given = {item.split for item in items}
    if given == set(SHARES):
        side = {item.patient: item.split for item in items}
        crossing = {
            f"{item.name} ({item.split}) and another in {side[item.patient]}"
            for item in items
            if side[item.patient] != item.split
        }
        raise_all(sorted(crossing), "These are one patient on two sides of the split. Move them, or drop the split:")
    elif len(given) > 1 and given & set(SHARES):
        raise EcgError(f"The data has the splits {sorted(given)}. Give train, validation and test, or no split at all.")
    else:
        side = _assign(classes, seed)
    raise_all(
        (f"{label!r} has none for {name}" for label, patients in sorted(classes.items()) for name in SHARES
         if name not in {side[patient] for patient in patients}),
        "These classes have too few patients to be on every side of the split. Add recordings, or merge them:",
    )  # fmt: skip
    return {name: [item for item in items if side[item.patient] == name] for name in SHARES}
