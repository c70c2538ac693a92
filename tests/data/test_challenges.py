from collections import Counter

import h5py
import numpy as np
import pandas as pd
import pytest

from ecg_lm import EcgError, EcgWarning
from ecg_lm.data import DATABASES, load_database
from ecg_lm.data.database import split_of
from ecg_lm.data.hospitals import CODE_OF_WORD, SNOMED_NAMES
from ecg_lm.io.leads import STANDARD_LEADS
from ecg_lm.storage import saved_json
from tests.helpers import synthetic, twelve_leads, write_wfdb


def challenge_record(path, *comments, seed=None):
    write_wfdb(
        path,
        twelve_leads(2, seed=seed or int(path.name[-4:]) + len(path.name) * 1000),
        100,
        STANDARD_LEADS,
        comments=list(comments),
    )


@pytest.fixture
def download(tmp_path):
    training = tmp_path / "1.0.3" / "training"
    challenge_record(training / "chapman_shaoxing/g11/JS10646", "Age: 85", "Sex: Male", "Dx: 164889003,59118001")
    challenge_record(training / "ningbo/g1/JS10647", "Age: NaN", "Sex: Unknown", "Dx: 426177001, 12345,")
    challenge_record(training / "cpsc_2018/g1/A0001", "Age: -1", "Sex: F", "Dx: RBBB,PVC")
    challenge_record(training / "Training_WFDB/A0001", "Age: -1", "Sex: F", "Dx: RBBB,PVC")
    for name in ("HR00001", "HR00002", "HR00003"):
        challenge_record(training / "ptb-xl/g1" / name, "Dx: 426783006")
    return training.parent


def test_a_challenge_folder_is_read_as_downloaded(download):
    rows = load_database("cinc2021", download, split="all")
    cpsc, *ptbxl, chapman, ningbo = rows
    assert [row["source"] for row in (cpsc, chapman, ningbo)] == ["cpsc_2018", "chapman_shaoxing", "ningbo"]
    assert chapman["statements"].tolist() == ["atrial fibrillation", "right bundle branch block"]
    assert rows.features["labels"].feature.int2str(chapman["labels"]) == chapman["statements"].tolist()
    assert (chapman["age"], chapman["sex"], chapman["array"].shape) == (85, "male", (200, 12))
    assert (cpsc["snomed_codes"].tolist(), cpsc["sex"]) == (["59118001", "164884008"], "female")
    assert (ningbo["statements"].tolist(), ningbo["sex"]) == (["sinus bradycardia", "12345"], None)
    assert np.isnan([cpsc["age"], ningbo["age"]]).all()
    assert [row["split"] for row in ptbxl] == ["train"] * 3


def test_one_command_trains_on_the_challenge_past_its_bad_records(tmp_path, cli):
    def write(name, signal, codes="426177001"):
        write_wfdb(tmp_path / "cinc2021" / name, signal, 100, STANDARD_LEADS, comments=[f"Dx: {codes}"])

    for number, name in enumerate([*(f"E{n:05d}" for n in range(24)), "HR00001", "HR00002"]):
        write(name, twelve_leads(6, seed=number) * (1 + number % 2), ("426177001", "164889003,59118001")[number % 2])
    write("A0001", 100 * twelve_leads(6, seed=99))
    write("A0002", np.zeros((600, 12)), "164890007")
    write("A0003", np.full((600, 12), np.nan))
    (tmp_path / "cinc2021" / "S23074.hea").write_text("S23074 12 500 500000/mV 16 0 15 31255 0 I\n")
    printed = cli("finetune", "--database", "cinc2021", "--data", tmp_path, "--output", tmp_path / "model").err
    assert all(words in printed for words in ("Record S23074 is left out", "Skipped A0001"))
    splits = pd.read_csv(tmp_path / "model" / "splits.csv", index_col="file")["split"]
    assert ("A0001" in splits, splits["HR00001"], splits["HR00002"]) == (False, "train", "train")
    thresholds = saved_json(tmp_path / "model", "config.json")["thresholds"]
    assert set(thresholds) == {"sinus bradycardia", "atrial fibrillation", "right bundle branch block"}
    card = (tmp_path / "model" / "README.md").read_text(encoding="utf-8")
    assert all(words in card for words in ("Reyna et al. 2021", "finetune --database=cinc2021"))


