"""Each interface beside sleepecg, from ten seconds to a week; and start-up. Run them on a quiet machine."""

import os
import subprocess
import sys
import tempfile
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from functools import partial
from itertools import cycle, islice
from pathlib import Path

import numpy as np
from datasets import Dataset
from scipy.signal import resample_poly

from ecg_lm import Recording, read_recording
from ecg_lm.applications import Analyzer, embed, measure
from ecg_lm.data import load_database
from ecg_lm.errors import require
from ecg_lm.models.loading import load_tokenizer
from ecg_lm.pipelines import BEATS, CLASSIFICATION, DEFAULT_MODELS, DELINEATION, EPISODES, load_pipeline

from .measure import HOLTER_RATE, fastest, holter, process_cost, with_threads
from .tables import Table

_RECORDS, _FEW, _FILES, _HOURS, _DAYS = 384, 24, 5000, 24, (1, 7)
_ROUNDS, _STARTS = 4, 5
_GAIN = 200  # counts a mV
_STRIP_SECONDS = 30
_PEAKS = "import sys, ecg_lm; r = ecg_lm.read_recording(sys.argv[1]); ecg_lm.detect_r_peaks(r.signal, r.sampling_rate)"
_ONE_A_CALL = "`Analyzer` with `summary()`, one a call"
# Each command, and the interface that does its work on records in memory.
_IN_MEMORY = {
    "tokenize-corpus": "`tokenizer(records)`",
    "embed": "`embed(records)`",
    "classify": f"The pipeline `{CLASSIFICATION}`",
    "measure": "`measure(records)`",
}

Work = Callable[[Sequence[Recording]], object]


def _process(*arguments: str, **environment: str) -> Callable[[], object]:
    environment["PYTHONDONTWRITEBYTECODE"] = ""  # an installed package has its bytecode, as the peer does
    command = [sys.executable, *arguments]
    return partial(subprocess.run, command, check=True, capture_output=True, env=os.environ | environment)


def _headers() -> list[Path]:
    return sorted(Path(os.environ["ECG_LM_DATA"], "chapman").glob("*.hea"))


def _each_leads_peaks(records: Sequence[Recording]) -> None:
    detect = require("sleepecg", "peers").detect_heartbeats
    for record in records:
        for lead in record.signal.T:
            with suppress(ValueError):  # it refuses a flat lead
                detect(lead, record.sampling_rate)


def _interfaces(records: Sequence[Recording]) -> dict[str, Work]:
    tokenizer, analyzer = load_tokenizer("wave-v2"), Analyzer()
    columns = {"array": [each.signal for each in records], "sampling_rate": [each.sampling_rate for each in records]}
    rows = Dataset.from_dict(columns)
    tasks = (CLASSIFICATION, BEATS, EPISODES, DELINEATION)
    return {
        _IN_MEMORY["tokenize-corpus"]: tokenizer,
        "`Dataset.map(tokenizer, batched=True)`": lambda some: rows.take(len(some)).map(tokenizer, batched=True),
        _IN_MEMORY["embed"]: embed,
        **{f"The pipeline `{task}`": load_pipeline(task, DEFAULT_MODELS[task]) for task in tasks},
        "`Analyzer` with `summary()`": lambda some: [analysis.summary() for analysis in analyzer(some)],
        _IN_MEMORY["measure"]: partial(measure, analyzer=analyzer),
        _ONE_A_CALL: lambda some: [analyzer(each).summary() for each in some],
    }


def _in_memory() -> Table:
    records = list(map(read_recording, islice(cycle(_headers()), _RECORDS)))
    interfaces = _interfaces(records)
    for work in interfaces.values():  # loading and compiling are start-up, which is measured apart
        work(records[:2])
    counts = dict.fromkeys(interfaces, _RECORDS) | {_ONE_A_CALL: _FEW}
    calls = {name: partial(work, records[: counts[name]]) for name, work in interfaces.items()}
    # A call's runs on one thread and on two follow one another, so that the machine is in the same state for both.
    runs = {f"{name} {n}": partial(with_threads, n, call) for name, call in calls.items() for n in (1, 2)}
    seconds = fastest(runs | {"peer": partial(_each_leads_peaks, records)}, _ROUNDS)
    one, two = ({name: seconds[f"{name} {n}"] for name in calls} for n in (1, 2))
    peer = _RECORDS / seconds["peer"]
    rows = [
        {"Interface": name, "Records a second": count / two[name], "Times sleepecg's speed": count / two[name] / peer}
        | {"Two threads over one": one[name] / two[name]}
        for name, count in counts.items()
    ]
    method = (
        f"{_RECORDS} records in memory ({_FEW} for the last row) of ten seconds and twelve leads at 500 Hz: Chapman's, "
        f"repeated. The fastest of {_ROUNDS} runs on two threads. `embed` includes loading its model. sleepecg has one "
        f"thread, and finds the peaks of each lead of {peer:.0f} records a second."
    )
    return Table("interfaces", method, rows, 2)


