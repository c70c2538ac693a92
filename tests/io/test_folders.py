import numpy as np
import pytest
import wfdb

from ecg_lm import EcgError, read_recording
from ecg_lm.io.formats.folders import PassedOverNotice
from ecg_lm.io.read import files_of, find_recordings
from tests.helpers import synthetic, write_wfdb

X, PEAKS = synthetic(8)


def listed(folder):
    return [path.relative_to(folder).as_posix() for path in find_recordings(folder)]


def test_linked_folders_are_read_once(tmp_path):
    for place in ("study/own/a", "elsewhere/b", "unrelated/c"):
        write_wfdb(tmp_path / place, X, 250)
    study = tmp_path / "study"
    links = {"alias": "study/own", "site": "elsewhere", "twice": "elsewhere", "own/loop": "study", "up": ""}
    for name, target in links.items():
        (study / name).symlink_to(tmp_path / target)
    assert listed(study) == ["own/a.hea", "site/b.hea"]


def test_a_broken_link_is_named(tmp_path):
    (tmp_path / "a.edf").symlink_to(tmp_path / "gone.edf")
    (tmp_path / "site").symlink_to(tmp_path / "unmounted")
    with pytest.warns(PassedOverNotice, match=": site"):
        (path,) = find_recordings(tmp_path)
    with pytest.raises(EcgError, match=r"a\.edf.*no such file"):
        read_recording(path)


def test_files_of_intervals_beside_signals(tmp_path):
    write_wfdb(tmp_path / "a", X, 250)
    for name in ("a.rr", "b.hrm", "c.ibi"):
        (tmp_path / name).write_text("800\n810\n")
    with pytest.warns(PassedOverNotice, match=r"1 file was passed over.*a\.rr"):
        assert listed(tmp_path) == ["a.hea", "b.hrm", "c.ibi"]


def test_the_files_of_a_record(tmp_path):
    def names(name):
        return [path.name for path in files_of(tmp_path / name)]

    for name in ("s1", "s2"):
        write_wfdb(tmp_path / name, X, 250)
    wfdb.wrann("s1", "atr", PEAKS, ["N"] * len(PEAKS), write_dir=str(tmp_path))
    (tmp_path / "m.hea").write_text("m/3 1 250 4500\ns1 2000\n~ 500\ns2 2000\n")
    assert names("m") == ["m.hea", "s1.hea", "s2.hea", "s1.dat", "s2.dat"]
    assert (names("s1.dat"), names("s1.atr")) == (["s1.dat", "s1.hea"], ["s1.atr", "s1.hea"])
    (tmp_path / "s1.dat").unlink()
    (tmp_path / "s2.hea").write_text("?")
    assert (names("s1.hea"), names("s2.hea")) == (["s1.hea", "s1.atr"], ["s2.hea", "s2.dat"])
    assert names("absent.edf") == ["absent.edf"]
    np.save(tmp_path / "s2.npy", X)
    assert names("s2.npy") == ["s2.npy"]
