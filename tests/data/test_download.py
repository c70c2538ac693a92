import email.utils
import hashlib
import io
import os
import threading
import time
import zipfile
from http.server import BaseHTTPRequestHandler

import numpy as np
import pooch.core
import pytest
import urllib3.util.retry
import wfdb

from ecg_lm import EcgError, EcgWarning
from ecg_lm.data import load_database
from ecg_lm.io.leads import STANDARD_LEADS
from tests.helpers import serving, synthetic, twelve_leads, write_wfdb

X, PEAKS = synthetic(rate=360)


class Mirror(BaseHTTPRequestHandler):
    def do_GET(self):
        name = self.path.split("/", 3)[3]
        self.server.asked.append(name)
        self.server.before(name)
        body = self.server.files.get(name, b"")
        status, headers = 200 if name in self.server.files else 404, {}
        if self.server.refusals.get(name):
            (status, headers), body = self.server.refusals[name].pop(0), b""
        self.send_response(status)
        for header in (headers | {"Content-Length": len(body)}).items():
            self.send_header(*header)
        self.end_headers()
        self.wfile.write(body[: self.server.reach])

    def log_message(self, *args):
        pass


def sums(files):
    return "".join(f"{hashlib.sha256(body).hexdigest()} {name}\n" for name, body in sorted(files.items())).encode()


@pytest.fixture
def mirror(tmp_path, monkeypatch):
    for name in ("100", "103"):
        source = write_wfdb(tmp_path / "source" / name, X[:, None] * [1, -1], 360, ["MLII", "V1"]).parent
        wfdb.wrann(name, "atr", PEAKS, ["A", *"N" * (len(PEAKS) - 1)], write_dir=str(source))
    files = {path.name: path.read_bytes() for path in source.iterdir()} | {"RECORDS": b"100\n103\n"}
    with serving(Mirror) as server:
        server.files = files | {"SHA256SUMS.txt": sums(files)}
        server.asked, server.waits, server.refusals, server.reach = [], [], {}, 10**9
        server.before = lambda name: None
        monkeypatch.setenv("ECG_LM_MIRROR", server.url)
        monkeypatch.setenv("no_proxy", "127.0.0.1")
        for module in (pooch.core, urllib3.util.retry):
            monkeypatch.setattr(module, "time", type("Clock", (), {"sleep": server.waits.append, "time": time.time}))
        yield server


@pytest.fixture
def load(tmp_path):
    return lambda name="mitdb", **options: load_database(name, tmp_path / "data", split="all", download=True, **options)


def test_a_broken_download_backs_off_and_resumes(mirror, load, tmp_path):
    mirror.reach = 3000
    with pytest.raises(EcgError, match="resume"):
        load()
    assert set(mirror.waits) == {1, 2, 3, 4}
    assert not (tmp_path / "data" / "mitdb").exists()
    mirror.reach, mirror.asked = 10**9, []
    row = load()[0]
    assert "100.dat" in mirror.asked
    assert "100.atr" not in mirror.asked
    assert (row["peaks"].tolist(), row["beat_labels"][:2].tolist()) == (PEAKS.tolist(), [1, 0])
    mirror.asked = []
    assert (len(load()), mirror.asked) == (2, [])


def test_a_download_fills_an_empty_folder(mirror, load, tmp_path, monkeypatch):
    replace = os.replace

    def as_on_windows(source, target):
        assert not os.path.isdir(target)
        replace(source, target)

    monkeypatch.setattr(os, "replace", as_on_windows)
    (tmp_path / "data" / "mitdb").mkdir(parents=True)
    assert len(load()) == 2


def test_files_come_over_several_connections_and_as_ordinary_files(mirror, load, tmp_path):
    together = threading.Barrier(2, timeout=20)
    mirror.before = lambda name: name.endswith(".dat") and together.wait()
    assert (len(load()), mirror.waits) == (2, [])
    assert (tmp_path / "data" / "mitdb" / "100.dat").stat().st_mode == (tmp_path / "source" / "100.dat").stat().st_mode


def test_retry_after_is_honoured(mirror, load):
    later = email.utils.formatdate(time.time() + 300, usegmt=True)
    mirror.refusals["100.dat"] = [(429, {"Retry-After": "7"}), (503, {"Retry-After": later})]
    assert len(load()) == 2
    assert mirror.waits == [7, pytest.approx(280, abs=20)]


def test_a_missing_file_is_asked_for_once(mirror, load):
    del mirror.files["100.dat"]
    with pytest.raises(EcgError, match=r"100\.dat.*404"):
        load()
    assert mirror.asked.count("100.dat") == 1


def test_a_wrong_checksum_leaves_no_database(mirror, load, tmp_path):
    mirror.files["100.dat"] = mirror.files["100.dat"][::-1]
    with pytest.raises(EcgError, match="checksum"):
        load()
    assert not (tmp_path / "data" / "mitdb").exists()


@pytest.mark.parametrize("kept", [0, 73, 3 * 73, 4 * 73 - 3, 4 * 73 + 20])
def test_a_short_or_absent_list_is_made_up_from_the_records(mirror, load, kept):
    listed = mirror.files.pop("SHA256SUMS.txt")
    mirror.files |= {"SHA256SUMS.txt": listed[:kept]} if kept else {}
    with pytest.warns(EcgWarning, match="no published checksum"):
        assert list(load()["record"]) == ["100", "103"]


