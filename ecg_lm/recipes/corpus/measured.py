"""Further targets for PTB-XL's training records: the words of their reports, and model-labelled measurements."""

import warnings
from collections.abc import Iterator
from typing import Any

import numpy as np
from sklearn.feature_extraction.text import CountVectorizer

from ...analysis.twelve_leads import read_twelve_leads
from ...data import load_database
from ...data.reports import load_reports
from ...errors import EcgWarning
from ...io.leads import STANDARD_LEADS
from ...io.read import as_recording
from ...pipelines import DELINEATION, load_pipeline
from ...signal.peaks import detect_r_peaks
from .labelled import Corpus
from .records import Example

INTERVALS = ("heart_rate_bpm", "pr_ms", "qrs_ms", "qt_ms", "qtc_fridericia_ms")
AXES = ("p_axis_deg", "qrs_axis_deg", "t_axis_deg")
HEIGHTS = tuple(f"{height} {lead}" for height in ("r_mv", "s_mv", "st_mv") for lead in STANDARD_LEADS)
MEASURES = (*INTERVALS, *AXES, *HEIGHTS)
_MEASURED_EVERY = 2  # records; measuring is slow, and smooth targets need fewer examples
_FEWEST_REPORTS, _MOST_WORDS = 40, 600
_LARGEST_SCORE = 5.0  # standard deviations


def _row_of(measurements: dict[str, Any]) -> np.ndarray:
    heights = {f"{name} {lead}": value for lead, own in measurements["leads"].items() for name, value in own.items()}
    return np.array([(measurements | heights)[name] for name in MEASURES], np.float32)


def measurements(corpus: Corpus) -> np.ndarray:
    """`(training records, MEASURES)`, NaN where a record was not measured or a value cannot be."""

    def make(rng: np.random.Generator) -> Iterator[Example]:
        delineation = load_pipeline(DELINEATION, "waves")
        split = load_database("ptbxl", corpus.data_dir, split="train")
        for index in range(len(split)):
            if index % _MEASURED_EVERY:
                yield {"measures": np.full(len(MEASURES), np.nan, np.float32)}
                continue
            recording = as_recording(split[index])
            peaks = detect_r_peaks(recording.signal[:, [1, 7]], recording.sampling_rate)
            with warnings.catch_warnings(action="ignore", category=EcgWarning):
                yield {"measures": _row_of(read_twelve_leads(recording, peaks, delineation).measurements)}

    return np.stack([example["measures"] for example in corpus.cached("ptbxl-measured", make)])


def measurement_targets(corpus: Corpus) -> np.ndarray:
    """`measurements` as standard scores, with each axis as its sine and cosine."""
    table = measurements(corpus)
    is_axis = np.isin(MEASURES, AXES)
    angles = np.radians(table[:, is_axis])
    table = np.hstack([table[:, ~is_axis], np.sin(angles), np.cos(angles)])
    scores = (table - np.nanmean(table, axis=0)) / (np.nanstd(table, axis=0) + 1e-6)
    return scores.clip(-_LARGEST_SCORE, _LARGEST_SCORE)


def report_words(corpus: Corpus) -> np.ndarray:
    """`(training records, common words and pairs of words)`: whether a report has each; NaN without a report."""
    reports = load_reports(data_dir=corpus.data_dir)
    records = load_database("ptbxl", corpus.data_dir, split="train").with_format(None)["record"][:]
    fewest = min(_FEWEST_REPORTS, 1 + len(records) // 20)
    counter = CountVectorizer(
        token_pattern=r"\w+", ngram_range=(1, 2), min_df=fewest, max_features=_MOST_WORDS, binary=True
    )
    words = counter.fit_transform([reports.get(record, "") for record in records]).toarray().astype(np.float16)
    words[[record not in reports for record in records]] = np.nan
    return words
