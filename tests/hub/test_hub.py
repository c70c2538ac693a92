"""The real client against a server on loopback. It reads its address on import, hence the separate processes."""

import json
import shutil
from pathlib import Path

import pytest
from huggingface_hub import DatasetCard, ModelCard
from transformers import AutoModelForSequenceClassification, AutoTokenizer

import ecg_lm
from ecg_lm.finetuning import finetune
from ecg_lm.models.loading import load_config
from ecg_lm.pipelines import BEATS, load_pipeline
from tests.helpers import ROOT, doc_examples, python, serving, write_wfdb
from tests.hub.server import Hub
from tests.pipelines.test_adapters import adapted
from tests.saved.test_stored import FOLDER as STORED
from tests.saved.test_stored import SIGNAL

PUSH = """
import sys, datasets, ecg_lm, huggingface_hub, pytest
from transformers import AutoModel, AutoModelForTokenClassification, AutoTokenizer
from ecg_lm.cli import main
from ecg_lm.hub import push_dataset

AutoModelForTokenClassification.from_pretrained("mine").save_pretrained("sharded", max_shard_size="2MB")
AutoTokenizer.from_pretrained("mine").save_pretrained("sharded")
assert main(["push", "mine", "me/sharded"]) == main(["push", "sharded", "me/sharded"]) == 0
assert main(["push", "sharded", "me/beats", "--public"]) == 0
assert main(["push", "mine", "me/beats", "--public", "--license", "mit"]) == main(["push", "wave-elp", "me/elp"]) == 0
assert main(["push", sys.argv[1], "me/adapted"]) == 0
for auto in (AutoTokenizer, AutoModel):
    auto.from_pretrained(ecg_lm.pretrained("waves")).push_to_hub("me/waves")
rows = datasets.Dataset.from_list([{"array": [0.5, 1.5], "sampling_rate": 250.0}])
rows.save_to_disk("rows")
assert main(["push", "rows", "me/rows"]) == main(["push", "rows", "me/open", "--public"]) == 0
with pytest.raises(ecg_lm.EcgError, match="is public"):
    push_dataset(rows, "me/open")
with pytest.raises(ValueError, match="base_model"):
    huggingface_hub.upload_file(
        path_or_fileobj=b"---\\nbase_model: my own model\\n---\\n", path_in_repo="README.md", repo_id="me/beats"
    )
"""
LOAD = """
import json, sys, datasets, sleepecg
from transformers import AutoModel, AutoModelForTokenClassification, AutoTokenizer, pipeline

remote = sys.argv[1] == "remote"
if not remote:
    import ecg_lm
recording, trust = {"array": sleepecg.get_toy_ecg()[0][:7200], "sampling_rate": 360}, {"trust_remote_code": remote}
print(json.dumps({
    "beats": pipeline("ecg-beat-classification", model="me/beats", **trust)(recording),
    "ids": AutoTokenizer.from_pretrained("me/elp", **trust)(recording)["input_ids"],
    "steps": len(AutoTokenizer.from_pretrained("me/waves", **trust)(recording)["input_ids"]),
    "classes": [type(auto.from_pretrained(name, **trust)).__name__
                for auto, name in ((AutoModel, "me/waves"), (AutoModelForTokenClassification, "me/beats"))],
    "row": datasets.load_dataset("me/rows")["train"][0],
}))
"""
VERSIONS = """
import json, sys, ecg_lm, pytest, transformers
from ecg_lm.cli import main
from ecg_lm.models.loading import load_config
from ecg_lm.pipelines import load_pipeline

limit = ecg_lm.EcgWaveTokenizer.from_pretrained("me/zoo", revision="v1", subfolder="a/b").model_max_length
assert main(["finetune", sys.argv[1], "--base", "me/zoo@v1/a/b", "--epochs", "1", "--output", "tuned"]) == 0
for name, problem in {"me/zoo@v2": "any revision", "me/zoo/a/b": "holds no", "me/none": "no folder me/none"}.items():
    with pytest.raises(ecg_lm.EcgError, match=problem):
        load_config(name)
adapters = [load_pipeline("ecg-classification", "me/lora")]
if not transformers.__version__.startswith("5.0."):
    adapters.append(transformers.pipeline("ecg-classification", model="me/lora"))
print(json.dumps([limit, load_config("me/zoo").model_type, *{tuple(each.labels) for each in adapters}]))
"""
LOCAL = """
import json, sys
from transformers import pipeline

print(json.dumps(pipeline("ecg-classification", model="my-model", trust_remote_code=True)(sys.argv[1])))
"""


def client(hub, folder, script, argument):
    address = {"HF_ENDPOINT": hub.url, "HF_HUB_OFFLINE": "0", "no_proxy": "127.0.0.1", "HF_UPDATE_DOWNLOAD_COUNTS": "0"}
    others = {"HF_HOME": str(folder / "home"), "HF_TOKEN": "hf_test", "HF_HUB_DISABLE_XET": "1"}
    return python("-c", script, argument, cwd=folder, **address, **others)


@pytest.fixture(scope="module")
def hub(tmp_path_factory):
    folder = tmp_path_factory.mktemp("push")
    (shutil.copytree(ecg_lm.pretrained("beats-v2"), folder / "mine") / "patients.csv").write_text("not for sharing")
    shutil.copy(STORED / "tables" / "base-v2.parquet", folder / "mine" / "answers.parquet")
    with serving(Hub) as server:
        server.repos = {}
        client(server, folder, PUSH, STORED / "adapters" / "base-v2")
        yield server