def test_a_database_that_may_be_short_mends_itself(mirror, load, tmp_path):
    whole = dict(mirror.files)
    del mirror.files["RECORDS"]
    mirror.files["SHA256SUMS.txt"] = whole["SHA256SUMS.txt"][:250]
    with pytest.raises(EcgError, match="cut off"):
        load()
    mirror.files["SHA256SUMS.txt"] = whole["SHA256SUMS.txt"][: 3 * 73]
    assert len(load()) == 1
    mirror.files = whole
    assert len(load()) == 2
    (tmp_path / "data" / "mitdb" / "103.atr").unlink()
    assert len(load()) == 2


@pytest.mark.parametrize("packed", [False, True])
def test_the_2017_challenge_in_both_layouts(mirror, load, tmp_path, packed):
    header = write_wfdb(tmp_path / "A00001", X, 300, ["ECG"])
    record = {"A00001.hea": header.read_bytes().replace(b".dat", b".mat")}
    record["A00001.mat"] = header.with_suffix(".dat").read_bytes()
    files = {f"A00/{name}": body for name, body in record.items()}
    files |= {"RECORDS": b"A00/A00001\n", "REFERENCE-v3.csv": b"A00/A00001,A\n"}
    mirror.files = {f"training/{name}": body for name, body in (files | {"SHA256SUMS": sums(files)}).items()}
    if packed:
        with zipfile.ZipFile(content := io.BytesIO(), "w") as archive:
            for name, body in record.items():
                archive.writestr(f"training2017/{name}", body)
        mirror.files["training2017.zip"] = content.getvalue()
        with pytest.warns(EcgWarning, match="no published checksum"):
            load("cinc2017")
    row = load("cinc2017")[0]
    assert (row["record"], row["label"], len(row["array"])) == ("A00001", 1, len(X))
    (folder := tmp_path / "data" / "cinc2017").rename(folder.with_name("1.0.0"))
    assert len(load_database("cinc2017", folder.with_name("1.0.0"), split="all")) == 1


def challenge_files(tmp_path, place, signal, leads, comments):
    header = write_wfdb(tmp_path / place, signal, 100, leads, comments=comments)
    text = header.read_bytes().replace(b".dat", b".mat")
    return {f"{place}.hea": text, f"{place}.mat": header.with_suffix(".dat").read_bytes()}


def test_the_2015_challenge_keeps_its_lists_under_training(mirror, load, tmp_path):
    files = challenge_files(tmp_path, "a103l", X[:, None] * [1, -1], ["II", "V"], ["Asystole", "False alarm"])
    files |= {"RECORDS": b"a103l\n"}
    mirror.files = {f"training/{name}": body for name, body in (files | {"SHA256SUMS": sums(files)}).items()}
    assert list(load("cinc2015")["alarm"]) == ["asystole"]


def test_only_the_sources_asked_for_are_fetched(mirror, load, tmp_path):
    places = ["training/georgia/g1/E00001", "training/ningbo/g1/JS10647"]
    files = {"RECORDS": "\n".join(places).encode()}
    for seed, place in enumerate(places):
        files |= challenge_files(tmp_path, place, twelve_leads(2, seed=seed), STANDARD_LEADS, ["Dx: 426783006"])
    mirror.files = files | {"SHA256SUMS.txt": sums(files)}
    for sources, fetched in (("georgia", places[:1]), (["georgia", "ningbo"], places[1:]), ("ningbo", [])):
        mirror.asked.clear()
        assert set(load("cinc2021", sources=sources)["source"]) == set(np.atleast_1d(sources))
        assert [name[:-4] for name in mirror.asked if name.endswith(".mat")] == fetched
    assert not mirror.asked


def test_only_one_rate_of_ptbxl_is_fetched(mirror, load, tmp_path):
    files = {
        "scp_statements.csv": b",diagnostic_class\nNORM,NORM\n",
        "ptbxl_database.csv": b"ecg_id,patient_id,age,sex,strat_fold,scp_codes,filename_lr,filename_hr\n"
        b"1,7,50,0,1,{'NORM': 100},records100/a,records500/a\n",
        "RECORDS": b"records100/a\nrecords500/a\n",
    }
    for rate in (100, 500):
        write_wfdb(tmp_path / f"records{rate}/a", twelve_leads(2, rate), rate, STANDARD_LEADS)
        files |= {name: (tmp_path / name).read_bytes() for name in (f"records{rate}/a.hea", f"records{rate}/a.dat")}
    mirror.files = files | {"SHA256SUMS.txt": sums(files)}
    assert load("ptbxl")[0]["sampling_rate"] == 100
    assert not any(name.startswith("records500") for name in mirror.asked)
    mirror.refusals["records500/a.dat"] = [(401, {})]
    with pytest.raises(EcgError, match=r"incomplete.*401"):
        load("ptbxl", sampling_rate=500)
    assert load("ptbxl", sampling_rate=500)[0]["sampling_rate"] == 500
