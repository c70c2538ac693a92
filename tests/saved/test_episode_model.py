"""An episode model that was saved with no `decoding` in its config opens, decodes, and heeds its thresholds."""

from pathlib import Path

import pytest

from ecg_lm.applications import Analyzer
from ecg_lm.models.loading import load_tokenizer
from tests.helpers import synthetic

FOLDER = Path(__file__).parent / "v2"


def test_its_labels_join_the_shipped_ones(tmp_path):
    for file in (FOLDER / "models" / "encoder").iterdir():
        (tmp_path / file.name).write_bytes(file.read_bytes())
    load_tokenizer(FOLDER / "tokenizers" / "v2").save_pretrained(tmp_path)
    analyzer, x = Analyzer(episodes=tmp_path), synthetic(10)[0]
    analyzer.episodes.model.config.thresholds = {"a": 0.001, "b": 0.999, "c": 0.001}
    episodes = analyzer.episodes(x, sampling_rate=250)
    assert [(e["label"], e["start"], e["end"]) for e in episodes] == [("a", 0, 2500), ("c", 0, 2500)]
    events = analyzer(x, 250).events
    assert events.episodes == [pytest.approx(episode, abs=1e-4) for episode in episodes]
    assert {"vf", "b"} <= set(events.kinds)
