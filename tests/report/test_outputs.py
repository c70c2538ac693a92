"""No writer loses a file that is not its own."""

import pytest
import wfdb

from ecg_lm import EcgError, report
from tests.hearts import heart
from tests.helpers import synthetic, write_wfdb

WRITERS = {
    "a.html": report.write_report,
    "a.csv": report.write_beats,
    "a.q1c": report.write_annotations,
    "a.png": report.write_plot,
    "a.pdf": report.write_plot,
    "a.svg": report.write_plot,
}


@pytest.fixture(scope="module")
def analysis(analyzer):
    return analyzer(synthetic(6)[0], 250)


@pytest.mark.parametrize("name", WRITERS)
def test_a_writer_replaces_only_its_own(analysis, tmp_path, name):
    write, path = WRITERS[name], tmp_path / name
    path.write_text("mine")
    with pytest.raises(EcgError, match="--overwrite"):
        write(analysis, path)
    assert path.read_text() == "mine"
    write(analysis, path, overwrite=True)
    write(analysis, path)
    with pytest.raises(EcgError, match="--overwrite"):
        (report.write_report if name == "a.csv" else report.write_beats)(analysis, path)


@pytest.mark.parametrize("name", ["a.pdf", "a.svg"])
def test_a_sheet_is_known_again(analyzer, analysis, tmp_path, name):
    report.write_plot(analyzer(heart()[0]), path := tmp_path / name)
    sheet = path.read_bytes()
    report.write_plot(analysis, path)
    assert path.read_bytes() != sheet


def test_annotations_that_were_corrected_are_kept(analysis, tmp_path):
    report.write_annotations(analysis, path := tmp_path / "a.ecglm")
    data = bytearray(path.read_bytes())
    data[-3] = data[-3] & 3 | 5 << 2  # the last beat becomes ventricular
    path.write_bytes(data)
    assert wfdb.rdann(str(tmp_path / "a"), "ecglm").symbol[-1] == "V"
    with pytest.raises(EcgError, match="--overwrite"):
        report.write_annotations(analysis, path)


def test_an_input_is_never_an_output(cli, analyzer, tmp_path):
    write_wfdb(tmp_path / "a", synthetic(6)[0], 250)
    header, signal = tmp_path / "a.hea", tmp_path / "a.dat"
    with pytest.raises(EcgError, match="is an input"):
        report.write_beats(analyzer(header), signal, overwrite=True)
    assert "is an input" in cli("analyze", header, "--csv", signal, "--overwrite", status=1).err


def test_a_folder_is_refused_before_any_work_and_may_be_run_again(cli, tmp_path):
    for name in "ab":
        write_wfdb(tmp_path / name, synthetic(6)[0], 250)
    (tmp_path / "b.ecglm").write_text("a cardiologist's")
    command = ("analyze", tmp_path, "--csv", tmp_path, "--annotations", tmp_path)
    assert "--overwrite" in cli(*command, status=1).err
    assert not list(tmp_path.glob("*.csv"))
    assert cli(*command, "--overwrite").out == cli(*command).out
