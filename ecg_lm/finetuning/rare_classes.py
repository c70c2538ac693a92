"""Leaving out the classes that too few patients have to be learned and tested."""

import warnings
from collections.abc import Sequence

import numpy as np

from ..errors import EcgWarning, Problems
from ..models.losses import MULTI_LABEL
from .labels import in_order, number_of
from .loading import Labelled
from .splitting import patients_by_class

_MOST_RARE_NUMBERS = 5  # more labels than this that are rare and are numbers must be values


def leave_out(labelled: Labelled, classes: Sequence[str], why: str) -> None:
    """In place. A recording whose one label is left out goes with it; one that may have several stays."""
    if not classes:
        return
    count = len(labelled.items)
    for item in labelled.items:
        kept = ~np.isin(item.labels, classes)
        if item.marks.shape[1]:
            item.marks = item.marks[kept]
        item.labels = [label for label, keep in zip(item.labels, kept, strict=True) if keep]
    if labelled.problem_type != MULTI_LABEL:
        labelled.items = [item for item in labelled.items if item.labels]
    left = {label for item in labelled.items for label in item.labels}
    labelled.classes = [name for name in labelled.classes if name in left]
    gone = f" {count - len(labelled.items)} of {count} recordings had no other." if len(labelled.items) < count else ""
    warnings.warn(f"These labels are left out, as {why}: {', '.join(classes)}.{gone}", EcgWarning, stacklevel=2)


def leave_out_rare(labelled: Labelled, fewest: int, problems: Problems) -> None:
    """In place, unless the labels look like the values of a regression, which is a problem."""
    patients = {name: found for name, found in patients_by_class(labelled.items).items() if name}
    rare = in_order(name for name, found in patients.items() if len(found) < fewest)
    numbers = [number_of(name) for name in patients]
    are_numbers = None not in numbers and labelled.problem_type != MULTI_LABEL
    if are_numbers and rare and (len(rare) > _MOST_RARE_NUMBERS or any(number and number % 1 for number in numbers)):
        problems.add("For labels that are values, give --task regression:", f"there are {len(patients)} different ones")
    else:
        leave_out(labelled, rare, f"fewer than {fewest} patients have them (--min-patients)")
