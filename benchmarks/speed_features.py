"""The time of each other feature, beside the part of it that is spent in tokenizing and in models."""

import io
import os
import signal
import tempfile
import time
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import redirect_stderr, redirect_stdout
from functools import partial
from pathlib import Path
from traceback import walk_stack
from types import FrameType

import numpy as np
import pandas as pd
from threadpoolctl import threadpool_limits

from ecg_lm import Recording, read_recording
from ecg_lm.applications import Analyzer, Stream, continue_recording, explain
from ecg_lm.cli import main
from ecg_lm.finetuning import evaluate, finetune
from ecg_lm.models.loading import load_tokenizer
from ecg_lm.models.running import one_thread_an_operation
from ecg_lm.pretraining import pretrain

from .measure import with_threads
from .tables import Table

_SAMPLING_SECONDS = 0.002
# Time belongs to the outermost function that is in one of these files.
_KINDS = {
    "Tokenizing": ("tokenization/wave/", "tokenization/timestep/"),
    "Models": ("models/modeling_", "torch/nn/", "torch/autograd/", "torch/optim/", "transformers/generation/"),
}
_IMPORTING = "<frozen importlib._bootstrap>"


def _kind_of(frame: FrameType | None) -> str:
    files = [Path(each.f_code.co_filename).as_posix() for each, _ in walk_stack(frame)]
    if _IMPORTING in files:
        return _IMPORTING
    found = (kind for file in reversed(files) for kind, parts in _KINDS.items() if any(part in file for part in parts))
    return next(found, "Other")


def cpu_seconds_by_kind(call: Callable[[], object]) -> Counter[str]:
    """From samples of the stack, on one thread. Importing is start-up, and is left out."""
    seconds, last = Counter[str](), time.process_time()

    def note(_: int, frame: FrameType | None) -> None:
        nonlocal last
        spent = time.process_time() - last
        seconds[_kind_of(frame)] += spent  # type: ignore[assignment]
        last = time.process_time()
        signal.setitimer(signal.ITIMER_REAL, _SAMPLING_SECONDS)

    before = signal.signal(signal.SIGALRM, note)
    signal.setitimer(signal.ITIMER_REAL, _SAMPLING_SECONDS)
    try:
        with threadpool_limits(1), one_thread_an_operation():
            with_threads(1, call)
    finally:
        signal.signal(signal.SIGALRM, signal.SIG_IGN)
        signal.setitimer(signal.ITIMER_REAL, 0)
        signal.signal(signal.SIGALRM, before)
    del seconds[_IMPORTING]
    return seconds


class Features:
    """A method for each, which is given the size of its input and returns the call to time."""

    def __init__(self, folder: Path) -> None:
        self.folder, self.data = folder, Path(os.environ["ECG_LM_DATA"])
        table = pd.read_csv(self.data / "samitrop" / "outcomes.csv")
        files = [str(self.data / "samitrop" / f"{exam}.hea") for exam in table["exam_id"]]
        self.table = pd.DataFrame({"file": files, "label": table["sex"], "patient": table["exam_id"]})

    def _files(self, count: int) -> list[str]:
        return self.table["file"][:count].tolist()

    def _labels(self, rows: pd.DataFrame) -> Path:
        rows.to_csv(path := self.folder / f"{rows.index[0]}-{len(rows)}.csv", index=False)
        return path

    def _holter(self, seconds: int) -> Recording:
        whole = read_recording(min((self.data / "svdb").glob("*.hea")))
        return Recording(whole.signal[: round(seconds * whole.sampling_rate)], whole.sampling_rate, whole.leads)

    def finetune(self, count: int) -> Callable[[], object]:
        return partial(finetune, self._labels(self.table[:count]), self.folder / "tuned", overwrite=True)

    def evaluate(self, count: int) -> Callable[[], object]:
        """Of the model that `finetune` made last, on other patients."""
        labels = self._labels(self.table[-count:])
        return partial(evaluate, self.folder / "tuned", labels, self.folder / f"scores-{count}")

    def explain(self, count: int) -> Callable[[], object]:
        return partial(explain, self._files(count))

    def pretrain(self, count: int) -> Callable[[], object]:
        return partial(pretrain, self._files(count), self.folder / f"pretrained-{count}", base="base-v2", epochs=1)

    def search(self, count: int) -> Callable[[], object]:
        example, *others = self._files(count + 1)

        def search() -> None:
            with redirect_stdout(io.StringIO()), redirect_stderr(io.StringIO()):
                main(["search", "--like", example, *others])

        return search

    def generate(self, beats: int) -> Callable[[], object]:
        return partial(continue_recording, self._holter(60), beats=beats)

    def stream(self, seconds: int) -> Callable[[], object]:
        holter = self._holter(seconds)
        live = Stream(holter.sampling_rate, holter.leads, Analyzer())
        return lambda: [*map(live.push, np.array_split(holter.signal, seconds)), live.finish()]

    def timestep(self, count: int) -> Callable[[], object]:
        tokenizer = load_tokenizer("diagnosis")
        return lambda: tokenizer(list(map(read_recording, self._files(count))))


# Each row's method, what its size counts, and its small and large size.
_ROWS = {
    "`finetune`": (Features.finetune, "files", 60, 500),
    "`evaluate`": (Features.evaluate, "files", 40, 400),
    "`explain`": (Features.explain, "files", 1, 24),
    "`pretrain`, an epoch": (Features.pretrain, "files", 40, 400),
    "`search --like`": (Features.search, "files", 20, 400),
    "`generate`": (Features.generate, "beats", 2, 20),
    "`stream`, a second at a time": (Features.stream, "seconds", 10, 120),
    "A timestep tokenizer": (Features.timestep, "files", 20, 400),
}


def speed_features() -> Iterator[Table]:
    rows = []
    with tempfile.TemporaryDirectory() as folder:
        features = Features(Path(folder))
        Analyzer()(features.table["file"][0]).summary()  # loading compiled code is start-up too
        for name, (feature, unit, *sizes) in _ROWS.items():
            for size in sizes:
                seconds = cpu_seconds_by_kind(feature(features, size))
                explained = {kind: float(seconds[kind]) for kind in _KINDS}
                counted = unit.removesuffix("s") if size == 1 else unit
                row: dict[str, object] = {"Feature": name, "Input": f"{size} {counted}"}
                row |= {"CPU seconds": seconds.total(), **explained}
                rows.append(row | {"Times those two": seconds.total() / sum(explained.values())})
    method = (
        "The files are SaMi-Trop's (twelve leads, 400 Hz), labelled by sex; `generate` and `stream` read two leads of "
        "svdb. One thread, whose stack is sampled to tell where its time goes. Models include their backward passes "
        "and optimizers. Reading files, loading models and drawing count towards the whole; importing does not."
    )
    yield Table("speed-features", method, rows, 2)
