"""PTB-XL's own table, whose columns name files and labels in ways of their own."""

import pandas as pd

from ..io.label_table import Title, candidates
from ..quiet import say
from .labels import name_of, number_of, unpacked
from .tables import Table

PTBXL_TABLE = "ptbxl_database.csv"
_STATEMENTS, _FILES = "scp_codes", ("filename_lr", "filename_hr")
_STATEMENT_TABLE, _GROUPS = "scp_statements.csv", ("diagnostic_class", "diagnostic_subclass")
_OLDEST = 90.0  # the table gives 300 for every age over 89


def with_ptbxl_columns(table: Table) -> Table:
    """PTB-XL's table with `file`, `label` and the groups of its statements. Any other table stays as it is."""
    if not {_STATEMENTS, *_FILES} <= set(table.titles):
        return table
    codes = [unpacked(cell) or [] for cell in table.column(_STATEMENTS)]
    columns: dict[Title, list[object]] = {}
    if not candidates(table.titles, "file"):
        there = [title for title in _FILES if table.files.find(name_of(table.values(title)[0]))]
        columns["file"] = table.column((there or _FILES)[0])
    if (path := table.files.folder / _STATEMENT_TABLE).is_file():
        statements = pd.read_csv(path, index_col=0)
        for title in set(_GROUPS) & set(statements) - set(table.titles):
            group = statements[title].dropna().to_dict()
            columns[title] = [sorted({group[code] for code in own if code in group}) for own in codes]
    if not (table.chosen.get("label") or candidates(table.titles, "label")):
        columns["label"] = [*codes]
        say(f"The labels are PTB-XL's statements. For its five superclasses, give --label-column {_GROUPS[0]}.")
    if "age" in table.titles:
        columns["age"] = [age and min(age, _OLDEST) for age in map(number_of, table.column("age"))]
    return table.with_columns(columns)
