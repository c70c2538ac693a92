import json
import warnings
from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from ecg_lm import EcgError, EcgWarning, Recording
from ecg_lm.analysis.measurements import Boundaries, measure_beat
from ecg_lm.analysis.statements import NEEDS_A_UNIT, SINUS, TEXTS, Evidence, choose_statements, with_definitions
from ecg_lm.analysis.twelve_leads import Request, read_each, read_twelve_leads
from ecg_lm.applications import measure
from ecg_lm.data.short import STATEMENTS
from ecg_lm.io.leads import STANDARD_LEADS
from ecg_lm.io.units import with_unit
from ecg_lm.signal.electrodes import LIMB_VECTORS, has_standard_leads
from ecg_lm.signal.pacing import Paced
from tests.hearts import heart
from tests.helpers import twelve_leads

INTERVALS = ("pr_ms", "qrs_ms", "qt_ms")


class Scorer:
    """Stands in for the pipeline, and keeps what it was given."""

    model = SimpleNamespace(config=SimpleNamespace(thresholds={}))
    tokenizer = SimpleNamespace(encode_batch=lambda recordings: [None] * len(recordings))

    def __init__(self, *codes):
        self.codes, self.given = codes, None

    def window_logits(self, batch, recordings):
        (self.given,) = recordings
        return [None]

    def scores(self, logits):
        return [{"label": code, "score": 0.9} for code in self.codes]


@pytest.fixture(scope="module")
def read(analyzer):
    """Warns of each note, as `Analyzer` does, so that a test fails on one that it does not expect."""

    def read(recording, peaks, *more):
        twelve = read_twelve_leads(recording, peaks, analyzer.delineation, *more)
        for note in twelve.notes:
            warnings.warn(note, EcgWarning, stacklevel=2)
        return twelve

    return read


def chosen(scores, thresholds, withheld=()):
    return choose_statements(Evidence(scores, thresholds, withheld=frozenset(withheld)))


def labels(statements):
    return [entry["label"] for entry in statements]


def columns(recording, kept):
    return Recording(recording.signal[:, kept], recording.sampling_rate, [recording.leads[i] for i in kept])


@pytest.mark.parametrize(
    ("rate", "pr", "qrs", "qt", "axis"), [(500, 160, 90, 390, 45), (250, 240, 140, 460, -50), (1000, 130, 80, 350, 100)]
)
def test_intervals_and_axes(read, rate, pr, qrs, qt, axis):
    found = read(*heart(rate=rate, pr=pr / 1000, qrs=qrs / 1000, qt=qt / 1000, axis=axis)).measurements
    assert [found[name] for name in INTERVALS] == pytest.approx([pr, qrs, qt], abs=15)
    assert [found[f"{wave}_axis_deg"] for wave in ("p", "qrs", "t")] == pytest.approx([55, axis, 30], abs=5)
    assert found["heart_rate_bpm"] == 71
    assert found["qtc_bazett_ms"] == pytest.approx(found["qt_ms"] / 0.85**0.5, abs=1.5)
    assert found["qtc_fridericia_ms"] == pytest.approx(found["qt_ms"] / 0.85 ** (1 / 3), abs=1.5)


def test_the_p_axis_is_not_turned_by_the_slope_that_the_wave_rides_on(read):
    recording, peaks = heart(pr=0.24)
    times = (np.arange(5000)[:, None] - peaks) / 500
    slope = np.interp(times, [-0.45, -0.32, -0.14, 0.1], [0, 0.1, -0.1, 0]).sum(axis=1)
    recording.signal[:, :6] += np.outer(slope, LIMB_VECTORS @ [0, 0.7])
    assert read(recording, peaks).measurements["p_axis_deg"] == pytest.approx(55, abs=12)


