"""Everything that decides a tokenizer's ids, and its two files."""

import hashlib
import json
from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property, lru_cache
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from safetensors import SafetensorError
from safetensors.numpy import load_file, save_file

from ..errors import EcgError
from ..io.leads import STANDARD_LEADS, canonical_lead
from ..storage import FORMAT_VERSION, check_format, write_json

FILES = {"vocabulary_file": "vocabulary.json", "arrays_file": "vocabulary.safetensors"}

SPECIAL_TOKENS = {
    "pad_token": "[PAD]",
    "unk_token": "[UNK]",
    "cls_token": "[CLS]",
    "sep_token": "[SEP]",
    "mask_token": "[MASK]",
}
NOISE_TOKEN = "[NOISE]"
RESERVED = (*SPECIAL_TOKENS.values(), NOISE_TOKEN)
PAD_ID, UNK_ID, CLS_ID, SEP_ID, MASK_ID, NOISE_ID = range(len(RESERVED))
LEADS = (*STANDARD_LEADS, "?")  # those that tokens can name


@lru_cache(maxsize=256)
def lead_token(name: str) -> int:
    """The index of a lead's name in `LEADS`. A Holter's modified limb leads count as the limb leads."""
    name = canonical_lead(name.strip().removeprefix("ML"))
    return LEADS.index(name) if name in LEADS else len(LEADS) - 1


@dataclass(frozen=True, eq=False)
class Vocabulary:
    """`settings` and `arrays` fix the ids; `training` only says where they came from."""

    settings: dict[str, Any]
    arrays: dict[str, np.ndarray]
    training: dict[str, Any] = field(default_factory=dict)

    @cached_property
    def fingerprint(self) -> str:
        """Equal for two vocabularies only if they give the same ids."""
        digest = hashlib.sha256(json.dumps(self.settings, sort_keys=True).encode())
        for name in sorted(self.arrays):
            digest.update(name.encode() + self.arrays[name].tobytes())
        return digest.hexdigest()[:16]

    @property
    def is_wave_v2(self) -> bool:
        """Whether it is of the `v2` preset, and not of format 1 or of time steps."""
        return self.settings.get("layout") == 2

    @property
    def is_elp(self) -> bool:
        """Whether it is of the `elp` preset as that is learned today. Older ones are of format 1."""
        return self.settings.get("layout") == "elp"

    def under(self, prefix: str) -> dict[str, np.ndarray]:
        """The arrays named `prefix.*`, without the prefix."""
        return {k.removeprefix(f"{prefix}."): v for k, v in self.arrays.items() if k.startswith(f"{prefix}.")}

    def save(self, vocabulary_file: Path, arrays_file: Path) -> None:
        save_file({name: np.array(array, order="C") for name, array in self.arrays.items()}, arrays_file)
        header = {"format_version": FORMAT_VERSION, "fingerprint": self.fingerprint}
        write_json(vocabulary_file, header | {"settings": self.settings, "training": self.training})

    @classmethod
    def load(cls, vocabulary_file: str | None, arrays_file: str | None) -> "Vocabulary":
        if vocabulary_file is None or arrays_file is None:
            raise EcgError(
                f"A tokenizer needs {' and '.join(FILES.values())}. Load a whole folder with `from_pretrained`, "
                "or train a new tokenizer."
            )
        damaged = f"The tokenizer in {Path(vocabulary_file).parent} is damaged"
        try:
            saved = json.loads(Path(vocabulary_file).read_bytes())
            check_format(saved["format_version"], f"The tokenizer in {Path(vocabulary_file).parent}")
            vocabulary = cls(saved["settings"], load_file(arrays_file), saved["training"])
            intact = vocabulary.fingerprint == saved["fingerprint"]
        except (OSError, KeyError, TypeError, UnicodeError, json.JSONDecodeError, SafetensorError) as error:
            raise EcgError(f"{damaged} ({error}). Copy or download it again.") from error
        if not intact:
            raise EcgError(f"{damaged}: its contents do not match its fingerprint. Copy or download it again.")
        return vocabulary


def prefixed(prefix: str, arrays: Mapping[str, ArrayLike]) -> dict[str, np.ndarray]:
    """The inverse of `Vocabulary.under`."""
    return {f"{prefix}.{name}": np.asarray(array) for name, array in arrays.items()}
