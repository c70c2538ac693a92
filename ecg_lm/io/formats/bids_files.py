"""BIDS physiological recordings: a table without titles, whose rate and columns a JSON file gives."""

import json
import re
from dataclasses import replace
from itertools import chain, islice
from pathlib import Path
from typing import Any

from ...errors import EcgError
from ..beat_times import Source, signal_only
from ..channels import Request, check_parsed_whole
from ..leads import is_ecg
from ..recording import check_rate
from .archives import unpacked
from .text.decode import open_text, read_blocks
from .text.read import read_table

PULSE_COLUMN = "cardiac"  # which the standard defines as a "continuous pulse measurement"
_PHYSIO = re.compile(r"(.+_)?physio\.tsv(\.gz)?", re.I)
_DEEPEST = 4  # a data set's root, a subject, a session and a kind of data


def _entities(path: Path) -> set[str]:
    return set(path.name.partition(".")[0].split("_"))


def sidecars(path: Path) -> list[Path]:
    """The JSON files that describe a BIDS table, the nearest first. One higher in the data set serves many tables."""
    if not _PHYSIO.fullmatch(path.name):
        return []
    folders = list(islice(path.absolute().parents, _DEEPEST))
    root = next((i for i, folder in enumerate(folders) if (folder / "dataset_description.json").is_file()), 0)
    found = []
    for folder in folders[: root + 1]:
        fitting = [other for other in folder.glob("*physio.json") if _entities(other) <= _entities(path)]
        found += sorted(fitting, key=lambda other: -len(_entities(other)))
    return found


def _description(path: Path) -> dict[str, Any]:
    about: dict[str, Any] = {}
    for sidecar in reversed(sidecars(path)):
        check_parsed_whole(sidecar)
        try:
            with open_text(sidecar) as file:
                about |= json.load(file)
        except (ValueError, TypeError):
            raise EcgError(f"{sidecar.name} is not valid JSON. Correct it.") from None
    names = about.get("Columns")
    if "SamplingFrequency" not in about or not isinstance(names, list) or not all(isinstance(n, str) for n in names):
        raise EcgError("Its JSON file lacks SamplingFrequency, or Columns with a name for each. Add them.")
    return about


def read_bids(path: Path, request: Request) -> Source:
    """Read the columns that are named as ECG, or else `cardiac`."""
    about = _description(path)
    names = [" ".join(name.split()) for name in about["Columns"]]
    units = [about[name].get("Units") if isinstance(about.get(name), dict) else None for name in about["Columns"]]
    titles = [f"{name} ({unit})" if unit and unit != "n/a" else name for name, unit in zip(names, units, strict=True)]
    rate = request.rate(check_rate(about["SamplingFrequency"]))
    leads = request.leads
    if leads is None and not any(map(is_ecg, names)) and PULSE_COLUMN in names:
        leads = [PULSE_COLUMN]
    with unpacked(path) as table:
        blocks = read_blocks(table)
        first = next(blocks, "")
        cells = first.lstrip("\n").partition("\n")[0].rstrip("\t").split("\t")
        if len(cells) != len(names):
            raise EcgError(f"It has {len(cells)} columns, but its JSON file names {len(names)}. Correct Columns there.")
        if cells == names:
            first = first.partition("\n")[2]
        if len(names) == 1:  # a lone title that is no lead's would be dropped
            source = read_table(chain([f"ECG ({units[0]})\n" if units[0] else "ECG\n", first], blocks), Request(rate))
            return Request(rate, leads).choose(replace(signal_only(source), leads=names))
        return read_table(chain(["\t".join(titles) + "\n", first], blocks), Request(rate, leads))
