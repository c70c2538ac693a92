"""ECG beside a pulse waveform: BIDMC, and ECG with arterial pressure. An absent channel is empty."""

import re
from collections.abc import Iterator
from pathlib import Path

import pandas as pd
from numpy.typing import ArrayLike

from ..errors import EcgError
from ..io.read import read_recording
from .database import Database, Row, records, split_of


def _bidmc(folder: Path) -> Iterator[Row]:
    tables = folder / "bidmc_csv" if (folder / "bidmc_csv").is_dir() else folder
    for signals in records(tables, "*_Signals.csv"):
        name = signals.name.removesuffix("_Signals")
        facts = (tables / f"{name}_Fix.txt").read_text(encoding="utf-8")
        subject = re.search(r"wdb ID: (\w+)", facts)
        rate = re.search(r"Signals sampling frequency: ([\d.]+)", facts)
        if not (subject and rate):
            raise EcgError(f"{name}_Fix.txt lacks the subject's id or the sampling rate. Download it again.")
        # The time column is rounded too coarsely to place samples; the rows are evenly spaced.
        table = pd.read_csv(signals.with_suffix(".csv"), skipinitialspace=True, dtype="float32")
        patient = f"bidmc/{subject[1]}"
        pressure: ArrayLike = next((table[column].to_numpy() for column in ("ABP", "ART") if column in table), [])
        row = {"record": name, "patient": patient, "split": split_of(patient), "sampling_rate": float(rate[1])}
        yield row | {"array": table["II"].to_numpy(), "ppg": table["PLETH"].to_numpy(), "abp": pressure}


def _calibration(record: Path) -> str:
    """The pressure channel's gain and baseline."""
    import wfdb

    header = wfdb.rdheader(str(record.absolute()))
    channel = header.sig_name.index("BP")
    return f"{header.adc_gain[channel]:g}({header.baseline[channel]})"


def _ecg_abp(folder: Path) -> Iterator[Row]:
    """Subjects are not identified, but they repeat: records with one pressure calibration count as one person."""
    for record in records(folder / "set-p" if (folder / "set-p").is_dir() else folder):
        recording = read_recording(record, leads=["ECG", "BP"])
        patient = f"ecg-abp/{_calibration(record)}"
        row = {"record": record.name, "patient": patient, "split": split_of(patient), "ppg": []}
        yield row | dict(zip(("array", "abp"), recording.signal.T, strict=True), sampling_rate=recording.sampling_rate)


DATABASES = {
    "bidmc": Database(
        "BIDMC PPG and Respiration Dataset", "bidmc/1.0.0", "Pimentel et al. 2016", _bidmc, ("array", "ppg", "abp"),
        r"bidmc_csv/\w+_(Fix\.txt|Signals\.csv)",
    ),
    "ecg-abp": Database(
        "PhysioNet/CinC Challenge 2014, set-p", "challenge-2014/1.0.0", "PhysioNet and Computing in Cardiology, 2014",
        _ecg_abp, ("array", "ppg", "abp"), r"set-p/\d+\.(hea|dat)",
    ),
}  # fmt: skip
