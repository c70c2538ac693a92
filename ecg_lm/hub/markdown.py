"""Markdown tables of scores."""

from collections.abc import Mapping, Sequence
from typing import Any


def _cell(value: object, digits: int) -> str:
    if isinstance(value, float):
        return f"{value:.{digits}f}" if abs(value) < 10 else f"{value:,.1f}"
    if isinstance(value, int):
        return f"{value:,}"
    return "" if value is None else " ".join(str(value).split()).replace("|", r"\|")


def markdown_table(rows: Sequence[Mapping[str, Any]], digits: int = 3) -> str:
    """Columns come in the order in which the rows first name them. None is an empty cell.

    >>> print(markdown_table([{"class": "V", "F1": 0.91234}]))
    | class | F1 |
    |---|---|
    | V | 0.912 |
    """
    columns = list(dict.fromkeys(name for row in rows for name in row))
    body: list[list[Any]] = [[row.get(name) for name in columns] for row in rows]
    lines = [f"| {' | '.join(_cell(value, digits) for value in line)} |" for line in [columns, *body]]
    return "\n".join([lines[0], "|" + "---|" * len(columns), *lines[1:]])
