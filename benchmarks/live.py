"""`Stream`: its agreement with the whole recording, its delays, and its speed."""

import os
import time
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from typing import Any
from unittest.mock import patch

import numpy as np
import torch
from threadpoolctl import threadpool_limits

from ecg_lm.analysis.stream import Event
from ecg_lm.applications import Analyzer, Stream
from ecg_lm.data import load_database
from ecg_lm.pipelines.track import ATRIAL, VENTRICULAR
from ecg_lm.signal.spans import inside, match_events

from .tables import Table

_PIECE_SECONDS = 0.3
_MINUTES = 4  # of each record
_SAME_PLACE_SECONDS = 0.01
_BEFORE_VF_SECONDS, _IN_VF_SECONDS = 70, 30


def _pushed(analyzer: Analyzer, signal: np.ndarray, rate: float, leads: Any) -> list[tuple[int, Event]]:
    """Each event, with the number of samples that had been pushed when it came."""
    live = Stream(rate, list(leads), analyzer)
    size = round(_PIECE_SECONDS * rate)
    events = []
    for start in range(0, len(signal), size):
        events += [(min(start + size, len(signal)), event) for event in live.push(signal[start : start + size])]
    return events + [(len(signal), event) for event in live.finish()]


def _rhythm_at(episodes: Iterable[Event], samples: np.ndarray) -> np.ndarray:
    """`(samples, kinds)`: whether each lies in a finished episode of each rhythm."""
    ended = [episode for episode in episodes if "end" in episode and "ongoing" not in episode]
    spans = ([(e["start"], e["end"]) for e in ended if e["label"] == kind] for kind in (*VENTRICULAR, *ATRIAL))
    return np.stack([inside(np.array(own), samples) for own in spans], axis=1)


def _beats(analyzer: Analyzer) -> dict[str, Any]:
    agreement, rhythms, delays, cpu, seconds = [], [], [], 0.0, 0.0
    for row in load_database("mitdb", split="ds2"):
        rate, leads = row["sampling_rate"], list(row["leads"])
        signal = row["array"][: round(60 * _MINUTES * rate)]
        whole = analyzer(signal, rate, leads=leads)
        started = time.process_time()
        events = _pushed(analyzer, signal, rate, leads)
        cpu = cpu + time.process_time() - started
        beats = [(now, event) for now, event in events if "sample" in event]
        streamed, stored = (_rhythm_at(e, whole.tokens.peaks) for e in ([e for _, e in events], whole.events.episodes))
        rhythms += (streamed == stored).all(axis=1)[(streamed | stored).any(axis=1)].tolist()
        seconds = seconds + len(signal) / rate
        peaks, labels = (np.array([beat[name] for _, beat in beats]) for name in ("sample", "label"))
        partner = match_events(whole.tokens.peaks, peaks, _SAME_PLACE_SECONDS * rate)
        same = ((partner >= 0) & (whole.labels[partner] == labels)).sum()
        agreement.append((same, max(len(peaks), len(whole.labels))))
        delays += [(now - beat["sample"]) / rate for now, beat in beats]
    same, total = np.array(agreement).T
    return {
        "Same place and label": same.sum() / total.sum(),
        "Mean over patients": np.mean(same / total),
        "Same rhythm": np.mean(rhythms),
        "Delay of a beat, 99th percentile (s)": np.percentile(delays, 99),
        "Times real time": round(seconds / cpu),
    }


def _vf_delays(analyzer: Analyzer) -> Iterator[tuple[float, float]]:
    """For each cudb record's first long VF, the seconds to the first report of VF or VT, and of VF; or infinity."""
    for row in load_database("cudb", split="all"):
        rate, edges = row["sampling_rate"], [*row["rhythm_starts"], row["length"]]
        spans = [(a, b) for name, a, b in zip(row["rhythms"], edges, edges[1:], strict=False) if name == "VF"]
        for onset in [start for start, end in spans if end - start >= _IN_VF_SECONDS * rate][:1]:
            low = max(0, onset - round(_BEFORE_VF_SECONDS * rate))
            events = _pushed(analyzer, row["array"][low : onset + round(_IN_VF_SECONDS * rate)], rate, row["leads"])
            episodes = [(now + low, event) for now, event in events if "start" in event]
            ends = {(event["label"], event["start"]): event["end"] + low for _, event in episodes}
            first = {
                kind: min(
                    (now for now, e in episodes if e["label"] == kind and ends[kind, e["start"]] > onset),
                    default=np.inf,
                )
                for kind in ("vf", "vt")
            }
            yield max(0, min(first.values()) - onset) / rate, max(0, first["vf"] - onset) / rate


@contextmanager
def _one_thread() -> Iterator[None]:
    """As if the process had been started with `OMP_NUM_THREADS=1`."""
    before = torch.get_num_threads()
    torch.set_num_threads(1)
    with patch.dict(os.environ, OMP_NUM_THREADS="1"), threadpool_limits(1):
        yield
    torch.set_num_threads(before)


def live() -> Iterator[Table]:
    analyzer = Analyzer()
    with _one_thread():
        beats = _beats(analyzer)
    yield Table(
        "live",
        f"The first {_MINUTES} minutes of both leads of each DS2 record, in pieces of {_PIECE_SECONDS} s, against "
        f"`Analyzer` on the same minutes. A place is the same within {1000 * _SAME_PLACE_SECONDS:.0f} ms. The rhythm "
        "is compared at the beats where either names one. Speed is by CPU time, on one thread.",
        [beats],
    )
    delays = np.array(list(_vf_delays(analyzer)))
    yield Table(
        "live-vf",
        f"From the annotated onset of the first VF of at least {_IN_VF_SECONDS} s, in {len(delays)} cudb records. "
        "`episodes` trained on some of these patients, so this measures delay and not sensitivity.",
        [
            {
                "First report of": name,
                "Median delay (s)": np.median(each),
                "Within 10 s": int((each <= 10).sum()),
                f"Not within {_IN_VF_SECONDS} s": int(np.isinf(each).sum()),
            }
            for name, each in zip(("`vf` or `vt`", "`vf`"), delays.T, strict=True)
        ],
        1,
    )
