"""The ELP paper's scheme: fixed windows in mV, clusters, three tokens a beat."""

import numpy as np
import pytest
from tokenizers import Tokenizer

from ecg_lm import EcgError, EcgWarning, EcgWaveTokenizer, detect_r_peaks, vocabulary
from ecg_lm.models.loading import load_tokenizer
from tests.helpers import needs_gensim, synthetic

X, PEAKS = synthetic(20)
ELP = load_tokenizer("wave-elp")
KINDS = [gain * synthetic(20, t_height=height, seed=1)[0] for gain, height in ((1, 0.3), (2, 0.3), (1, -0.3))]


def train(recordings=KINDS, **options):
    return EcgWaveTokenizer.train(recordings, 250, preset="elp", held_out=(), **options)


def ids(tokenizer, x, **options):
    return tokenizer.encode_recording(x, 250, **options).ids


@pytest.mark.parametrize("bpm", [45, 130])
def test_windows_have_one_length_at_any_heart_rate(bpm):
    x, peaks = synthetic(10, bpm)
    offsets = ELP.encode_recording(x, 250, peaks=peaks[1:-2], offsets=True).offsets.reshape(-1, 3, 2)
    assert np.abs(4 * (offsets - peaks[1:-2, None, None]) - [[-350, -50], [-60, 90], [100, 400]]).max() <= 2


def test_the_elbow_finds_the_kinds_of_wave_and_size_counts():
    mine = train()
    assert 6 <= len(mine.codebooks["QRS"]) <= 16  # there are seven
    np.testing.assert_array_equal(mine.codebooks["P"], mine.codebooks["T"])
    plain, tall, inverted = (ids(mine, x).reshape(-1, 3) for x in KINDS)
    assert not set(plain[:, 1]) & set(tall[:, 1])
    assert not set(plain[:-1, 2]) & set(inverted[:-1, 2])
    assert vocabulary.plot_elbow(mine).axes[0].has_data()


@pytest.mark.parametrize("clustering", ["kmeans", "spectral", "agglomerative"])
def test_the_waveform_comes_back_in_millivolts(clustering):
    mine = train(clusters=8, clustering=clustering)
    for x in KINDS[:2]:
        rebuilt = mine.to_signal(mine(x, sampling_rate=250)["input_ids"], 250)
        assert np.ptp(rebuilt) == pytest.approx(np.ptp(x), rel=0.2)
        assert len(detect_r_peaks(rebuilt, 250)) == len(detect_r_peaks(x, 250))
    assert not len(mine.to_signal([2, 5, 3], 250))


def test_a_recording_with_no_unit_gets_a_typical_size():
    np.testing.assert_array_equal(ids(ELP, 1000 * X, unit="uV"), ids(ELP, X))
    scaled = ids(ELP, X, unit="none")
    np.testing.assert_array_equal(ids(ELP, 3 * X, unit="none"), scaled)
    with pytest.warns(EcgWarning, match="unit is in doubt"):
        np.testing.assert_array_equal(ids(ELP, 512 * X + 1024), scaled)


def test_a_vocabulary_records_what_had_no_unit(tmp_path):
    train([512 * x for x in KINDS], clusters=5).save_pretrained(tmp_path)
    sizeless = load_tokenizer(tmp_path)
    assert (sizeless.vocabulary.settings["unit"], sizeless.reads_millivolts) == ("beat size", False)
    np.testing.assert_array_equal(ids(sizeless, 4 * X), ids(sizeless, X))
    mixed = train([*KINDS, 512 * X], clusters=5)
    assert (mixed.vocabulary.settings["unit"], mixed.vocabulary.training["recordings_without_unit"]) == ("mV", 1)
    assert np.abs(mixed.codebooks["QRS"]).max() < 2.5


def test_upright_turns_an_inverted_lead():
    mine = train(clusters=8, upright=True)
    np.testing.assert_array_equal(ids(mine, -X), ids(mine, X))


def test_gaps_and_recordings_without_beats_are_noise():
    names = ELP.tokenize(np.concatenate([X, np.full(2500, np.nan), X]), sampling_rate=250)
    assert (names.count("[NOISE]"), names.index("[NOISE]"), len(names)) == (1, 3 * len(PEAKS), 6 * len(PEAKS) + 1)
    assert ELP.tokenize(np.zeros(2500), sampling_rate=250) == ["[NOISE]"]


@pytest.mark.parametrize(
    ("recording", "options", "message"),
    [
        (X, {"clusters": 100}, "too few beats for 100 clusters"),
        (X[:1000], {}, "too few beats for the elbow"),
        (np.zeros(2500), {}, "No beats"),
        (X, {"windows_ms": [[-50, -350], [-60, 90], [100, 400]]}, "later stop"),
        (X, {"windows_ms": "long"}, "three pairs"),
        (X, {"points": (24, 32, 24)}, "equal if"),
    ],
)
def test_what_cannot_be_learned_names_the_fix(recording, options, message):
    with pytest.raises(EcgError, match=message):
        train([recording], **options)


@needs_gensim
def test_word2vec_reads_it():
    name = ELP.tokenize(KINDS[0], sampling_rate=250)[1]
    assert vocabulary.train_word2vec(ELP, KINDS, 250, size=8, epochs=1).most_similar(name)[0][0].startswith("QRS")


def test_the_tools_read_it():
    counts = vocabulary.EcgCountVectorizer(250, preset="elp", clusters=8, normalize=False).fit_transform(KINDS)
    assert counts.sum(axis=1).tolist() == [3 * len(detect_r_peaks(x, 250)) for x in KINDS]
    names = ELP.tokenize(KINDS[0], sampling_rate=250)
    merged = Tokenizer.from_str(vocabulary.train_bpe(ELP, KINDS, 250, merges=50).to_str())
    assert len(merged.encode(" ".join(names))) < len(names) / 2
    assert ELP.convert_ids_to_tokens(ELP.waves(KINDS[0], 250)[1].tolist()) == names[1::3]
