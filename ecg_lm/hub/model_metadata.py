"""The part of a model's card that the Hub reads: its results, its data sets, and the model that it started from.

Each of those must be an id. A database's id is its loader's name, and a shipped checkpoint's is its own.
"""

import math
import re
from collections.abc import Mapping
from typing import Any

from huggingface_hub import EvalResult, ModelCardData

from ..storage import shipped_folders
from .card_parts import LICENCE, databases_in, saved_json
from .figures import Report, reports_in, scores_of

_SPLITS = ("train", "validation", "test")
_OWN_DATA = "private"  # the id of data that is not public
# In the name of a report or a score that is of something else, for comparison.
_BASELINE = re.compile(
    r"baseline|mean pulse|\b(before|counts|random|guess\w*|published|token values|from scratch)\b", re.I
)
_BASE_OPTION = re.compile(r"--base[= ]'?([^\s']+)")
_BASE_LINE = re.compile(r"starting weights of `([^`]+)`")
_LONGEST_ID = 96


def _as_id(text: str) -> str:
    """With only what the Hub allows in a repository's name.

    >>> _as_id("fold 10, superclasses"), _as_id("me/my-model"), _as_id("My model (2)")
    ('fold-10-superclasses', 'me/my-model', 'My-model-2')
    """
    parts = (re.sub(r"[^A-Za-z0-9_.]+|\.\.+", "-", part)[:_LONGEST_ID].strip("-.") for part in text.split("/")[-2:])
    return "/".join(filter(None, parts))


def _results(task: str, metrics: Report) -> list[EvalResult]:
    """A report is named by its data first, as in `mitdb ds2, first lead`, or by a split of the author's own."""
    results = []
    for name, report in reports_in(metrics):
        if _BASELINE.search(name):
            continue
        words = re.findall(r"[\w.-]+", name)
        dataset = _OWN_DATA if not words or words[0] in (*_SPLITS, "held-out") else words.pop(0)
        split = words.pop(0) if words and words[0] in _SPLITS else None
        about: dict[str, Any] = {"dataset_split": split, "dataset_config": _as_id(" ".join(words)) or None}
        results += [
            EvalResult(task, _as_id(dataset) or _OWN_DATA, name, _as_id(key), round(value, 4), **about)
            for key, value in scores_of(report).items()
            if value is not None and math.isfinite(value) and not _BASELINE.search(key.replace("_", " "))
        ]
    return results


def _shipped_start(config: Mapping[str, Any], data: list[str]) -> str | None:
    """Training on from a checkpoint keeps its lines of data at the end of the record, so they show which it was."""
    lengths = {}
    for name, folder in shipped_folders().items():
        shipped = saved_json(folder, "config.json")
        lines = (shipped.get("training_record") or {}).get("data", [])
        if 0 < len(lines) < len(data) and data[-len(lines) :] == lines:
            lengths[name] = (shipped["model_type"] == config.get("model_type"), len(lines))
    return max(lengths, key=lengths.__getitem__, default=None)


def _base_model(config: Mapping[str, Any], record: Mapping[str, Any]) -> str | None:
    data = record.get("data", [])
    option = _BASE_OPTION.search(record.get("command", ""))
    line = _BASE_LINE.search("\n".join(data))
    base = record.get("base") or (option and option[1]) or _shipped_start(config, data) or (line and line[1])
    return _as_id(base or "") or None


def model_metadata(
    name: str, task: str | None, config: Mapping[str, Any], record: Mapping[str, Any], metrics: Report
) -> ModelCardData:
    """`record` is the training record, whose `base` and `datasets`, if it has them, are ids."""
    results = _results(task or "feature-extraction", metrics)
    datasets = list(dict.fromkeys([*map(_as_id, record.get("datasets", [])), *databases_in(record)]))
    return ModelCardData(
        **LICENCE,
        tags=["ecg", "ecg-lm", *filter(None, [task])],
        base_model=_base_model(config, record),
        datasets=datasets or None,
        model_name=name,
        eval_results=results or None,
    )
