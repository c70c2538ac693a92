"""The labels of a whole recording, as one row of numbers."""

from collections.abc import Sequence

import numpy as np

from ...data.database import Row
from ...data.short import RHYTHM_LABELS, STATEMENTS, SUPERCLASSES

# What is known of a whole recording: 1, 0, or NaN. `facts` has these columns, then the age.
FACTS = (*STATEMENTS, *(f"superclass {name}" for name in SUPERCLASSES), *RHYTHM_LABELS, "female")
STATEMENT_COLUMNS = slice(0, len(STATEMENTS))
SUPERCLASS_COLUMNS = slice(len(STATEMENTS), len(STATEMENTS) + len(SUPERCLASSES))
CHALLENGE_COLUMNS = slice(SUPERCLASS_COLUMNS.stop, SUPERCLASS_COLUMNS.stop + len(RHYTHM_LABELS))


def known_facts(names: Sequence[str], present: Sequence[str], age: float = np.nan) -> np.ndarray:
    """`names` are known, and of those the `present` ones hold."""
    facts = np.full(len(FACTS) + 1, np.nan, np.float32)
    facts[[FACTS.index(name) for name in names]] = [name in present for name in names]
    facts[-1] = age
    return facts


def ptbxl_facts(row: Row) -> np.ndarray:
    present = [*row["statements"], *(f"superclass {SUPERCLASSES[i]}" for i in row["labels"]), str(row["sex"])]
    return known_facts([name for name in FACTS if name not in RHYTHM_LABELS], present, row["age"])
