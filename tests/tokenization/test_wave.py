import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from transformers import AutoTokenizer

from ecg_lm import EcgError, EcgWarning, EcgWaveTokenizer, Recording
from ecg_lm.io.leads import STANDARD_LEADS
from ecg_lm.models.loading import load_tokenizer
from ecg_lm.signal import scan
from ecg_lm.tokenization.wave.decoding import parse_groups, template_beat
from ecg_lm.tokenization.wave.fields import FIELDS
from ecg_lm.vocabulary import train_bpe
from tests.helpers import ROOT, synthetic, twelve_leads

X, PEAKS = synthetic(30)
TWELVE = twelve_leads()
NOISE = np.random.default_rng(0).normal(size=len(X))
V2 = load_tokenizer("wave-v2")


def groups(x, rate=250, kind=None, **options):
    found = parse_groups(V2.scheme, V2.encode_recording(x, rate, **options).ids)
    return [group for group in found if kind in (None, group.kind)]


def names(x, rate=250, **options):
    return V2.tokenize(x, sampling_rate=rate, **options)


def test_twelve_leads_are_named_and_fit_a_stock_transformer():
    tokens = names(TWELVE, 100)
    assert len(tokens) <= 1024
    template = tokens[[name.startswith("USUAL") for name in tokens].index(True) :]
    assert sorted(name[5:] for name in template if name.startswith("LEAD_")) == sorted(STANDARD_LEADS)
    assert {name for name in names(np.stack([X, -X], 1)) if name.startswith("LEAD_")} == {"LEAD_?"}


@given(st.permutations(range(12)))
def test_the_order_of_named_leads_changes_nothing(order):
    assert names(TWELVE[:, order], 100, leads=[STANDARD_LEADS[i] for i in order]) == names(TWELVE, 100)


@pytest.mark.parametrize("filler", [0.0, np.nan])
def test_a_dead_lead_is_left_out(filler):
    both = np.stack([np.full(len(X), filler), X], 1)
    assert names(both, leads=["II", "V5"]) == names(X, leads=["V5"])


@pytest.mark.parametrize("gain", [0.3, -1, 2.5])
def test_size_polarity_and_the_st_level_are_kept(gain):
    since = np.arange(len(X))[:, None] - PEAKS
    x = gain * (X + 0.15 * ((since > 12) & (since < 50)).any(axis=1))
    beat = template_beat(V2.scheme, groups(x, kind="usual")[1].leads[0]) / gain
    assert beat.max() == pytest.approx(0.93, abs=0.12)
    assert beat[beat.argmax() + 12] == pytest.approx(0.15, abs=0.035)  # 96 ms after the peak


@pytest.mark.parametrize("scale", [lambda x: (x - x.mean()) / x.std(), lambda x: 1000 * x])
def test_values_that_cannot_be_millivolts_lose_only_their_size(scale):
    with pytest.warns(EcgWarning, match="cannot be mV"):
        tokens = np.array(names(scale(X)))
    sizes = np.char.startswith(tokens, "SIZE")
    assert set(tokens[sizes]) == {"SIZE?"}
    assert np.mean(tokens[~sizes] == np.array(names(X))[~sizes]) > 0.99
    assert names(Recording(scale(X), 250, ["0"], unit=None)) == tokens.tolist()


def test_a_unit_is_passed_through_every_way_of_calling():
    expected = V2.encode_recording(X, 250).ids.tolist()
    assert V2.encode_recording(X / 1000, 250, unit="V").ids.tolist() == expected
    assert V2.encode_batch([1000 * X], 250, unit="uV")[0].ids.tolist() == expected
    batch = V2([X, 1000 * X], sampling_rate=250, unit=["mV", "uV"], add_special_tokens=False)
    assert batch["input_ids"] == [expected, expected]
    assert {name for name in names(X, unit="none") if name.startswith("SIZE")} == {"SIZE?"}


def test_time_without_beats():
    wave = np.sin(2 * np.pi * np.cumsum(4.5 + np.convolve(NOISE, np.ones(60) / 9, "same")[:2500]) / 250)
    seconds = {}
    for kind, filler in {"flat": 0.008 * NOISE[:2500], "vf": 0.5 * wave, "noise": NOISE[:2500]}.items():
        found = groups(np.append(X[:2500], filler), kind="beatless")
        assert 5 <= len(found) <= 10
        seconds[kind] = found[3].leads[0]
    assert seconds["flat"]["DROP"] < -2 < seconds["vf"]["DROP"]
    assert seconds["vf"]["FIB"] > seconds["noise"]["FIB"]
    assert seconds["vf"]["SMOOTH"] > seconds["noise"]["SMOOTH"] + 0.5
    assert seconds["noise"]["NOISE"] > 0
    assert seconds["vf"]["REPEAT"] > seconds["noise"]["REPEAT"]


