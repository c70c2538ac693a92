"""Each interface beside sleepecg, and start-up beside importing NeuroKit2. Run them on a quiet machine."""

import os
import subprocess
import sys
import tempfile
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from functools import partial
from itertools import cycle, islice
from pathlib import Path
from typing import Any
from unittest.mock import patch

import numpy as np
from datasets import Dataset
from scipy.signal import resample_poly

from ecg_lm import Recording, read_recording
from ecg_lm.applications import Analyzer, Stream, continue_recording, embed, explain, measure
from ecg_lm.data import load_database
from ecg_lm.errors import require
from ecg_lm.models.loading import load_tokenizer
from ecg_lm.pipelines import BEATS, CLASSIFICATION, DEFAULT_MODELS, DELINEATION, EPISODES, load_pipeline

from .measure import HOLTER_RATE, fastest, holter
from .tables import Table

_RECORDS, _FEW, _FILES, _HOURS = 384, 6, 3000, 24
_ROUNDS, _STARTS = 2, 5
_STRIP_SECONDS = 30
_PEAKS = "import sys, ecg_lm; r = ecg_lm.read_recording(sys.argv[1]); ecg_lm.detect_r_peaks(r.signal, r.sampling_rate)"

Work = Callable[[Sequence[Recording]], object]


def _process(*arguments: str, **environment: str) -> Callable[[], object]:
    environment["PYTHONDONTWRITEBYTECODE"] = ""  # an installed package has its bytecode, as the peer does
    command = [sys.executable, *arguments]
    return partial(subprocess.run, command, check=True, capture_output=True, env=os.environ | environment)


def _with_threads(threads: int, call: Callable[[], object]) -> None:
    with patch.dict(os.environ, OMP_NUM_THREADS=str(threads)):
        call()


def _headers() -> list[Path]:
    return sorted(Path(os.environ["ECG_LM_DATA"], "chapman").glob("*.hea"))


def _each_leads_peaks(records: Sequence[Recording]) -> None:
    detect = require("sleepecg", "peers").detect_heartbeats
    for record in records:
        for lead in record.signal.T:
            with suppress(ValueError):  # it refuses a flat lead
                detect(lead, record.sampling_rate)


def _streamed(analyzer: Analyzer, records: Sequence[Recording]) -> None:
    for record in records:
        live = Stream(record.sampling_rate, record.leads, analyzer)
        for second in np.array_split(record.signal, round(record.duration)):
            live.push(second)
        live.finish()


def _interfaces(records: Sequence[Recording]) -> dict[str, tuple[Work, int]]:
    """What each does with some records, and how many it is given."""
    tokenizer, analyzer = load_tokenizer("wave-v2"), Analyzer()
    columns = {"array": [each.signal for each in records], "sampling_rate": [each.sampling_rate for each in records]}
    rows = Dataset.from_dict(columns)
    tasks = (CLASSIFICATION, BEATS, EPISODES, DELINEATION)
    batched: dict[str, Work] = {
        "`tokenizer(records)`": tokenizer,
        "`Dataset.map(tokenizer, batched=True)`": lambda some: rows.take(len(some)).map(tokenizer, batched=True),
        "A timestep tokenizer": load_tokenizer("diagnosis"),
        "`embed(records)`": embed,
        **{f"The pipeline `{task}`": load_pipeline(task, DEFAULT_MODELS[task]) for task in tasks},
        "`Analyzer` with `summary()`": lambda some: [analysis.summary() for analysis in analyzer(some)],
        "`measure(records)`": partial(measure, analyzer=analyzer),
    }
    alone: dict[str, Work] = {
        "`Analyzer` with `summary()`, one a call": lambda some: [analyzer(each).summary() for each in some],
        "`explain(records)`": partial(explain, model=analyzer.statements),
        "`continue_recording`, ten beats": lambda some: list(map(continue_recording, some)),
        "`Stream`, a second at a time": partial(_streamed, analyzer),
    }
    return {name: (work, len(records) if name in batched else _FEW) for name, work in (batched | alone).items()}


def _from_files(command: str, folder: Path) -> float:
    """Records a second, by a whole process."""
    arguments = "-m", "ecg_lm", command, str(folder / "records"), "--output", str(folder / f"{command}.parquet")
    return _FILES / fastest({command: _process(*arguments)}, 1)[command]


