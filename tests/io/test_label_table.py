import pytest

from ecg_lm import EcgError
from ecg_lm.errors import Problems
from ecg_lm.finetuning.items import row_items
from ecg_lm.finetuning.layouts import load_table
from ecg_lm.finetuning.loading import load_labels

CLEAN = "file,label,patient\n001.npy,af,07\n002.npy,None,7\n"


@pytest.fixture
def read(tmp_path):
    for name in ("001.npy", "002.npy"):
        (tmp_path / name).touch()

    def read(content):
        (tmp_path / "labels.csv").write_bytes(content if isinstance(content, bytes) else content.encode())
        table = load_table(tmp_path, None, {}, True, problems := Problems())
        items = load_labels(table, row_items(table, None, None, problems), "recordings", None, problems).items
        problems.raise_any()
        return [(item.path.name, *item.labels, item.patient) for item in items]

    return read


@pytest.mark.parametrize(
    "content",
    [
        CLEAN,
        CLEAN.replace(",", ";"),
        CLEAN.replace(",", "\t"),
        CLEAN.replace(",", " , "),
        CLEAN.replace("\n", "\r\n\r\n"),
        CLEAN.replace(".npy", ""),
        CLEAN.encode("utf-16"),
        CLEAN.encode("utf-8-sig"),
        "My study\n" + CLEAN,
        CLEAN.replace("file,label,patient", "File name,Class,Subject ID"),
    ],
)
def test_variants(read, content):
    assert read(content) == [("001.npy", "af", "07"), ("002.npy", "None", "7")]


def test_every_problem_is_named_at_once(read):
    with pytest.raises(EcgError, match=r"(?s)more cells.*003.npy' is not in.*line 5: 001.npy has no label"):
        read(CLEAN + "003.npy,af,1\n001.npy,,2\n001.npy,af,flutter,2\n")
