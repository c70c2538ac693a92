"""Training material that several recipes share."""

from collections.abc import Iterable
from contextlib import suppress

import numpy as np

from ...data import load_database
from ...data.database import Row
from ...data.load import database_state
from ...errors import EcgError
from ...jobs.identity import digest
from ...signal.conditioning import condition

# Few patients with VF are known. The detector learns from these, so that the rest can score all that is built on it.
VFDB_RECORDS = ("418", "419", "422", "424", "429", "430")
CUDB_RECORDS = ("cu03", "cu06", "cu09", "cu12", "cu15", "cu18", "cu21", "cu27", "cu33")
ALSO_IN_DS2 = "201"  # the same person as 202
VALIDATION_RECORDS = ("118", "119", "203", "209", "223")  # of DS1, beside svdb's validation split


def data_digest(names: Iterable[str], data_dir: str | None) -> str:
    """Changes when any file of some databases does. One that is missing is left for its loader to report."""
    states = []
    for name in names:
        with suppress(EcgError):
            states.append(database_state(name, data_dir))
    return digest(states)


def rows(name: str, data_dir: str | None, *splits: str) -> list[Row]:
    """The rows of some splits of a database."""
    database = load_database(name, data_dir)
    return [row for split in splits if split in database for row in database[split]]


def every_row(name: str, data_dir: str | None) -> list[Row]:
    return list(load_database(name, data_dir, split="all"))


def timed_rows(name: str, data_dir: str | None, split: str = "train") -> list[Row]:
    """Without the beats' symbols, which are slow to read."""
    options = {} if name == "vitaldb" else {"signals": False}
    rows = load_database(name, data_dir, split=split, **options)
    return list(rows.remove_columns([column for column in rows.column_names if column == "beat_symbols"]))


def independent_qtdb(data_dir: str | None) -> list[Row]:
    """QTDB leads with beat labels, less the records that are cut from MIT-BIH or svdb."""
    every = rows("qtdb", data_dir, "train", "validation", "test")
    return [row for row in every if row["patient"].startswith("qtdb/") and len(row["peaks"])]


def training_rows(data_dir: str | None) -> tuple[list[Row], list[Row]]:
    """The training and the validation records of the Holter databases."""
    mitdb = [row for row in rows("mitdb", data_dir, "ds1", "paced") if row["record"] != ALSO_IN_DS2]
    training = [row for row in mitdb if row["record"] not in VALIDATION_RECORDS]
    validation = [row for row in mitdb if row["record"] in VALIDATION_RECORDS]
    training += rows("svdb", data_dir, "train") + independent_qtdb(data_dir)
    return training, validation + rows("svdb", data_dir, "validation")


def training_noise(data_dir: str | None, rate: float) -> list[np.ndarray]:
    """The first half of each recorded noise, at `rate`. Electrode motion, the hardest, is listed twice."""
    return [
        condition(x, row["sampling_rate"], rate, lowpass=None).signal
        for row in rows("nstdb", data_dir, "train")
        for x in row["array"].T
        for _ in range(2 if row["record"] == "em" else 1)
    ]


def ptbxl_sample(data_dir: str | None, counts: dict[str, int], split: str = "train") -> list[Row]:
    """From a split of PTB-XL, up to so many records with each statement, spread evenly."""
    records = load_database("ptbxl", data_dir, split=split)
    statements = records.with_format(None)["statements"][:]
    chosen = set()
    for code, count in counts.items():
        having = [i for i, codes in enumerate(statements) if code in codes]
        chosen.update(having[:: max(1, len(having) // count)][:count])
    return list(records.select(sorted(chosen)))
