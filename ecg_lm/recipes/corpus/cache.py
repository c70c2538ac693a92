"""Tokenized examples on disk, so that they are made once."""

from collections.abc import Callable, Iterable
from pathlib import Path

import numpy as np
from datasets import config
from safetensors.numpy import load_file, save_file
from tqdm.auto import tqdm

from ...storage import atomic_file
from .records import Example

_VERSION = 1  # raise it when the examples change, so that cached ones are made again


def cached_examples(name: str, make: Callable[[], Iterable[Example]]) -> list[Example]:
    """The examples saved under a name beside the `datasets` cache, made now if they are not there."""
    path = Path(config.HF_DATASETS_CACHE, "ecg-lm", f"{name}-{_VERSION}.safetensors")
    if not path.exists():
        made = list(tqdm(make(), name, disable=None))
        arrays = {key: np.concatenate([example[key] for example in made]) for key in made[0]}
        arrays |= {f"{key}.ends": np.cumsum([len(example[key]) for example in made]) for key in made[0]}
        with atomic_file(path) as temporary:
            save_file(arrays, temporary)
    saved = load_file(path)
    columns = {key: np.split(saved[key], saved[f"{key}.ends"][:-1]) for key in saved if "." not in key}
    return [dict(zip(columns, values, strict=True)) for values in zip(*columns.values(), strict=True)]
