"""The ECGs of the `misread` folder, each with the answer that its `expected.csv` gives.

Its other files are faults of reading or of fine-tuning, and are tested with those.
"""

import warnings

import pytest

from ecg_lm.analysis.statements import INFARCTS
from ecg_lm.report.text import summary_text
from ecg_lm.signal.spans import covered


class Answer:
    def __init__(self, analyzer, path):
        with warnings.catch_warnings(record=True, action="always") as caught:
            self.analysis = analyzer(path)
        self.summary = self.analysis.summary()
        self.warned = " ".join(str(warning.message) for warning in caught)
        self.kinds = {episode["label"] for episode in self.summary["episodes"]}
        self.stated = {statement["label"] for statement in self.summary["statements"] or ()}


@pytest.fixture
def answer(analyzer, data_dir):
    return lambda name: Answer(analyzer, data_dir / "misread" / f"{name}.hea")


@pytest.mark.parametrize(("name", "beats", "bpm"), [("atrial-pacing-lost", 49, 74), ("atrial-pacing-doubled", 56, 84)])
def test_atrial_pacing_keeps_its_beats(answer, name, beats, bpm):
    found = answer(name)
    assert found.summary["beats"] == pytest.approx(beats, abs=1)  # the end of the second cuts a further complex
    assert found.summary["heart_rate_bpm"] == pytest.approx(bpm, abs=2)
    assert (found.kinds, found.warned, found.summary["beat_counts"]["V"]) == ({"paced"}, "", 0)
    pacing = found.summary["pacing"]
    assert (pacing["atrial_beats"], pacing["ventricular_beats"]) == (pytest.approx(beats, abs=1), 0)
    assert "0 spikes with no complex" in summary_text(found.summary)


def test_hum_is_no_asystole_and_drop_outs_are_no_pacing(answer):
    found = answer("not-yet-connected")
    assert covered(found.analysis.events.unread, 145 * 500) > 140 * 500
    assert found.kinds.isdisjoint({"asystole", "paced"})
    assert "acing" not in found.warned


def test_an_abdominal_lead_gives_the_mothers_beats(answer):
    found = answer("abdominal")
    assert found.summary["heart_rate_bpm"] == pytest.approx(80, abs=8)
    assert found.summary["unreadable_s"] < 10
    assert "MRI" not in found.warned


def test_a_fetal_heart_at_a_steady_rate_has_no_tachycardia(answer):
    found = answer("fetal-scalp")
    assert found.summary["heart_rate_bpm"] == pytest.approx(125, abs=2)
    assert found.kinds.isdisjoint({"vt", "svt"})


@pytest.mark.parametrize(("name", "cause"), [("right-arm-left-leg", "right arm"), ("all-leads-inverted", "polarity")])
def test_a_fault_of_the_electrodes_is_named_and_gives_no_infarct(answer, name, cause):
    found = answer(name)
    assert cause in found.warned
    assert found.stated.isdisjoint(INFARCTS)


def test_chest_leads_named_c_are_read(answer):
    found = answer("chest-named-C")
    assert (len(found.summary["leads"]), "SBRAD" in found.stated, found.warned) == (12, True, "")


def test_complete_block_is_named(answer):
    found = answer("complete-block")
    assert "av_block" in found.kinds
    assert found.stated & {"2AVB", "3AVB"}


def test_a_child_is_not_held_to_adult_limits(answer):
    found = answer("child")
    assert "adult" in found.warned
    assert found.stated.isdisjoint({"VCLVH", "LVH"})


def test_pacing_that_follows_the_p_waves_is_no_block(answer):
    found = answer("paced-missed")
    assert ("paced" in found.kinds, "PACE" in found.stated) == (True, True)
    assert found.stated.isdisjoint({"CLBBB", "ILBBB", "CRBBB", "IRBBB", "1AVB", "LPR", "LNGQT"})


def test_a_wrong_gain_leaves_the_names(answer):
    found = answer("avf-gain")
    assert "break Einthoven's law" in found.warned
    assert "standard order" not in found.warned