@pytest.mark.parametrize(("record", "found"), [("05740", True), ("09372", True), ("21557", True), ("09742", False)])
def test_a_p_wave_that_is_upright_in_lead_ii_has_no_upward_axis(analyzer, data_dir, record, found):
    """Each has a long PR. The last one's P merges with the T wave before it, so it has no axis at all."""
    whole = (data_dir / "ptbxl" / "ptbxl_database.csv").resolve().parent
    if not (path := whole / "records100" / f"{record[:2]}000" / f"{record}_lr.hea").exists():
        pytest.skip("The whole of PTB-XL is not there")
    axis = analyzer(path).summary()["measurements"]["p_axis_deg"]
    assert 0 <= axis <= 90 if found else axis is None


def test_heights_survive_wander_and_hum(read):
    recording, peaks = heart(st=0.2)
    times = np.arange(5000)[:, None] / 500
    recording.signal[:, 6:] += 3 + 0.5 * np.sin(times) + 0.2 * np.sin(2 * np.pi * 50.1 * times)
    leads = read(recording, peaks).measurements["leads"]
    assert leads["V3"] == pytest.approx({"r_mv": 0.9, "s_mv": 0.8, "st_mv": 0.2}, abs=0.04)
    assert leads["V5"] == pytest.approx({"r_mv": 1.5, "s_mv": 0.3, "st_mv": 0.0}, abs=0.04)


def test_bigeminy_is_measured_on_its_normal_beats(read):
    found = read(*heart(steps=(0.55, 1.1), wide_every=2)).measurements
    assert (found["qrs_ms"], found["qrs_axis_deg"]) == pytest.approx((90, 45), abs=12)


def test_there_is_no_pr_without_conducted_p_waves(read):
    without_p = read(*heart(pr=None, steps=(0.6, 0.9, 0.7, 1.1, 0.55)))
    for twelve in (without_p, read(*heart(), Scorer("AFLT"))):
        assert twelve.measurements["pr_ms"] is twelve.measurements["p_axis_deg"] is None
        assert twelve.measurements["qt_ms"] == pytest.approx(390, abs=15)


def test_eight_leads_in_any_order_stand_for_twelve(read):
    recording, peaks = heart()
    eight, scorer = columns(recording, [11, 10, 9, 8, 7, 6, 1, 0]), Scorer("NORM")
    whole, part = read(recording, peaks).measurements, read(eight, peaks, scorer).measurements
    assert part["leads"]["aVF"] == pytest.approx(whole["leads"]["aVF"], abs=0.02)
    assert part["qrs_axis_deg"] == pytest.approx(whole["qrs_axis_deg"], abs=1)
    np.testing.assert_allclose(scorer.given.signal, recording.signal, atol=0.04)
    assert has_standard_leads(eight)
    assert not has_standard_leads(columns(recording, range(6)))


def test_a_long_recording_is_read_where_it_has_beats(read):
    recording, peaks = heart(seconds=95)
    recording.signal[12_000:36_000] = np.nan
    twelve = read(recording, peaks[(peaks < 12_000) | (peaks > 36_000)])
    assert twelve.start_s in (10, 70)
    assert twelve.measurements["qrs_ms"] == pytest.approx(90, abs=12)


@pytest.mark.parametrize("kept", [range(12), range(10)])
def test_swapped_arms(read, kept):
    recording, peaks = heart()
    recording.signal[:, :6] = recording.signal[:, [0, 2, 1, 4, 3, 5]] * [-1, 1, 1, 1, 1, 1]
    with pytest.warns(EcgWarning) as caught:
        twelve = read(columns(recording, kept), peaks, Scorer("SR", "NORM"))
    assert any("swapped" in str(note.message) for note in caught)
    found = twelve.measurements
    assert labels(twelve.statements) == ["SR"]
    assert twelve.diagnosis is found["qrs_axis_deg"] is found["leads"]["I"]["r_mv"] is None
    assert found["leads"]["V3"]["r_mv"] == pytest.approx(0.9, abs=0.04)


def test_a_right_axis_is_not_a_swap(read):
    assert read(*heart(axis=130)).notes == []


