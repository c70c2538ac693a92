"""How each shipped checkpoint is trained and scored.

A recipe has `train(output, data_dir, seed, ...)`, and a model's also has `evaluate(checkpoint, data_dir)`.
"""

from collections.abc import Callable
from importlib import import_module
from typing import Any, NamedTuple

from ..errors import check_choice


class _Entry(NamedTuple):
    module: str
    databases: str
    suffix: str = ""  # of its functions' names


_CORPUS = "ptbxl cinc2017 mitdb svdb qtdb vfdb cudb ltafdb nstdb"
_UNLABELLED = f"{_CORPUS} afpdb afdb vitaldb apnea-ecg bidmc ecg-abp cinc2015 ludb ecgiddb"
RECIPES = {
    "lm-v2": _Entry("lm_v2", _UNLABELLED),
    "base-v2": _Entry("base_v2", f"{_CORPUS} afdb vitaldb ecgiddb ludb"),
    "text": _Entry("text.recipe", "ptbxl nstdb"),
    "lm-causal-v2": _Entry("lm_causal_v2", _UNLABELLED),
    "beats": _Entry("legacy.beats", "mitdb svdb qtdb ptbxl nstdb"),
    "rhythm": _Entry("legacy.rhythm.recipe", "cinc2017 mitdb svdb qtdb afpdb ptbxl nstdb"),
    "diagnosis": _Entry("diagnosis", "ptbxl"),
    "waves": _Entry("waves.recipe", "ludb qtdb ptbxl nstdb"),
    "lm": _Entry("legacy.language", "mitdb svdb qtdb afpdb cinc2017", "_masked"),
    "lm-causal": _Entry("legacy.language", "mitdb svdb qtdb afpdb cinc2017", "_causal"),
    "translator": _Entry("translator", "bidmc ecg-abp"),
    "af-onset": _Entry("af_onset", "afpdb afdb"),
    "wave-v2": _Entry("wave_v2", "mitdb svdb qtdb ptbxl"),
    "base": _Entry("base", _CORPUS),
    "beats-v2": _Entry("beats_v2", f"{_CORPUS} afpdb afdb vitaldb"),
    "episodes": _Entry("episodes", f"{_CORPUS} afpdb afdb vitaldb cinc2015"),
    "statements": _Entry("statements", "ptbxl nstdb"),
    "detector": _Entry("detector.recipe", "mitdb svdb qtdb ludb vfdb cudb ptbxl cinc2017 nstdb"),
    "peaks": _Entry("legacy.peaks", "mitdb svdb qtdb ludb vfdb nstdb"),
    "vocabularies": _Entry("legacy.vocabularies", "mitdb svdb qtdb ptbxl"),
}


class Recipe(NamedTuple):
    train: Callable[..., None]
    evaluate: Callable[..., dict[str, Any]] | None


def load_recipe(name: str) -> Recipe:
    """Imported on demand, since the recipes need `datasets` and analysis does not."""
    check_choice("recipe", name, RECIPES)
    module = import_module(f"{__name__}.{RECIPES[name].module}")
    suffix = RECIPES[name].suffix
    return Recipe(getattr(module, f"train{suffix}"), getattr(module, f"evaluate{suffix}", None))
