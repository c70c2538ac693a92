import email.utils
import hashlib
import io
import os
import time
import zipfile
from http.server import BaseHTTPRequestHandler

import pytest
import wfdb

from ecg_lm import EcgError, EcgWarning
from ecg_lm.data import load_database, transfer
from tests.helpers import serving, synthetic, write_wfdb

X, PEAKS = synthetic(rate=360)


class Mirror(BaseHTTPRequestHandler):
    def do_GET(self):
        name, start = self.path.split("/", 3)[3], int(self.headers.get("Range", "=0").split("=")[1].strip("-"))
        self.server.asked.append((name, start))
        body = self.server.files.get(name, b"")[start:]
        status, headers = (206 if start else 200) if name in self.server.files else 404, {}
        if self.server.refusals.get(name):
            (status, headers), body = self.server.refusals[name].pop(0), b""
        self.send_response(status)
        for header in (headers | {"Content-Length": len(body)}).items():
            self.send_header(*header)
        self.end_headers()
        self.wfile.write(body[: min(self.server.each, max(0, self.server.reach - start))])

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
        server.asked, server.waits, server.refusals, server.each, server.reach = [], [], {}, 10**9, 10**9
        monkeypatch.setenv("ECG_LM_MIRROR", server.url)
        monkeypatch.setenv("no_proxy", "127.0.0.1")
        monkeypatch.setattr(transfer, "time", type("Clock", (), {"sleep": server.waits.append, "time": time.time}))
        yield server


@pytest.fixture
def load(tmp_path):
    return lambda name="mitdb": load_database(name, tmp_path / "data", split="all", download=True)


def test_a_broken_download_backs_off_and_resumes(mirror, load, tmp_path):
    mirror.reach = 3000
    with pytest.raises(EcgError, match="resume"):
        load()
    assert mirror.waits == [0.5, 1, 2, 4]
    assert not (tmp_path / "data" / "mitdb").exists()
    mirror.reach, mirror.asked = 10**9, []
    row = load()[0]
    assert ("100.dat", 3000) in mirror.asked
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


def test_an_attempt_that_makes_progress_is_not_counted(mirror, load):
    mirror.each = 4000
    assert (len(load()), mirror.waits) == (2, [])


def test_retry_after_is_honoured(mirror, load):
    later = email.utils.formatdate(time.time() + 300, usegmt=True)
    mirror.refusals["100.dat"] = [(429, {"Retry-After": "7"}), (503, {"Retry-After": later})]
    assert len(load()) == 2
    assert mirror.waits == [7, pytest.approx(280, abs=20)]


def test_a_missing_file_is_asked_for_once(mirror, load):
    del mirror.files["100.dat"]
    with pytest.raises(EcgError, match=r"100\.dat.*404"):
        load()
    assert mirror.asked.count(("100.dat", 0)) == 1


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