@pytest.mark.parametrize(("column", "gain"), [(2, -1), (1, 2), (3, -1)])
def test_limb_leads_that_do_not_add_up(read, column, gain):
    recording, peaks = heart()
    recording.signal[:, column] *= gain
    with pytest.warns(EcgWarning, match="Einthoven|are withheld"):
        assert read(recording, peaks).measurements["qrs_axis_deg"] is None


@pytest.mark.parametrize(("noise", "said"), [(np.nan, "flat"), (0, "flat"), (1e-4, "flat"), (0.2, "only noise")])
def test_a_dead_lead_is_named_and_left_out(read, noise, said):
    (recording, peaks), scorer = heart(), Scorer("NORM")
    recording.signal[:, 7] = 1 + noise * np.random.default_rng(0).normal(size=5000)
    with pytest.warns(EcgWarning, match=f"Lead V2 is {said}"):
        found = read(recording, peaks, scorer).measurements
    assert set(found["leads"]["V2"].values()) == {None}
    assert found["qrs_ms"] == pytest.approx(90, abs=12)
    assert set(recording.leads) - set(scorer.given.leads) == {"V2"}


@pytest.mark.parametrize(("gain", "unit"), [(1000, "mV"), (0.001, "mV"), (1, None)])
def test_no_unit_no_voltage(read, gain, unit):
    recording, peaks = heart()
    recording, scorer = (
        replace(recording, signal=gain * recording.signal, unit=unit),
        Scorer("SR", "IMI", *NEEDS_A_UNIT),
    )
    assert set(labels(read(with_unit(recording, "none"), peaks, scorer).statements)) == {"SR", "IMI"}
    with pytest.warns(EcgWarning, match="unit is in doubt|until the unit is known"):
        twelve = read(recording, peaks, scorer)
    assert (labels(twelve.statements), twelve.diagnosis) == (["SR"], None)
    assert {value for lead in twelve.measurements["leads"].values() for value in lead.values()} == {None}
    assert (twelve.measurements["qrs_ms"], twelve.measurements["qrs_axis_deg"]) == pytest.approx((90, 45), abs=12)


@settings(max_examples=25, deadline=None, derandomize=True)
@given(st.sampled_from([12, 300, 5000]), st.sampled_from([np.nan, 0, 0.3]), st.integers(0, 30), st.integers(0, 99))
def test_what_cannot_be_read_is_never_normal(read, length, noise, beats, seed):
    rng = np.random.default_rng(seed)
    recording = replace(heart(1)[0], signal=noise * rng.normal(size=(length, 12)))
    with pytest.warns(EcgWarning):
        twelve = read(recording, np.unique(rng.integers(0, length, beats)), Scorer("SR", "NORM"))
    assert twelve.statements == []
    assert twelve.measurements["qrs_ms"] is None
    json.dumps(twelve.measurements, allow_nan=False)


@settings(max_examples=20, deadline=None, derandomize=True)
@given(st.floats(0.2, 2.9), st.sets(st.integers(0, 11), max_size=11), st.integers(0, 4000), st.floats(1.5, 11))
def test_any_rate_gap_or_loss_of_leads_gives_json(read, rr, dead, gap, seconds):
    recording, peaks = heart(seconds, steps=(rr,))
    recording.signal[:, list(dead)] = 0
    recording.signal[gap : gap + 900, ::2] = np.nan
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", EcgWarning)
        found = read(recording, peaks, Scorer("SR")).measurements
    json.dumps(found, allow_nan=False)
    assert found["qt_ms"] is None or found["qt_ms"] > found["qrs_ms"] > 0


def test_a_pause_is_not_normal(read):
    assert labels(read(*heart(), Scorer("SR", "NORM")).statements) == ["SR", "NORM"]
    assert labels(read(*heart(steps=(0.85, 0.85, 0.85, 4)), Scorer("SR", "NORM")).statements) == ["SBRAD"]