def test_chapman_reads_the_hospitals_own_table(tmp_path):
    challenge_record(tmp_path / "JS00002", "Age: 59", "Sex: Male", "Dx: 426177001")
    rows = [("MUSE_1", "AFIB", "RBBB", 85, 114, 356, 81, -27), ("MUSE_2", "SB", "NONE", 59, 92, 432, 76, None)]
    titles = ["FileName", "Rhythm", "Beat", "PatientAge", "QRSDuration", "QTInterval", "RAxis", "TAxis"]
    pd.DataFrame(rows, columns=titles).to_excel(tmp_path / "Diagnostics.xlsx", index=False)
    (row,) = DATABASES["chapman"].rows(tmp_path)
    assert (row["acronyms"], row["machine_qrs_ms"], row["machine_qt_ms"]) == (["SB"], 92, 432)
    assert np.isnan(row["machine_t_axis_deg"])
    pd.DataFrame(rows[::-1], columns=titles).to_excel(tmp_path / "Diagnostics.xlsx", index=False)
    with pytest.raises(EcgError, match="do not line up"):
        list(DATABASES["chapman"].rows(tmp_path))


def test_a_damaged_record_is_named_at_every_load_and_left_out(tmp_path):
    for name in ("JS01051", "JS01053", "S0001"):
        challenge_record(tmp_path / name, "Dx: 426177001")
    for name in ("JS01052", "S23074"):
        (tmp_path / f"{name}.hea").write_text(f"{name} 12 500 500000/mV 16 0 15 31255 0 I\n")
    (tmp_path / "JS01053.dat").write_bytes(b"\0\0")
    for _ in range(2):
        with pytest.warns(EcgWarning) as caught:
            assert list(load_database("cinc2021", tmp_path, split="all")["record"]) == ["JS01051", "S0001"]
        assert [str(note.message).split()[1] for note in caught] == ["JS01052", "JS01053", "S23074"]
    assert list(load_database("cinc2021", tmp_path, split="all", sources="ptb")["record"]) == ["S0001"]


@pytest.mark.parametrize("issued", [True, False])
def test_samitrop_as_issued_and_as_records(tmp_path, issued):
    signals = {exam: twelve_leads(7, 400, seed=exam) for exam in (31, 5)}
    if issued:
        swapped = [0, 1, 2, 4, 5, 3, *range(6, 12)]  # aVL, aVF, aVR, as some of its authors' files have them
        with h5py.File(tmp_path / "exams.hdf5", "w") as file:
            file["tracings"] = [np.pad(signal[:, swapped], ((648, 648), (0, 0))) for signal in signals.values()]
        table = "exam_id,age,is_male,normal_ecg,death,timey\n31,60,True,False,True,1.5\n5,41,False,True,False,2.25\n"
    else:
        for exam, signal in signals.items():
            write_wfdb(tmp_path / str(exam), signal, 400, STANDARD_LEADS)
        table = "exam_id,age,sex,normal_ecg,death,years\n31,60,M,0,1,1.5\n5,41,F,1,0,2.25\n"
    (tmp_path / ("exams.csv" if issued else "outcomes.csv")).write_text(table)
    rows = load_database("samitrop", tmp_path, split="all")
    facts = [tuple(row[name] for name in ("record", "age", "sex", "normal_ecg", "death", "years")) for row in rows]
    assert facts == [("31", 60, "male", 0, 1, 1.5), ("5", 41, "female", 1, 0, 2.25)]
    np.testing.assert_allclose(rows[1]["array"], signals[5], atol=0.003)
    if issued:
        (tmp_path / "exams.csv").write_text(table.rpartition("5,41")[0])
        with pytest.raises(EcgError, match="do not line up"):
            load_database("samitrop", tmp_path)


