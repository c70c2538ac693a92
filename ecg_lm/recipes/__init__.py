"""How each shipped checkpoint is trained and scored.

A recipe has `train(run, ...)`, whose further argument is its budget, and a model's also has
`evaluate(checkpoint, data_dir)`. `run.run_recipe` starts one.
"""

from collections.abc import Callable
from importlib import import_module
from typing import Any, NamedTuple

from ..errors import check_choice


class _Entry(NamedTuple):
    module: str
    databases: str
    suffix: str = ""  # of its functions' names


_LABELLED = "ptbxl cinc2017 mitdb svdb qtdb vfdb cudb ltafdb nstdb"
CORPUS_DATABASES = f"{_LABELLED} afpdb afdb vitaldb apnea-ecg bidmc ecg-abp cinc2015 ludb ecgiddb"
_TAUGHT = f"{_LABELLED} afpdb afdb aftdb vitaldb cinc2015 bidmc ecg-abp"
RECIPES = {
    "detector": _Entry("detector", "mitdb svdb qtdb ludb vfdb cudb ptbxl cinc2017 nstdb"),
    "interference": _Entry("interference", "mitdb svdb qtdb ludb vfdb cudb ptbxl cinc2017 nstdb"),
    "wave-v2": _Entry("vocabularies", "mitdb svdb qtdb ptbxl", "_wave"),
    "lm-v2": _Entry("language_models", CORPUS_DATABASES, "_masked"),
    "lm-causal-v2": _Entry("language_models", CORPUS_DATABASES, "_causal"),
    "base-v2": _Entry("base", f"{_LABELLED} afdb vitaldb ecgiddb ludb"),
    "statements": _Entry("statements", "ptbxl nstdb mitdb svdb qtdb ltafdb"),
    "electrodes": _Entry("electrodes", "ptbxl nstdb"),
    "beats-v2": _Entry("beats", _TAUGHT),
    "episodes": _Entry("episodes", _TAUGHT),
    "rhythm": _Entry("rhythm", "cinc2017 mitdb svdb qtdb afpdb ptbxl nstdb"),
    "text": _Entry("text", "ptbxl nstdb"),
    "waves": _Entry("waves", "ludb qtdb ptbxl nstdb"),
    "diagnosis": _Entry("diagnosis", "ptbxl"),
    "translator": _Entry("translator", "bidmc ecg-abp"),
    "af-onset": _Entry("af_onset", "afpdb afdb", "_onset"),
    "vocabularies": _Entry("vocabularies", "mitdb svdb qtdb ptbxl", "_papers"),
}


class Recipe(NamedTuple):
    train: Callable[..., None]
    evaluate: Callable[..., dict[str, Any]] | None


def load_recipe(name: str) -> Recipe:
    """Imported on demand, since the recipes need `datasets` and analysis does not."""
    check_choice("recipe", name, RECIPES)
    module, suffix = import_module(f"{__name__}.{RECIPES[name].module}"), RECIPES[name].suffix
    evaluate = getattr(module, f"evaluate{suffix}", None) or getattr(module, "evaluate", None)
    return Recipe(getattr(module, f"train{suffix}"), evaluate)
