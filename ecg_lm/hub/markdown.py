"""Markdown: tables, and users' text that must stay text."""

import re
from collections.abc import Mapping, Sequence
from typing import Any

# Words that Markdown shows as they are: no markup, and nothing that becomes a link.
_PLAIN = re.compile(r"(?!.*(?:www\.|://|\b_|_\b))\w[\w ,.:;/+%()'=-]*")


def code(text: str) -> str:
    """A code span, fenced by more backticks than the text has in a row."""
    text = " ".join(text.split())
    fence = "`" * (1 + max(map(len, re.findall("`+", text)), default=0))
    return f"{fence} {text} {fence}" if "`" in text else f"`{text}`"


def literal(text: object) -> str:
    """A label or a name on one line, as a code span if Markdown would read anything into it.

    >>> literal("sinus_rhythm"), literal("<img src=x>")
    ('sinus_rhythm', '`<img src=x>`')
    """
    line = " ".join(str(text).split())
    return line if _PLAIN.fullmatch(line) or not line else code(line)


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
