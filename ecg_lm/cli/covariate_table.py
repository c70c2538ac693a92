"""Finding each recording's row in a table of covariates. A join that could give it another's row is an error."""

from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path, PurePath

from ..errors import EcgError
from ..io.delimited import read_numbers
from ..io.label_table import id_columns, read_label_table
from ..jobs.corpus import Name

Covariates = dict[str, str | None]


def read_covariate_table(path: Path, names: Sequence[Name]) -> dict[Name, Covariates]:
    """The row of each recording that has one. A table without files or ids has a row for each record of one stack."""
    columns, rows = _read_rows(path)
    stacks = {name.file for name in names if name.record is not None}
    if not (keys := id_columns(columns, ids_first=bool(stacks))):
        if stacks != {name.file for name in names} or len(stacks) > 1 or len(rows) != len(names):
            raise EcgError(f"{path} does not say which recording each row is for. Give it a column `file` or `id`.")
        return dict(zip(names, rows, strict=True))

    by_key: dict[str, Covariates] = {}
    for row in rows:
        key = PurePath(str(row.get(str(keys[0]))).replace("\\", "/")).as_posix()
        if by_key.setdefault(key, row) != row:
            raise EcgError(f"{path} has different rows for {key}. Give each recording one row.")
    for stack in stacks:
        _check_row_numbers(path, stack, [name.record for name in names if name.file == stack], set(by_key))

    owners: dict[str, Name] = {}
    for name in names:
        own = next((key for key in _spellings(name) if key in by_key), None)
        if own is not None and owners.setdefault(own, name) != name:
            advice = "Name each with its folder and suffix." if name.record is None else "Score one stack at a time."
            raise EcgError(f"In {path}, the row for {own} could be that of {owners[own]} or of {name}. {advice}")
    if not owners:
        raise EcgError(f"{path} has no row for {names[0]}, or for any other recording. Check its column {keys[0]!r}.")
    return {name: by_key[key] for key, name in owners.items()}


def _read_rows(path: Path) -> tuple[list[str], list[Covariates]]:
    """Only its whole column shows whether `1,250` has decimals, so such a column is rewritten with points."""
    columns, lines = read_label_table(path)
    rows: list[Covariates] = [dict(zip(columns, cells, strict=False)) for _, cells in lines]
    for column in columns:
        filled = [row for row in rows if row.get(column) is not None]
        if any("," in str(row[column]) for row in filled):
            with suppress(EcgError):  # if the model reads the column, the cell is refused then
                if None not in (numbers := read_numbers([row[column] for row in filled])):
                    for row, number in zip(filled, numbers, strict=True):
                        row[column] = str(number)
    return columns, rows


def _check_row_numbers(path: Path, stack: str, records: Sequence[str | None], keys: set[str]) -> None:
    """A stack without ids has only row numbers, from 0. Ids that are not just those match some of them by accident."""
    if records == [str(row) for row in range(len(records))] and keys != set(records):
        raise EcgError(
            f"The records of {stack} are known by their rows, 0 to {len(records) - 1}, and {path} has other ids. "
            "Give it just those ids; or remove its column of ids, and give a row for each record in their order."
        )


def _spellings(name: Name) -> list[str]:
    """What a table may call a recording, from the fullest: its id, or its path's end with or without the suffix."""
    if name.record is not None:
        return [name.record]
    parts = Path(name.file).absolute().parts
    ends = [PurePath(*parts[i:]) for i in range(len(parts))]
    return [path.as_posix() for end in ends for path in (end, end.with_suffix(""))]