def test_every_statement_has_its_own_text():
    assert sorted(TEXTS) == sorted([*STATEMENTS, "LAD", "EAD", "RAD"])
    assert len(set(TEXTS.values())) == len(TEXTS)


def test_thresholds_and_order():
    scores, thresholds = {"SR": 0.9, "PVC": 0.3, "3AVB": 0.1, "LVH": 0.6}, {"PVC": 0.2, "3AVB": 0.1}
    assert labels(chosen(scores, thresholds | {"LVH": 0.7})) == ["SR", "3AVB", "PVC"]
    assert labels(chosen(scores | {"SBRAD": 0.6}, {})) == ["LVH", "SBRAD"]
    assert chosen({"NORM": 0.9, "SBRAD": 0.9}, {})[-1]["text"] == "Otherwise normal ECG"
    assert chosen({"NORM": 0.9, "LVH": 0.6}, {}, withheld=["LVH"]) == []


@settings(max_examples=100, deadline=None, derandomize=True)
@given(st.integers(0, 10_000), st.sampled_from([1, 3, 20]))
def test_statements_never_contradict(seed, rarity):
    scores = dict(zip(TEXTS, np.random.default_rng(seed).random(len(TEXTS)) ** rarity, strict=True))
    said = set(labels(chosen(scores, {})))
    assert all(scores[code] >= 0.5 for code in said)
    assert "NORM" not in said or said <= {"NORM", *SINUS}
    for pair in ("AFIB SR", "AFLT STACH", "AFIB AFLT", "AFIB 1AVB", "SBRAD STACH", "CLBBB CRBBB", "LVOLT VCLVH"):
        assert not set(pair.split()) <= said


def test_certainty_is_worded_and_leads():
    found = chosen({"IMI": 0.3, "STD_": 0.6, "LAFB": 0.9, "SR": 0.95}, {"IMI": 0.2})
    assert [(entry["text"], entry["certainty"]) for entry in found] == [
        ("Left anterior fascicular block", "definite"),
        ("Sinus rhythm", "definite"),
        ("Probable ST depression, non-specific", "probable"),
        ("Possible inferior infarct", "possible"),
    ]
    assert chosen({"NORM": 0.6}, {})[0]["text"] == "Probably normal ECG"


@pytest.mark.parametrize("block", ["CLBBB", "PACE", "WPW"])
def test_a_block_or_pacing_withholds_what_it_mimics(block):
    scores = {"ILMI": 0.9, "LVH": 0.9, "ISCAL": 0.9, "PVC": 0.9}
    assert set(labels(chosen(scores | {block: 0.9}, {}))) == {block, "PVC"}
    assert "ILMI" in labels(chosen(scores | {block: 0.3}, {block: 0.2}))


@pytest.mark.parametrize(
    ("made", "scored", "said"),
    [
        ({"steps": (1.05,)}, ["SR"], {"SBRAD"}),
        ({"steps": (0.56,), "qt": 0.31, "pr": 0.13}, ["SR"], {"STACH"}),
        ({}, ["SBRAD", "1AVB", "LNGQT"], {"SR"}),
        ({"pr": 0.26}, ["SR", "NORM"], {"SR", "1AVB"}),
        ({"qt": 0.48}, ["SR"], {"SR", "LNGQT"}),
        ({"qt": 0.44}, ["SR", "NORM"], {"SR"}),
        ({"pr": 0.105}, ["SR", "NORM"], {"SR"}),
        ({"axis": -45}, ["SR", "NORM"], {"SR", "LAD"}),
        ({"axis": 115}, ["SR"], {"SR", "RAD"}),
        ({"axis": -105}, ["SR"], {"SR", "EAD"}),
        ({"pr": None}, ["SR", "1AVB"], {"SR"}),
        ({"qrs": 0.15}, ["SR", "IRBBB"], {"SR", "CRBBB"}),
        ({"steps": (1.05,)}, ["AFIB"], {"AFIB"}),
    ],
)
def test_a_definition_is_decided_by_the_measurements(read, made, scored, said):
    assert set(labels(read(*heart(**made), Scorer(*scored)).statements)) == said


