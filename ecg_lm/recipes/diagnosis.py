"""The `diagnosis` checkpoint: PTB-XL's five superclasses from twelve leads."""

import warnings
from typing import Any

import numpy as np

from ..data import load_database
from ..data.short import SUPERCLASSES
from ..errors import EcgWarning
from ..tokenization.encoding import with_special_tokens
from ..tokenization.timestep import EcgTimestepTokenizer
from ..tokenization.wave import each_recording
from ..training.batches import Example


def labelled_examples(tokenizer: EcgTimestepTokenizer, split: Any) -> list[Example]:
    """Records that have a superclass, with a target for each of the five."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", EcgWarning)  # a few records have a dead lead
        return [
            {
                "input_ids": with_special_tokens(tokenizer.encode_recording(row).ids),
                "labels": np.isin(range(len(SUPERCLASSES)), row["labels"]).astype(np.float32),
            }
            for row in each_recording(split, "tokenizing")
            if len(row["labels"])
        ]


def random_crop(example: Example, rng: np.random.Generator, length: int = 256) -> Example:
    """`length` tokens from anywhere in the recording, between the two special tokens."""
    ids = example["input_ids"][1:-1]
    start = rng.integers(max(1, len(ids) - length + 3))
    return {"input_ids": with_special_tokens(ids[start : start + length - 2]), "labels": example["labels"]}
