"""Stored vocabularies of format 1 keep every calling convention."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from ecg_lm import EcgError, detect_r_peaks
from ecg_lm.models.loading import load_tokenizer
from tests.helpers import ROOT, errors, synthetic

X, PEAKS = synthetic(20)
SAVED = ROOT / "tests" / "saved"


@pytest.fixture(scope="module")
def tokenizer():
    return load_tokenizer(SAVED / "v2-stored" / "tokenizers" / "first")


def test_text_round_trip(tokenizer):
    ids = tokenizer(X, sampling_rate=250)["input_ids"]
    assert len(ids) == len(PEAKS) * len(tokenizer.fields) + 2
    assert tokenizer(tokenizer.decode(ids, skip_special_tokens=True))["input_ids"] == ids


def test_offsets_and_beats_are_in_the_callers_samples(tokenizer):
    encoding = tokenizer(X, sampling_rate=250, return_offsets_mapping=True, return_beat_index=True)
    names = tokenizer.convert_ids_to_tokens(encoding["input_ids"])
    places = [i for i, name in enumerate(names) if name.startswith("QRS")]
    assert (
        [encoding["beat_index"][i] for i in places]
        == [encoding.word_ids()[i] for i in places]
        == list(range(len(PEAKS)))
    )
    starts, stops = np.array(encoding["offset_mapping"])[places].T
    assert ((starts < PEAKS) & (stops > PEAKS) & (stops - starts < 75)).all()


@given(st.integers(70, 400), st.integers(0, 30))
def test_overflow_windows_hold_whole_beats_and_lose_none(tokenizer, length, stride):
    options = {"truncation": True, "return_overflowing_tokens": True, "return_beat_index": True}
    rows = tokenizer(X, sampling_rate=250, max_length=length, stride=stride, **options)["beat_index"]
    assert max(map(len, rows)) <= length
    assert {beat for row in rows for beat in row[1:-1]} == set(range(len(PEAKS)))
    assert {row.count(beat) for row in rows for beat in row[1:-1]} == {len(tokenizer.fields)}


def test_gain_and_polarity_barely_change_the_ids(tokenizer):
    a, b = (tokenizer.encode_recording(x, 250).ids for x in (X, 1024 - 200 * X))
    assert (a == b).mean() > 0.98


def test_unreadable_stretches_get_a_token(tokenizer):
    x = np.concatenate([X, np.full(2500, np.nan), X])
    assert tokenizer.tokenize(x, sampling_rate=250).count("[NOISE]") == 1
    assert tokenizer.tokenize(np.zeros(2500), sampling_rate=250) == ["[NOISE]"]


def test_known_peaks_and_timing_alone(tokenizer):
    assert tokenizer.encode_recording(X, 250, peaks=PEAKS[::2]).peaks.tolist() == PEAKS[::2].tolist()
    timing = load_tokenizer(SAVED / "v1" / "tokenizers" / "timing")
    slow, fast = (timing(peaks=PEAKS, sampling_rate=rate)["input_ids"] for rate in (250, 500))
    assert len(slow) == len(fast) == 3 * len(PEAKS) + 2
    assert slow != fast


def test_the_rebuilt_waveform_keeps_the_rhythm(tokenizer):
    found = detect_r_peaks(tokenizer.to_signal(tokenizer(X, sampling_rate=250)["input_ids"], 250), 250)
    assert errors(PEAKS[:8] - PEAKS[0], found[:8] - found[0], 250) == 0
    assert len(found) == len(PEAKS)


def test_beat_times_alone_need_a_vocabulary_without_waves(tokenizer):
    with pytest.raises(EcgError, match="wave-v2"):
        tokenizer(peaks=PEAKS, sampling_rate=250)


def test_it_is_not_learned_again(tokenizer):
    with pytest.raises(EcgError, match=r"EcgWaveTokenizer\.train"):
        tokenizer.train_new_from_iterator([X], sampling_rate=250)