@pytest.mark.parametrize(("r_mv", "said"), [(2.5, {"SR"}), (2.75, {"SR", "VCLVH"})])
def test_a_tall_r_alone_must_pass_sokolow_and_lyons_limit(r_mv, said):
    found = measure_beat(None, Boundaries(), 0.8)
    found["leads"]["V5"]["r_mv"], found["leads"]["V1"]["s_mv"] = r_mv + 0.05, 0.3
    assert set(labels(choose_statements(with_definitions(Evidence({"SR": 0.9}, {}, found))))) == said


def test_a_child_is_not_held_to_adult_limits(read):
    recording, peaks = heart(steps=(0.5,), qt=0.29, pr=0.12, axis=110)
    scorer = Scorer("STACH", "LVH", "INVT", "NORM", "PVC")
    assert set(labels(read(replace(recording, age=16), peaks, scorer).statements)) > {"STACH", "LVH", "RAD"}
    with pytest.warns(EcgWarning, match="under 16"):
        twelve = read(replace(recording, age=3), peaks, scorer)
    assert (set(labels(twelve.statements)), twelve.diagnosis) == ({"SR", "PVC"}, None)
    assert twelve.measurements["qrs_axis_deg"] == pytest.approx(110, abs=5)


@pytest.mark.filterwarnings("ignore::ecg_lm.errors.EcgWarning")
def test_the_age_is_the_files_unless_one_is_given(analyzer, data_dir, cli):
    path = data_dir / "misread" / "child.hea"
    rows = measure([path, path], age=[None, 40], analyzer=analyzer)
    assert rows["statements"].tolist() == ["SR", "VCLVH;SR"]
    assert rows["warning"].str.contains("adult limits", na=False).tolist() == [True, False]
    assert "VCLVH" in cli("analyze", path, "--age", 40, "--json").out
    assert "VCLVH;SR" in cli("measure", path, "--age", 40).out
    with pytest.raises(EcgError, match="--age"):
        analyzer(path, age=-1)


@pytest.mark.parametrize(("before", "said", "pr"), [(0.04, {"PACE"}, False), (0.3, {"PACE", "CLBBB", "1AVB"}, True)])
def test_spikes_say_which_chamber_is_paced(read, before, said, pr):
    recording, peaks = heart(pr=0.26, qrs=0.15)
    spikes, at_complex = peaks - round(500 * before), np.full(len(peaks), before < 0.1)
    paced = Paced(recording.signal, 500, recording.leads, spikes=spikes, at_complex=at_complex)
    twelve = read(paced, peaks, Scorer("CLBBB", "1AVB"))
    assert (set(labels(twelve.statements)) - SINUS, twelve.measurements["pr_ms"] is not None) == (said, pr)


def test_nothing_is_stated_when_a_chest_lead_stands_among_the_limb_leads(read):
    recording, peaks = heart()
    recording.signal[:, [2, 3, 6, 8]] = recording.signal[:, [6, 8, 2, 3]]
    with pytest.warns(EcgWarning) as caught:
        assert read(recording, peaks, Scorer("SR", "IMI")).statements == []
    assert any("no limb leads" in str(note.message) for note in caught)


def test_reusing_the_tokens_changes_no_statement(read, analyzer):
    recording = Recording(twelve_leads(), 100, list(STANDARD_LEADS))
    with warnings.catch_warnings(action="ignore"):
        analysis = analyzer(recording)
        afresh = read(recording, analysis.tokens.peaks, analyzer.statements)
        request = Request(recording, analysis.tokens.peaks, analysis.tokens)
        (reused,) = read_each([request], analyzer.delineation, analyzer.statements)
    assert reused.statements == afresh.statements != []