def test_samitrop_is_not_downloaded(tmp_path):
    with pytest.raises(EcgError, match="zenodo"):
        load_database("samitrop", tmp_path, download=True)


def test_chapman_is_one_source_of_the_challenge(download):
    (alone,) = load_database("chapman", download, split="all")
    (among,) = load_database("cinc2021", download / "training", split="all", sources="chapman_shaoxing")
    assert (alone["record"], alone["patient"], alone["split"]) == ("JS10646", among["patient"], among["split"])
    assert np.isnan(alone["machine_qt_ms"])


def test_one_signal_under_two_names_is_one_patient(tmp_path):
    for name, seed in (("A0101", 1), ("E00001", 2), ("Q0048", 1)):
        challenge_record(tmp_path / name, "Dx: 426783006", seed=seed)
    patients = load_database("cinc2021", tmp_path, split="all").with_format(None)["patient"][:]
    assert patients == ["cinc2021/A0101", "cinc2021/E00001", "cinc2021/A0101"]


@pytest.mark.parametrize(
    ("sources", "message"), [("mayo", "Choose from"), (["ningbo", "georgia"], "no record of georgia")]
)
def test_a_source_that_is_not_there(download, sources, message):
    with pytest.raises(EcgError, match=message):
        load_database("cinc2021", download, sources=sources)


@pytest.mark.parametrize(("name", "message"), [("cinc2021", "#Dx"), ("cinc2015", "verdict")])
def test_a_header_without_its_label_is_refused(tmp_path, name, message):
    challenge_record(tmp_path / "E00001", "Age: 50")
    with pytest.raises(EcgError, match=message):
        load_database(name, tmp_path)


def test_an_alarm_keeps_only_its_ecg(tmp_path):
    x = synthetic(4)[0]
    options = {"comments": ["Ventricular_Tachycardia", "True alarm"]}
    write_wfdb(tmp_path / "training" / "v100s", np.stack([x, -x, x], 1), 250, ["V", "II", "PLETH"], **options)
    (row,) = load_database("cinc2015", tmp_path, split="all")
    assert (row["leads"].tolist(), row["alarm"], row["label"]) == (["II", "V"], "ventricular_tachycardia", 1)
    np.testing.assert_allclose(row["array"][:, 0], -x, atol=0.005)


def test_names_are_distinct():
    assert len(set(SNOMED_NAMES.values())) == len(SNOMED_NAMES)
    assert set(CODE_OF_WORD.values()) <= set(SNOMED_NAMES)


def test_every_listed_code_has_a_name(data_dir):
    for name in ("chapman", "cinc2021"):
        rows = load_database(name, split="all").with_format(None)
        unnamed = {code for codes in rows["snomed_codes"][:] for code in codes} - set(SNOMED_NAMES)
        assert unnamed <= {"251238007", "251211000", "6180003"}  # in Ningbo's headers, but not in the Challenge's lists
    assert Counter(rows["source"][:])["georgia"] >= 74


def test_chapman_has_the_machines_values(data_dir):
    row = next(row for row in load_database("chapman", split="all") if row["record"] == "JS00005")
    assert (row["acronyms"].tolist(), row["machine_qrs_ms"]) == (["AF", "STDD", "STTC"], 114)
    assert "atrial flutter" in row["statements"]


def test_ltafdb_has_beats_and_rhythms(data_dir, tmp_path):
    for suffix in (".hea", ".atr"):  # one day: all 84 take a minute
        (tmp_path / f"00{suffix}").symlink_to(data_dir / "ltafdb" / f"00{suffix}")
    (row,) = load_database("ltafdb", tmp_path, split="all", signals=False)
    assert row["split"] == split_of(row["patient"])
    assert np.bincount(row["beat_labels"]).tolist() == [105_416, 53, 778]
    assert Counter(row["rhythms"].tolist()) == {"AFIB": 44, "VT": 40, "N": 5}
    assert (row["sampling_rate"], row["length"]) == (128, 9_661_440)
