"""The passages that the cards of models, vocabularies and data sets share."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

from huggingface_hub import CardData

from ..data import DATABASES
from ..storage import shipped_folders
from .markdown import code, literal

_OUR_LICENCE = "apache-2.0"
INSTALL = "It needs the `ecg-lm` package: run `pip install .` in a checkout of it."
RESEARCH = "For research only. This is not a medical device, and must not guide anyone's care."
IDENTIFYING = (
    "An ECG can identify a person, and so can its tokens and embeddings: they are not anonymous. "
    "Share them only where you may share the recordings."
)
_RECORDING = """
ecg, fs = get_toy_ecg()
recording = {"array": ecg, "sampling_rate": fs}  # or ecg_lm.read_recording(path)
"""


def licence_of(folder: Path, named: str | None) -> str | None:
    """What ships has the package's licence. A user's own work has none until they name one."""
    shipped = any(folder.samefile(other) for other in shipped_folders().values())
    return named or (_OUR_LICENCE if shipped else None)


def training_text(record: Mapping[str, Any]) -> str:
    """The data, with credit for each public database, and the command."""
    lines = []
    for line in record.get("data", ["not recorded"]):
        name, _, rest = line.partition(" ")
        source = DATABASES.get(name)
        lines.append(f"- [{source.title}]({source.url}) ({source.credit}): {rest}" if source else f"- {line}")
    text = "\n".join(lines or ["None: its bins are fixed."])
    if "physionet" in text:
        text += "\n\nThe databases are PhysioNet's (Goldberger et al. 2000); each page gives its terms."
    if "seconds" in record:
        text += f"\n\nThe optimizer ran for {record['seconds']:,} s."
    return text + (f"\n\nRebuild it with {code(record['command'])}." if "command" in record else "")


def example(imported: str, lines: str) -> str:
    """Code that makes a `recording` and then runs `lines`. `imported` is what they need of transformers."""
    imports = "import ecg_lm\nfrom sleepecg import get_toy_ecg\n"
    imports += f"from transformers import {imported}\n" if imported else ""
    return f"{INSTALL}\n\n```python\n{imports}{_RECORDING}{lines}\n```"


def assemble(metadata: CardData, name: str, summary: str, sections: Mapping[str, str]) -> str:
    """A card's text. Empty sections are left out."""
    body = "".join(f"\n## {title}\n\n{text}\n" for title, text in sections.items() if text)
    return f"---\n{metadata.to_yaml()}\n---\n\n# {literal(name)}\n\n{summary}\n{body}"
