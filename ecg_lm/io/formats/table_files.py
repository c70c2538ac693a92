"""Tables that come with more than their text: Excel workbooks, Parquet, and BIDS with its JSON files."""

import datetime
import json
import re
import zipfile
from collections.abc import Iterator
from itertools import islice
from pathlib import Path
from typing import Any

from ...errors import EcgError, require
from ..channels import Request, check_parsed_whole, check_size, check_unpacked
from ..column_names import Header
from ..delimited import open_text, read_blocks
from ..leads import is_ecg
from ..memory import source_from_memory
from ..recording import BeatTimes, Source, check_rate
from ..tables import from_frame
from .archives import unpacked
from .text_files import read_described, read_table

PULSE_COLUMN = "cardiac"  # which the standard defines as a "continuous pulse measurement"
_PHYSIO = re.compile(r"(.+_)?physio\.tsv(\.gz)?", re.I)
_DEEPEST = 4  # a data set's root, a subject, a session and a kind of data
_CELL_BYTES = 32
_FEWEST_CELLS = 100  # a sheet with fewer holds notes or settings


def _check_extent(archive: zipfile.ZipFile, path: Path) -> None:
    """The library takes memory for every cell up to the farthest that is used."""
    check_unpacked(sum(entry.file_size for entry in archive.infolist()), path)
    for name in archive.namelist():
        if "sheet" in name and name.endswith(".xml"):
            content = archive.read(name)
            letters = set(re.findall(rb"""\sr=["']([A-Za-z]+)\d""", content))
            rows = max(map(int, set(re.findall(rb"""\sr=["'][A-Za-z]*(\d+)""", content))), default=0)
            columns = max((sum((c - 64) * 26**i for i, c in enumerate(w.upper()[::-1])) for w in letters), default=0)
            check_unpacked(rows * columns * _CELL_BYTES, path)


def _cell(value: object) -> str:
    if isinstance(value, str):
        return " ".join(value.split())
    return str(value.total_seconds() if isinstance(value, datetime.timedelta) else value)


def _blocks(rows: list[list[Any]]) -> Iterator[str]:
    """A sheet as text, so that names, units and times mean the same as in a CSV file."""
    names = rows[0][1:] if rows[0][:1] == [""] else rows[0]  # an index has no name
    if len(rows[0]) > 2 and names == list(range(len(names))):
        rows = rows[1:]  # pandas' names for unnamed columns
    lines = ("\t".join(map(_cell, row)) + "\n" for row in rows)
    while block := "".join(islice(lines, 10_000)):
        yield block


def read_workbook(path: Path, request: Request) -> Source:
    """Read the one sheet of an `.xlsx` file that holds a recording. Small sheets beside it may state the rate."""
    calamine = require("python_calamine", "excel")
    with zipfile.ZipFile(path) as archive:
        _check_extent(archive, path)
    with path.open("rb") as file:
        workbook = calamine.CalamineWorkbook.from_filelike(file)
        sheets = [rows for name in workbook.sheet_names if (rows := workbook.get_sheet_by_name(name).to_python())]
    large = [rows for rows in sheets if len(rows) * len(rows[0]) >= _FEWEST_CELLS] or sheets
    notes = [line for rows in sheets if rows not in large for line in "".join(_blocks(rows)).splitlines()]
    found, errors = [], []
    for rows in sorted(large, key=len, reverse=True):
        try:
            found.append(read_table(_blocks(rows), request, notes))
        except EcgError as error:
            errors.append(error)
    if len(found) > 1:
        raise EcgError(f"{len(found)} of its sheets could be the recording. Save the right one alone.")
    if not found:
        raise errors[0] if errors else EcgError("It is empty. Copy or export it again.")
    return found[0]


def read_parquet(path: Path, request: Request) -> Source:
    """Read a table with one sample a row, or one row of a data set with an `array`."""
    from pyarrow import parquet

    with parquet.ParquetFile(path) as file:
        about = file.metadata
        check_size(about.num_rows, about.num_columns)
        chunks = [about.row_group(g).column(c) for g in range(about.num_row_groups) for c in range(about.num_columns)]
        check_unpacked(sum(max(4 * chunk.num_values, chunk.total_uncompressed_size) for chunk in chunks), path)
        if "array" not in file.schema_arrow.names:
            return from_frame(file.read().to_pandas(), request)
        if about.num_rows != 1:
            raise EcgError(f"It is a data set of {about.num_rows:,} recordings. Load it with `datasets.load_dataset`.")
        source = source_from_memory(file.read().to_pylist()[0], request.sampling_rate)
    return source if isinstance(source, BeatTimes) else request.choose(source)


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
    described: list[dict[str, Any]] = [
        about[name] if isinstance(about.get(name), dict) else {} for name in about["Columns"]
    ]
    units = [str(column.get("Units") or "").replace("n/a", "") for column in described]
    leads = request.leads
    if leads is None and not any(map(is_ecg, names)) and PULSE_COLUMN in names:
        leads = [PULSE_COLUMN]
    header = Header([*names], units, {check_rate(about["SamplingFrequency"])}, cells=names)
    with unpacked(path) as table:
        return read_described(read_blocks(table), header, Request(request.sampling_rate, leads))