def test_what_was_pushed(hub):
    private = {name for (_, name), repo in hub.repos.items() if repo["private"]}
    model, rows = hub.repos["model", "me/beats"]["files"], hub.repos["dataset", "me/rows"]["files"]
    assert private == {"me/adapted", "me/elp", "me/rows", "me/sharded"}
    assert [name for name in model if name.startswith(("model.", "model-", "patients", "answers"))] == [
        "model.safetensors"
    ]
    sharded = hub.repos["model", "me/sharded"]["files"]
    assert "model.safetensors" not in sharded
    assert set(json.loads(sharded["model.safetensors.index.json"])["weight_map"].values()) < set(sharded)
    assert ModelCard(sharded["README.md"].decode()).data.license is None
    card = ModelCard(model["README.md"].decode())
    assert (card.data.license, card.data.eval_results[0].dataset_type) == ("mit", "mitdb")
    assert all(part in card.text for part in ("MIT-BIH", "not a medical device", 'model="me/beats"'))
    vocabulary = hub.repos["model", "me/elp"]["files"]
    assert b"(gallery.png)" in vocabulary["README.md"]
    assert vocabulary["gallery.png"].startswith(b"\x89PNG")
    assert b"can identify a person" in rows["README.md"]
    assert "ecg" in DatasetCard(rows["README.md"].decode()).data.tags


def test_an_adapter_goes_as_a_whole_model(hub, tmp_path):
    for name, content in hub.repos["model", "me/adapted"]["files"].items():
        (tmp_path / name).write_bytes(content)
    batch = AutoTokenizer.from_pretrained(tmp_path)(SIGNAL, sampling_rate=100, return_tensors="pt")
    logits = AutoModelForSequenceClassification.from_pretrained(tmp_path)(**batch).logits[0].tolist()
    assert logits == pytest.approx(json.loads((STORED / "expected.json").read_bytes())["adapters"]["base-v2"], abs=1e-3)


def test_a_revision_a_subfolder_and_an_adapter(tmp_path, labelled_folder):
    def repository(folder, inside=""):
        return {"private": False, "files": {inside + file.name: file.read_bytes() for file in Path(folder).glob("*.*")}}

    adapted("base-v2", id2label=dict(enumerate("xyz"))).save_pretrained(tmp_path / "lora")
    with serving(Hub) as server:
        server.repos = {
            ("model", "me/zoo"): repository(ecg_lm.pretrained("waves")),
            ("model", "me/zoo@v1"): repository(ecg_lm.pretrained("lm-v2"), "a/b/"),
            ("model", "me/lora"): repository(tmp_path / "lora"),
        }
        printed = client(server, tmp_path, VERSIONS, labelled_folder)
    assert json.loads(printed.splitlines()[-1]) == [load_config("lm-v2").window, "ecg_segmenter", ["x", "y", "z"]]
    assert ModelCard.load(tmp_path / "tuned" / "README.md").data.base_model == "me/zoo"


def test_what_is_not_whole_or_names_patients_is_refused_before_any_request(tmp_path, cli):
    broken = shutil.copytree(ecg_lm.pretrained("waves"), tmp_path / "broken")
    (broken / "model.safetensors").unlink()
    assert "Nothing was sent" in cli("push", broken, "me/broken", status=1).err
    assert "is no data set" in cli("push", STORED / "tables", "me/tables", status=1).err
    old = shutil.copytree(STORED.parent / "v2-finetune" / "covariates", tmp_path / "old")
    shutil.copytree(STORED.parent / "v2" / "tokenizers" / "timing", old, dirs_exist_ok=True)
    assert "(f, m)" in cli("push", old, "me/old", "--public", status=1).err


def test_the_manual_and_the_tutorial(tmp_path, toy, labelled_folder):
    write_wfdb(tmp_path / "100", toy[:7200], 360)
    pages = ROOT / "README.md", ROOT / "docs" / "hub.md"
    tutorial, commands, code = (text for page in pages for note, _, text in doc_examples(page) if note == "needs a hub")
    commands += tutorial
    finetune(labelled_folder, tmp_path / "my-model", epochs=1)
    calls = "".join(f"assert main({line.partition('#')[0].split()[1:]}) == 0\n" for line in commands.splitlines())
    with serving(Hub) as server:
        server.repos = {}
        assert "'label': 'N'" in client(server, tmp_path, f"from ecg_lm.cli import main\n{calls}{code}", "")
    assert "metrics.json" in server.repos["model", "me/my-model"]["files"]
    assert not any(name.endswith(".csv") for name in server.repos["model", "me/my-model"]["files"])
    scores = json.loads(python("-c", LOCAL, labelled_folder / "r0.hea", cwd=tmp_path, PYTHONPATH=str(ROOT)))
    assert scores[0]["label"] == "slow"


@pytest.mark.parametrize("way", ["imported", "remote"])
def test_it_loads_by_id(hub, tmp_path, toy, way):
    loaded, local = json.loads(client(hub, tmp_path, LOAD, way)), {"array": toy[:7200], "sampling_rate": 360}
    assert loaded == {
        "beats": [pytest.approx(beat, abs=1e-4) for beat in load_pipeline(BEATS, "beats-v2")(local)],
        "ids": ecg_lm.EcgWaveTokenizer.from_pretrained(ecg_lm.pretrained("wave-elp"))(local)["input_ids"],
        "steps": 5002,
        "classes": ["EcgSegmenterModel", "EcgEncoderV2ForTokenClassification"],
        "row": {"array": [0.5, 1.5], "sampling_rate": 250},
    }