def test_a_gap_is_one_token_and_hides_an_interval():
    x = np.where((np.arange(len(X)) > PEAKS[5] + 100) & (np.arange(len(X)) < PEAKS[12] - 100), np.nan, X)
    tokens = V2.encode_recording(x, 250)
    text = V2.decode(tokens.ids)
    assert (text.count("[NOISE]"), text.count("RR?"), len(tokens.unreadable)) == (1, 2, 1)
    assert names(np.zeros(3000)) == ["[NOISE]"]


@given(st.integers(1, 3000))
def test_groups_tile_any_length(length):
    tokens = V2.encode_recording(Recording(X[:length], 250, ["II"], unit=None), offsets=True)
    spans = tokens.group_spans
    assert len(tokens.beat_starts()) == len(tokens.peaks)
    assert ((tokens.offsets >= 0) & (tokens.offsets <= length)).all()
    if len(spans):
        assert (spans[0, 0], spans[-1, 1]) == (0, length)
        np.testing.assert_array_equal(spans[1:, 0], spans[:-1, 1])


@given(st.integers(1500, 7000))
def test_no_token_depends_on_more_than_three_seconds_of_the_future(cut):
    whole, changed = (V2.encode_recording(x, 250) for x in (X, np.append(X[:cut], NOISE[cut:])))
    settled = whole.starts[np.searchsorted(whole.group_spans[:, 1], cut - 750)]
    np.testing.assert_array_equal(whole.ids[:settled], changed.ids[:settled])


def test_blocks_leave_almost_no_trace(toy, monkeypatch):
    whole = V2.encode_recording(toy, 360)
    monkeypatch.setattr(scan, "_BLOCK", scan.GRID)
    pieces = V2.encode_recording(toy, 360)
    np.testing.assert_allclose(pieces.peaks, whole.peaks, atol=1)
    assert np.mean(pieces.ids == whole.ids) > 0.98


def test_text_offsets_windows_and_known_peaks():
    encoded = V2(X, sampling_rate=250, return_offsets_mapping=True, return_beat_index=True)
    again = V2(V2.decode(encoded["input_ids"], skip_special_tokens=True), return_beat_index=True)
    assert (again["input_ids"], again["beat_index"]) == (encoded["input_ids"], encoded["beat_index"])
    spans = np.array(encoded["offset_mapping"])[np.isin(encoded["input_ids"], V2.field_ids["QRS"])]
    assert ((spans[:, 0] < PEAKS) & (spans[:, 1] > PEAKS)).all()
    cut = V2(X, sampling_rate=250, truncation=True, max_length=200, return_overflowing_tokens=True)["input_ids"]
    assert [i for row in cut for i in row[1:-1]] == encoded["input_ids"][1:-1]
    assert all(row[1] < V2.scheme.opening_ids for row in cut)
    assert names(X, peaks=V2.encode_recording(X, 250).peaks) == names(X)


def test_to_signal_gives_millivolts_of_the_lead_asked_for():
    ids = V2(TWELVE, sampling_rate=100)["input_ids"]
    for lead in ("II", "V1", "V4"):
        rebuilt, real = V2.to_signal(ids, 100, lead)[20:120], TWELVE[20:120, STANDARD_LEADS.index(lead)]
        assert np.ptp(rebuilt) == pytest.approx(np.ptp(real), rel=0.3)
        assert np.corrcoef(rebuilt, real)[0, 1] > 0.85
    with pytest.raises(EcgError, match="Choose from"):
        V2.to_signal(V2(X, sampling_rate=250)["input_ids"], 250, "V4")


def test_training_saving_and_merging(tmp_path):
    corpus = [synthetic(20, 60 + 9 * i, seed=i)[0] for i in range(3)]
    mine = EcgWaveTokenizer.train(corpus, 250, preset="v2", clusters=4)
    mine.save_pretrained(tmp_path)
    ids = mine(X, sampling_rate=250)["input_ids"]
    assert AutoTokenizer.from_pretrained(tmp_path)(X, sampling_rate=250)["input_ids"] == ids
    assert len(mine.waves(X, 250)[1]) == len(PEAKS)
    merged, text = train_bpe(mine, corpus, 250, merges=50), mine.decode(ids, skip_special_tokens=True)
    assert len(merged.encode(text).ids) < len(ids) - 2
    assert merged.decode(merged.encode(text).ids) == text
    with pytest.raises(EcgError, match="clusters, clustering"):
        EcgWaveTokenizer.train(corpus, 250, preset="v2", upright=True)


def test_the_manual_lists_every_field():
    page = (ROOT / "docs" / "tokenizers.md").read_text()
    assert [name for name in FIELDS if not name.startswith("u") and f"`{name}`" not in page] == []