def _from_files(in_memory: Table) -> Table:
    rates, rows = {row["Interface"]: row["Records a second"] for row in in_memory.rows}, []
    with tempfile.TemporaryDirectory() as folder:
        headers, corpus = _headers(), Path(folder, "records")
        for number, header in enumerate(islice(cycle(headers), _FILES)):
            (copy := corpus / str(number // len(headers))).mkdir(parents=True, exist_ok=True)
            for file in (header, header.with_suffix(".mat")):
                (copy / file.name).symlink_to(file.resolve())
        for command, interface in _IN_MEMORY.items():
            output = Path(folder, "shards" if command == "tokenize-corpus" else f"{command}.parquet")
            cost = process_cost(command, corpus, "--output", output)
            rate = _FILES / cost.seconds
            row = {"Command": f"`{command}`", "Files a second": rate, "Of its speed in memory": rate / rates[interface]}
            rows.append(row | {"Hours for a million": 1e6 / rate / 3600, "Peak MB": cost.megabytes})
    method = f"Each whole command with its workers and its start-up, on {_FILES:,} WFDB files of the same records."
    return Table("from-files", method, rows, 2)


def _day() -> Table:
    tokenizer, analyzer = load_tokenizer("wave-v2"), Analyzer()
    svdb = load_database("svdb", split="all")
    svdb_rate = svdb[0]["sampling_rate"]
    joined = np.resize(np.concatenate([row["array"][:, 0] for row in svdb]), round(_HOURS * 3600 * svdb_rate))
    leads = {
        "MIT-BIH, 360 Hz": (holter(_HOURS), HOLTER_RATE),
        "svdb, resampled to 360 Hz": (resample_poly(joined, round(HOLTER_RATE), round(svdb_rate)), HOLTER_RATE),
        f"svdb, {svdb_rate:g} Hz": (joined, svdb_rate),
    }
    jobs: dict[str, Callable[..., object]] = {
        "`wave-v2` ids": tokenizer.encode_recording,
        "`summary()`": lambda *lead: analyzer(*lead).summary(),
    }
    sleepecg, rows = require("sleepecg", "peers").detect_heartbeats, []
    for name, lead in leads.items():
        ours = {what: partial(with_threads, 2, partial(job, *lead)) for what, job in jobs.items()}
        seconds = fastest(ours | {"sleepecg's peaks": partial(sleepecg, *lead)}, _ROUNDS)
        ids, summary, peaks = seconds.values()
        ratios = {"Ids, times faster than those peaks": peaks / ids, "Summary, times slower": summary / peaks}
        rows.append({"Lead": name} | {f"{what}, s": value for what, value in seconds.items()} | ratios)
    method = (
        f"{_HOURS} hours of one lead: a database's first leads, joined. The fastest of {_ROUNDS} runs. Ours use two "
        "threads, and sleepecg one."
    )
    return Table("day", method, rows, 2)


def _week() -> Table:
    two = np.concatenate([row["array"] for row in load_database("mitdb", split="all")])
    counts = np.rint(np.nan_to_num(two[: round(_HOURS * 3600 * HOLTER_RATE)]) * _GAIN).astype("<i2")
    day, rows = np.column_stack([counts, counts[:, 0] - counts[:, 1]]), []
    del two, counts
    with tempfile.TemporaryDirectory() as folder:
        header = Path(folder, "long.hea")
        for days in _DAYS:
            with header.with_suffix(".dat").open("wb") as file:
                file.writelines([day.data] * days)
            signals = [f"long.dat 16 {_GAIN}/mV 16 0 0 0 0 ECG{lead + 1}\n" for lead in range(day.shape[1])]
            header.write_text(f"long {len(signals)} {HOLTER_RATE:g} {len(day) * days}\n{''.join(signals)}", "utf-8")
            cost = process_cost("analyze", header, "--report", header.with_suffix(".html"))
            row = {"Days": days, "Seconds": cost.seconds, "CPU seconds a day": cost.cpu_seconds / days}
            rows.append(row | {"Peak MB": cost.megabytes})
    method = (
        "The whole of `ecg-lm analyze --report`, on a WFDB file of three leads at 360 Hz: MIT-BIH's two and their "
        "difference, joined and repeated."
    )
    return Table("week", method, rows, 2)


def speed() -> Iterator[Table]:
    yield (in_memory := _in_memory())
    yield _from_files(in_memory)
    yield _day()
    yield _week()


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
