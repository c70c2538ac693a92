import pytest

from ecg_lm import EcgError, EcgWarning
from ecg_lm.io.label_table import FileFinder, candidates, find_column, read_label_table

CLEAN = "file,label,patient\n001.npy,af,07\n002.npy,None,7\n"


@pytest.fixture
def read(tmp_path):
    for name in ("001.npy", "002.npy"):
        (tmp_path / name).touch()

    def read(content, **chosen):
        (path := tmp_path / "labels.csv").write_bytes(content if isinstance(content, bytes) else content.encode())
        return read_label_table(path, FileFinder(tmp_path, path), chosen)

    return read


@pytest.mark.parametrize(
    "content",
    [
        CLEAN,
        CLEAN.replace(",", ";"),
        CLEAN.replace(",", "\t"),
        CLEAN.replace(",", " , "),
        CLEAN.replace(",", "   "),
        CLEAN.replace("\n", "\r\n\r\n"),
        CLEAN.encode("utf-16"),
        CLEAN.encode("utf-8-sig"),
        "My study\n" + CLEAN,
        'My 12" study\n' + CLEAN,
        "# " + CLEAN + "# a comment\n",
        f"```csv\n{CLEAN}```\n",
        CLEAN.replace("file,label,patient", "File name,Class,Subject ID"),
    ],
)
def test_variants(read, content):
    names, rows = read(content)
    assert [candidates(names, role) for role in ("file", "label", "patient")] == [[name] for name in names]
    assert [cells for _, cells in rows] == [["001.npy", "af", "07"], ["002.npy", "None", "7"]]


def test_rows_keep_their_lines_and_their_extra_cells(read):
    _, rows = read(CLEAN + '001.npy,"two\nlines",1\n\n002.npy,n/a\n001.npy,af,flutter,2\n')
    assert rows[2:] == [
        (4, ["001.npy", "two\nlines", "1"]),
        (7, ["002.npy", None, None]),
        (8, ["001.npy", "af", "flutter", "2"]),
    ]


def test_a_table_without_a_header_is_files_and_labels(read):
    assert read("001,af\n002,normal\n") == (["file", "label"], [(1, ["001", "af"]), (2, ["002", "normal"])])


def test_covariates_under_a_heading_and_in_another_case(read):
    names, rows = read("Cohort of 2024\nAge;SEX\n66,5;F\n#DIV/0!;M\n70;M\n")
    assert [find_column(names, name) for name in ("age", "Sex", "weight")] == ["Age", "SEX", None]
    assert [cells for _, cells in rows] == [["66,5", "F"], [None, "M"], ["70", "M"]]
    assert read("My study\nFILE,Brugada\n001,yes\n", label=["brugada"]).names == ["FILE", "Brugada"]


def test_utf_8_is_no_code_page_however_odd_its_text(read):
    label = "Nibo \U0001f468\u200d\U0001f4bb \u2705"
    table = f"file,label,patient,age\nr0.npy,{label},p0,66.5\nr1.npy,fast,p1,41.25\nr2.npy,{label},p2,70\n"
    assert read(table).rows[0][1][1] == label


def test_a_code_page_is_named(read):
    with pytest.warns(EcgWarning, match="cp1252.*'sévère'"):
        assert read(CLEAN.replace("af", "sévère").encode("cp1252")).rows[0][1][1] == "sévère"


def test_an_unclosed_quote_is_refused(read):
    with pytest.raises(EcgError, match="never closed"):
        read(CLEAN.replace("af", '"af'))
