import json
import re
import shutil
from pathlib import Path

import pandas as pd
import pytest
from datasets import Dataset

import ecg_lm
from ecg_lm import EcgError, EcgWarning
from ecg_lm.finetuning import finetune, run
from ecg_lm.io.read import as_source
from ecg_lm.pipelines import BEATS, CLASSIFICATION, load_pipeline
from ecg_lm.signal.cables import ARMS
from ecg_lm.signal.faults import examine
from tests.hearts import heart
from tests.helpers import synthetic, twelve_leads

OLD_MODEL = Path(__file__).parents[1] / "saved" / "v2-stored" / "roformer"


def test_one_command(labelled_folder, tmp_path, cli):
    metrics = json.loads(cli("finetune", labelled_folder, "--output", tmp_path, "--batch-size", 4, "--json").out)
    assert metrics["test"]["accuracy"] == 1
    assert {"metrics.json", "confusion_matrix.png", "learning_curves.png", "README.md"} < {
        p.name for p in tmp_path.iterdir()
    }
    assert str(labelled_folder) not in (tmp_path / "README.md").read_text()
    assert cli("classify", labelled_folder / "r2.hea", "--model", tmp_path).out.split()[1] == "fast"


def test_beats_from_a_data_set_with_new_labels(tmp_path):
    rows = []
    for seed in range(8):
        x, peaks = synthetic(seed=seed)
        for at in peaks[2::4]:
            x[at - 15 : at + 15] *= -1
        labels = ["odd" if i % 4 == 2 else "usual" for i in range(len(peaks))]
        rows.append({"array": x, "sampling_rate": 250, "peaks": peaks, "beat_labels": labels})
    assert finetune(Dataset.from_list(rows), tmp_path, task="beats", batch_size=1)["test"]["macro_f1"] > 0.95
    assert [beat["label"] for beat in load_pipeline(BEATS, tmp_path)(rows[0])] == rows[0]["beat_labels"]


@pytest.mark.parametrize(
    "start",
    [{"architecture": "cnn"}, {"architecture": "mlp"}, {"base": OLD_MODEL}, {"base": "rhythm"}],
    ids=["cnn", "mlp", "an old checkpoint", "rhythm"],
)
def test_other_starts(labelled_folder, tmp_path, start):
    finetune(labelled_folder, tmp_path, batch_size=4, **start)
    assert load_pipeline(CLASSIFICATION, tmp_path)(str(labelled_folder / "r0.hea"))[0]["label"] == "slow"


def test_several_labels_on_twelve_leads(tmp_path):
    rows = [
        {"array": twelve_leads(5, seed=i), "sampling_rate": 100, "labels": ["a", "b"][: 1 + i % 2]} for i in range(10)
    ]
    assert set(finetune(Dataset.from_list(rows), tmp_path, base="diagnosis", epochs=1)["test"]["classes"]) == {"a", "b"}
    assert load_pipeline(CLASSIFICATION, tmp_path).model.config.problem_type == "multi_label_classification"


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        ("r3.hea", "lost.hea", "lost.hea"),
        ("r3.hea,fast", "r3.hea,", "r3.hea has no label"),
        ("r3.hea,fast", "r3.hea,Fast", "one way"),
        ("r3.hea,fast", "r3.hea,fast.", "one way"),
    ],
)
def test_problems_are_named_before_training(labelled_folder, tmp_path, old, new, cause):
    (table := tmp_path / "labels.csv").write_text((labelled_folder / "labels.csv").read_text().replace(old, new))
    with pytest.raises(EcgError, match=cause):
        finetune(labelled_folder, tmp_path / "out", labels=table)
    assert not (tmp_path / "out").exists()


def test_another_vocabulary_is_refused(labelled_folder, tmp_path):
    base = shutil.copytree(ecg_lm.pretrained("rhythm"), tmp_path / "base")
    shutil.copytree(ecg_lm.pretrained("wave-elp"), base, dirs_exist_ok=True)
    with pytest.raises(EcgError, match="another vocabulary"):
        finetune(labelled_folder, tmp_path / "out", base=base)