def _file_rates(headers: Sequence[Path]) -> dict[str, float]:
    with tempfile.TemporaryDirectory() as folder:
        for number in range(_FILES):
            header = headers[number % len(headers)]
            copy = Path(folder, "records", str(number // len(headers)))
            copy.mkdir(parents=True, exist_ok=True)
            for file in (header, header.with_suffix(".mat")):
                (copy / file.name).symlink_to(file.resolve())
        commands = ("embed", "classify", "measure")
        return {f"`ecg-lm {name}`, from files to a table": _from_files(name, Path(folder)) for name in commands}


def _short_records() -> Table:
    headers = _headers()
    records = list(map(read_recording, islice(cycle(headers), _RECORDS)))
    interfaces = _interfaces(records)
    for work, _ in interfaces.values():  # loading and compiling are start-up, which is measured apart
        work(records[:2])
    calls = {name: partial(work, records[:count]) for name, (work, count) in interfaces.items()}
    with_two = {name: partial(_with_threads, 2, call) for name, call in calls.items()}
    two = fastest(with_two | {"peer": partial(_each_leads_peaks, records)}, _ROUNDS)
    one = fastest({name: partial(_with_threads, 1, call) for name, call in calls.items()}, 1)
    peer = len(records) / two["peer"]
    rates = {name: count / two[name] for name, (_, count) in interfaces.items()} | _file_rates(headers)
    rows = [
        {"Interface": name, "Records a second": rate, "Times sleepecg's speed": rate / peer}
        | {"Two threads over one": one[name] / two[name] if name in one else None}
        for name, rate in rates.items()
    ]
    method = (
        f"{len(records)} records in memory, of ten seconds and twelve leads at 500 Hz (Chapman's, repeated); "
        f"{_FEW} for the last four in memory. The faster of {_ROUNDS} runs on two threads, and one run on one. `embed` "
        f"and `continue_recording` include loading their models. The commands are whole processes, on {_FILES:,} WFDB "
        f"files of the same records. sleepecg has one thread, and finds the peaks of each lead of {peer:.0f} records a "
        "second."
    )
    return Table("interfaces", method, rows, 2)


def _day() -> Table:
    mitdb, tokenizer, analyzer = holter(_HOURS), load_tokenizer("wave-v2"), Analyzer()
    svdb = np.concatenate([row["array"][:, 0] for row in load_database("svdb", split="all")])
    leads = {"MIT-BIH": mitdb, "svdb": np.resize(resample_poly(svdb[: len(mitdb)], 45, 16), len(mitdb))}
    tasks: dict[str, tuple[str, Any]] = {
        "`wave-v2` ids, MIT-BIH": ("MIT-BIH", tokenizer.encode_recording),
        "`wave-v2` ids, svdb": ("svdb", tokenizer.encode_recording),
        "`Analyzer` with `summary()`, MIT-BIH": ("MIT-BIH", lambda *lead: analyzer(*lead).summary()),
    }
    sleepecg = require("sleepecg", "peers").detect_heartbeats
    ours = {what: partial(_with_threads, 2, partial(job, leads[of], HOLTER_RATE)) for what, (of, job) in tasks.items()}
    seconds = fastest(ours | {name: partial(sleepecg, x, HOLTER_RATE) for name, x in leads.items()}, _ROUNDS)
    rows = [
        {f"{_HOURS} h of one lead to": what, "Seconds": seconds[what]}
        | {"Times sleepecg's speed": seconds[of] / seconds[what]}
        for what, (of, _) in tasks.items()
    ]
    method = (
        f"Each database's first leads joined, at 360 Hz; the faster of {_ROUNDS} runs. Ours use two threads. sleepecg "
        "has one, and finds only the peaks."
    )
    return Table("day", method, rows, 2)


def speed() -> Iterator[Table]:
    yield _short_records()
    yield _day()


def start_up() -> Iterator[Table]:
    with tempfile.TemporaryDirectory() as folder:
        file, strip = (str(Path(folder, name)) for name in ("holter.npz", "strip.npz"))
        np.savez(strip, ecg=holter(0.5)[: round(_STRIP_SECONDS * HOLTER_RATE)], fs=HOLTER_RATE)
        np.savez(file, ecg=holter(0.5), fs=HOLTER_RATE)
        to_peaks = _process("-c", _PEAKS, file, NUMBA_CACHE_DIR=folder)
        first = fastest({"The very first such run, which compiles": to_peaks}, 1)
        commands = {
            "Importing NeuroKit2": _process("-c", "import neurokit2"),
            "`ecg-lm --help`": _process("-m", "ecg_lm", "--help"),
            f"`ecg-lm analyze`, {_STRIP_SECONDS} s": _process("-m", "ecg_lm", "analyze", strip),
            "`ecg-lm analyze`": _process("-m", "ecg_lm", "analyze", file),
            "From a file to its peaks": to_peaks,
        }
        times = fastest(commands, _STARTS) | first
    yardstick = times["Importing NeuroKit2"]
    yield Table(
        "start-up",
        f"Whole processes, the fastest of {_STARTS} runs, on one lead: half an hour, unless the row says otherwise.",
        [{"Command": what, "Seconds": seconds, "Ratio": seconds / yardstick} for what, seconds in times.items()],
        2,
    )
