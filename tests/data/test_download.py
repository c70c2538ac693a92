import hashlib
from http.server import BaseHTTPRequestHandler

import pytest
import wfdb

from ecg_lm import EcgError
from ecg_lm.data import load_database
from tests.helpers import serving, synthetic, write_wfdb

X, PEAKS = synthetic(rate=360)


class Mirror(BaseHTTPRequestHandler):
    def do_GET(self):
        name, start = (
            self.path.removeprefix("/mitdb/1.0.0/"),
            int(self.headers.get("Range", "=0").split("=")[1].strip("-")),
        )
        body = self.server.files[name][start:]
        self.server.starts.append(start)
        self.send_response(206 if start else 200)
        self.send_header("Content-Length", str(len(body)))
        self.end_headers()
        self.wfile.write(body[: self.server.limit])

    def log_message(self, *args):
        pass


@pytest.fixture
def mirror(tmp_path, monkeypatch):
    source = write_wfdb(tmp_path / "source" / "100", X, 360, ["MLII"]).parent
    write_wfdb(source / "100", X[:, None] * [1, -1], 360, ["MLII", "V1"])
    wfdb.wrann("100", "atr", PEAKS, ["A", *"N" * (len(PEAKS) - 1)], write_dir=str(source))
    files = {path.name: path.read_bytes() for path in source.iterdir()}
    sums = "".join(f"{hashlib.sha256(body).hexdigest()} {name}\n" for name, body in files.items())
    with serving(Mirror) as server:
        server.files, server.starts, server.limit = files | {"SHA256SUMS.txt": sums.encode()}, [], None
        monkeypatch.setenv("ECG_LM_MIRROR", server.url)
        monkeypatch.setenv("no_proxy", "127.0.0.1")
        yield server


def test_a_broken_download_resumes(mirror, tmp_path):
    mirror.limit = 1000
    with pytest.raises(EcgError, match="resume"):
        load_database("mitdb", tmp_path / "data", download=True)
    assert not (tmp_path / "data" / "mitdb").exists()
    mirror.limit, mirror.starts = None, []
    row = load_database("mitdb", tmp_path / "data", download=True)["ds2"][0]
    assert max(mirror.starts) == 3000
    assert (row["peaks"].tolist(), row["beat_labels"][:2].tolist()) == (PEAKS.tolist(), [1, 0])


def test_a_wrong_checksum_leaves_no_database(mirror, tmp_path):
    mirror.files["100.dat"] = mirror.files["100.dat"][::-1]
    with pytest.raises(EcgError, match="checksum"):
        load_database("mitdb", tmp_path / "data", download=True)
    assert not (tmp_path / "data" / "mitdb").exists()
