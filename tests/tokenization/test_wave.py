import numpy as np
import pytest
from datasets import Dataset
from hypothesis import given
from hypothesis import strategies as st
from transformers import AutoTokenizer, DataCollatorForLanguageModeling, DataCollatorWithPadding, PreTrainedTokenizer

from ecg_lm import EcgError, EcgWaveTokenizer, detect_r_peaks
from ecg_lm.models.loading import load_tokenizer
from tests.helpers import errors, synthetic

X, PEAKS = synthetic(20)


def train(toy, **options):
    return EcgWaveTokenizer.train(iter(np.split(toy[:43200], 4)), 360, **({"clusters": 6} | options))


def test_a_seed_fixes_the_vocabulary(toy):
    first, again, other = (train(toy, seed=seed).vocabulary.fingerprint for seed in (1, 1, 2))
    assert first == again != other


@pytest.mark.parametrize(
    "options",
    [
        {"preset": "elp"},
        {"clustering": "spectral"},
        {"clustering": "agglomerative"},
        {"clusters": "elbow"},
        {"denoise": True},
        {"segmenter": "waves"},
    ],
    ids=str,
)
def test_saved_settings_give_the_same_ids(toy, tmp_path, options):
    tokenizer = train(toy, **options)
    tokenizer.save_pretrained(tmp_path)
    loaded, ids = AutoTokenizer.from_pretrained(tmp_path), tokenizer(toy[:7200], sampling_rate=360)["input_ids"]
    assert isinstance(loaded, PreTrainedTokenizer)
    assert loaded(toy[:7200], sampling_rate=360)["input_ids"] == ids
    assert len(set(ids)) > 4
    assert {path.suffix for path in tmp_path.iterdir()} == {".json", ".safetensors", ".py"}


def test_two_processes_give_the_same_ids(tokenizer):
    data = Dataset.from_list([{"array": synthetic(8, seed=i)[0], "sampling_rate": 250} for i in range(4)])
    mapped = data.map(lambda row: tokenizer(row["array"], sampling_rate=row["sampling_rate"]), num_proc=2)
    assert mapped["input_ids"][:] == [tokenizer(row)["input_ids"] for row in data]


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


def test_padding_and_stock_collators(tokenizer):
    batch = tokenizer([X, X[:2000]], sampling_rate=250, padding=True, return_tensors="pt")
    singles = [tokenizer(x, sampling_rate=250) for x in (X, X[:2000])]
    collated = DataCollatorWithPadding(tokenizer)(singles)
    assert all(collated[name].equal(batch[name]) for name in ("input_ids", "attention_mask"))
    hidden = DataCollatorForLanguageModeling(tokenizer, seed=1)(singles)["labels"] != -100
    assert hidden.any()
    assert not (hidden & (batch["attention_mask"] == 0)).any()


def test_gain_and_polarity_barely_change_the_ids(tokenizer):
    a, b = (tokenizer.encode_recording(x, 250).ids for x in (X, 1024 - 200 * X))
    assert (a == b).mean() > 0.98


def test_unreadable_stretches_get_a_token(tokenizer):
    x = np.concatenate([X, np.full(2500, np.nan), X])
    assert tokenizer.tokenize(x, sampling_rate=250).count("[NOISE]") == 1
    assert tokenizer.tokenize(np.zeros(2500), sampling_rate=250) == ["[NOISE]"]


def test_known_peaks_and_timing_alone(tokenizer):
    assert tokenizer.encode_recording(X, 250, peaks=PEAKS[::2]).peaks.tolist() == PEAKS[::2].tolist()
    timing = load_tokenizer("wave-timing")
    slow, fast = (timing(peaks=PEAKS, sampling_rate=rate)["input_ids"] for rate in (250, 500))
    assert len(slow) == len(fast) == 3 * len(PEAKS) + 2
    assert slow != fast


def test_the_rebuilt_waveform_keeps_the_rhythm(tokenizer):
    found = detect_r_peaks(tokenizer.to_signal(tokenizer(X, sampling_rate=250)["input_ids"], 250), 250)
    assert errors(PEAKS[:8] - PEAKS[0], found[:8] - found[0], 250) == 0
    assert len(found) == len(PEAKS)


@pytest.mark.parametrize(("options", "cause"), [({}, "sampling"), ({"sampling_rate": 250, "peaks": [5, 10**6]}, "eak")])
def test_bad_input(tokenizer, options, cause):
    with pytest.raises(EcgError, match=cause):
        tokenizer(X, **options)
