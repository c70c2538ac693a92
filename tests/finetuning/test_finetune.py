import json
import shutil
from pathlib import Path

import pytest
from datasets import Dataset

import ecg_lm
from ecg_lm import EcgError
from ecg_lm.finetuning import finetune
from ecg_lm.pipelines import BEATS, CLASSIFICATION, load_pipeline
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