def test_a_users_own_files_are_not_replaced(labelled_folder, tmp_path, cli):
    (tmp_path / "README.md").write_text("mine")
    assert "--overwrite" in cli("finetune", labelled_folder, "--output", tmp_path, status=1).err
    table = shutil.copy(labelled_folder / "labels.csv", tmp_path / "splits.csv")
    with pytest.raises(EcgError, match="is an input"):
        finetune(labelled_folder, tmp_path, labels=table, overwrite=True)
    assert (tmp_path / "README.md").read_text() == "mine"
    Path(table).unlink()
    printed = cli(
        "finetune", labelled_folder, "--output", tmp_path, "--overwrite", "--architecture", "cnn", "--epochs", 1
    )
    assert "a new cnn on wave-v2. Reading lead II" in printed.err
    assert load_pipeline(CLASSIFICATION, tmp_path).tokenizer.reads_all_leads


def test_an_interrupted_run_resumes_only_itself(labelled_folder, tmp_path, monkeypatch):
    def interrupt(*_):
        raise KeyboardInterrupt

    with monkeypatch.context() as patch:
        patch.setattr(run, "save_results", interrupt)
        with pytest.raises(KeyboardInterrupt):
            finetune(labelled_folder, tmp_path, epochs=1)
    swapped = pd.read_csv(labelled_folder / "labels.csv").replace({"slow": "fast", "fast": "slow"})
    for other, what in (({"base": "lm-v2"}, "model"), ({"labels": swapped}, "labels")):
        with pytest.raises(EcgError, match=f"differs in: {what}"):
            finetune(labelled_folder, tmp_path, epochs=1, **other)
    assert finetune(labelled_folder, tmp_path, epochs=1)["test"]["accuracy"] == 1
    assert not (tmp_path / ".progress").exists()


def test_a_doubtful_unit_is_refused_until_it_is_given(tmp_path):
    signals = [synthetic(8, (50, 120)[i % 2] + i, seed=i)[0] for i in range(8)]
    rows = pd.DataFrame({"label": ["slow", "fast"] * 4, "patient": range(8), "sampling_rate": 250})
    microvolts = rows.assign(array=[1000 * x for x in signals])
    with pytest.raises(EcgError, match=r"row 0.*--unit"):
        finetune(microvolts, tmp_path / "no")
    finetune(microvolts, tmp_path / "uV", unit="uV", epochs=1)
    finetune(rows.assign(array=signals), tmp_path / "mV", epochs=1)
    ours, theirs = (pd.read_csv(tmp_path / unit / "predictions.csv")["score_fast"].tolist() for unit in ("uV", "mV"))
    assert ours == pytest.approx(theirs, abs=1e-4)
    finetune(microvolts, tmp_path / "none", unit="none", epochs=1)
    assert load_pipeline(CLASSIFICATION, tmp_path / "none")(1000 * signals[1], sampling_rate=250)[0]["label"] == "fast"


def test_a_fault_of_a_recording_is_reported(tmp_path):
    signals = [twelve_leads(5, seed=i) for i in range(6)]
    signals[2][:, 8] = 0
    signals[4] = heart(5, rate=100)[0].signal @ ARMS.mixing.T
    (note,) = examine(as_source(signals[2], 100)).notes
    data = pd.DataFrame({"array": signals, "label": ["a", "b"] * 3, "patient": range(6)})
    with pytest.warns(EcgWarning, match=f"row 2: {re.escape(note)}|row 4: The arm"):
        finetune(data, tmp_path, sampling_rate=100, epochs=1)
    assert pd.read_csv(tmp_path / "splits.csv")["warning"].dropna().to_dict() == {2: note, 4: ARMS.note}
