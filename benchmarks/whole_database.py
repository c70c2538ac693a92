"""What it would cost to fine-tune on the whole 2021 Challenge, from smaller folders in its layout."""

import os
import subprocess
import sys
import tempfile
from ast import literal_eval
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.signal import resample_poly

from ecg_lm import read_recording
from ecg_lm.data.hospitals import SNOMED_NAMES
from ecg_lm.data.short import STATEMENTS
from ecg_lm.storage import write_text

from .finetuning import database_folder
from .tables import Table

_WARM_UP, _SIZES, _WHOLE = 40, (500, 2000), 88_000  # records
_EPOCHS = 3  # which is what the defaults give the whole
_RATE, _GAIN = 500, 1000  # Hz, and steps a mV, as in most of the Challenge


def _write_records(folder: Path, count: int) -> None:
    """PTB-XL's under Georgia's names, since its own all train. Each statement takes some SNOMED code."""
    ptbxl, code_of = database_folder("ptbxl"), dict(zip(STATEMENTS, SNOMED_NAMES, strict=False))
    for number, row in enumerate(pd.read_csv(ptbxl / "ptbxl_database.csv")[:count].itertuples()):
        recording = read_recording(ptbxl / row.filename_lr)
        signal = resample_poly(recording.signal, _RATE, int(recording.sampling_rate))
        name, codes = f"E{number:05d}", ",".join(map(code_of.__getitem__, literal_eval(row.scp_codes)))
        np.rint(signal * _GAIN).astype("<i2").tofile(folder / f"{name}.dat")
        leads = (f"{name}.dat 16 {_GAIN}/mV 16 0 0 0 0 {lead}" for lead in recording.leads)
        write_text(folder / f"{name}.hea", "\n".join([f"{name} 12 {_RATE} {len(signal)}", *leads, f"# Dx: {codes}\n"]))


def _cost(count: int) -> dict[str, float]:
    with tempfile.TemporaryDirectory() as scratch:
        records, cache = Path(scratch, "cinc2021"), Path(scratch, "cache")
        records.mkdir()
        _write_records(records, count)
        options = f"--database cinc2021 --data . --epochs {_EPOCHS} --output model"
        command = [sys.executable, "-m", "ecg_lm", "finetune", *options.split()]
        environment = os.environ | {"HF_DATASETS_CACHE": str(cache), "OMP_NUM_THREADS": "1"}
        process = subprocess.Popen(command, cwd=scratch, env=environment, stdout=subprocess.DEVNULL)
        _, status, used = os.wait4(process.pid, 0)
        if status:
            raise subprocess.CalledProcessError(status, command)
        return {
            "CPU minutes": (used.ru_utime + used.ru_stime) / 60,
            "Peak memory, GB": used.ru_maxrss / 1e6,
            "Disk, GB": sum(file.stat().st_size for folder in (records, cache) for file in folder.rglob("*")) / 1e9,
        }


def whole_database() -> Iterator[Table]:
    _cost(_WARM_UP)  # so that compiling counts in neither size
    costs = pd.DataFrame(map(_cost, _SIZES))
    whole = {name: float(np.polyval(np.polyfit(_SIZES, values, 1), _WHOLE)) for name, values in costs.items()}
    rows = [{"Records": f"{size:,}"} | cost for size, cost in zip(_SIZES, costs.to_dict("records"), strict=True)]
    yield Table(
        "whole-database",
        f"`ecg-lm finetune --database cinc2021 --epochs {_EPOCHS}` on one thread, with PTB-XL's records and statements "
        f"written in the Challenge's layout at {_RATE} Hz. The disk holds the files and the loader's cache. The last "
        "row only extends the line through the others. The Challenge has about twice the labels, but from 8,000 "
        "records on the probes use one fold and not five.",
        [*rows, {"Records": f"{_WHOLE:,}, estimated"} | whole],
        digits=1,
    )
