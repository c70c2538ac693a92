"""Misplaced electrodes: their arithmetic, the network that names them, and every interface that tells of them."""

import warnings
from dataclasses import replace
from itertools import permutations

import numpy as np
import pytest

from ecg_lm import EcgWarning, Recording, read_recording
from ecg_lm.analysis.statements import INFARCTS, RHYTHMS
from ecg_lm.applications import embed
from ecg_lm.io.leads import STANDARD_LEADS
from ecg_lm.pipelines import CLASSIFICATION, load_pipeline
from ecg_lm.pipelines.electrodes import miswirings
from ecg_lm.signal.cables import ARMS, CHEST_FAULTS, INVERTED, LIMB_FAULTS
from tests.hearts import heart

V1_AND_V5 = next(fault for fault in CHEST_FAULTS if fault.name == "V1 and V5")


def hooked_up(recording, *faults):
    for fault in faults:
        recording = replace(recording, signal=recording.signal @ fault.mixing.T)
    return recording


def test_every_order_of_the_four_cables_is_known():
    right_arm, left_arm, leg, *chest = np.random.default_rng(0).normal(size=9)

    def leads(ra, la, ll, _):
        limbs = [la - ra, ll - ra, ll - la, ra - (la + ll) / 2, la - (ra + ll) / 2, ll - (ra + la) / 2]
        return np.array([*limbs, *(np.array(chest) - (ra + la + ll) / 3)])

    true = leads(right_arm, left_arm, leg, leg)
    known = [true, *(fault.mixing @ true for fault in LIMB_FAULTS if fault is not INVERTED)]
    matches = [
        [np.allclose(leads(*order), each) for each in known] for order in permutations([right_arm, left_arm, leg, leg])
    ]
    assert np.sum(matches, axis=0).tolist() == [2] * 12


@pytest.mark.parametrize("columns", [range(12), range(11, -1, -1), [0, 1, *range(6, 12)], range(1, 12)])
def test_swapped_arms_are_found_among_any_leads(columns):
    def found(recording):
        return miswirings(Recording(recording.signal[:, columns], 500, [STANDARD_LEADS[i] for i in columns]))

    assert (found(heart()[0]), found(hooked_up(heart()[0], ARMS))) == ((), (ARMS,))


@pytest.mark.parametrize(("gain", "unit"), [(1000, "mV"), (200, None)])
def test_any_unit_will_do(gain, unit):
    recording = hooked_up(heart()[0], ARMS)
    assert miswirings(replace(recording, signal=gain * recording.signal, unit=unit)) == (ARMS,)


def test_a_dead_channel_is_no_swap_with_the_right_leg():
    recording = heart()[0]
    recording.signal[:, 1] *= 1e-3
    assert miswirings(recording) == ()


def test_a_long_recording_is_judged_where_it_has_beats():
    recording = hooked_up(heart(50, rate=250)[0], ARMS)
    recording.signal[4500:8000] = np.nan
    assert miswirings(recording) == (ARMS,)


def test_real_recordings(data_dir):
    recordings = [read_recording(path) for path in sorted((data_dir / "chapman").glob("*.hea"))[:48]]
    assert not any(map(miswirings, recordings))
    faults = [fault for fault in LIMB_FAULTS if fault.name != "Left arm and left leg"] * 5
    assert sum(bool(miswirings(hooked_up(*pair))) for pair in zip(recordings, faults, strict=False)) >= 46
    assert miswirings(hooked_up(recordings[2], ARMS, V1_AND_V5)) == (ARMS, V1_AND_V5)


@pytest.mark.parametrize(
    ("name", "note"), [("right-arm-left-leg", "right arm and left leg"), ("all-leads-inverted", "upside down")]
)
def test_a_fault_is_named_and_gives_no_infarct(analyzer, data_dir, name, note):
    with pytest.warns(EcgWarning) as caught:
        summary = analyzer(data_dir / "misread" / f"{name}.hea").summary()
    assert note in str(caught[0].message)
    assert {each["label"] for each in summary["statements"]} == {"SBRAD"}
    assert summary["diagnosis"] is summary["measurements"]["qrs_axis_deg"] is None


def test_swapped_chest_leads_leave_the_limb_leads_their_axes(analyzer):
    with pytest.warns(EcgWarning, match="V1 and V5 look swapped|read in those leads"):
        twelve = analyzer(hooked_up(heart(axis=-45)[0], V1_AND_V5)).twelve_leads
    said = {each["label"] for each in twelve.statements}
    assert "LAD" in said - RHYTHMS
    assert said.isdisjoint({"NORM", "RVH", "CRBBB", *INFARCTS - {"IMI"}})
    assert twelve.measurements["leads"]["V1"]["r_mv"] is None


def test_every_interface_tells_of_it_once(analyzer):
    recording = hooked_up(heart()[0], ARMS)
    for read in (analyzer, analyzer.statements, analyzer.beats, load_pipeline(CLASSIFICATION, "diagnosis"), embed):
        with warnings.catch_warnings(record=True, action="always") as caught:
            read(recording)
        assert [str(note.message) for note in caught].count(ARMS.note) == 1
