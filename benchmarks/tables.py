"""Result tables: saved as JSON, and written into the docs between `<!-- table NAME -->` and `<!-- end -->`.

`<!-- table NAME: PATTERN -->` shows only the rows that match the regular expression.
"""

import json
import os
import platform
import re
import textwrap
from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

from ecg_lm.hub.markdown import markdown_table
from ecg_lm.storage import write_json, write_text

ROOT = Path(__file__).parent.parent
RESULTS = ROOT / "benchmarks" / "results"
_MARKED = re.compile(r"(<!-- table ([\w-]+)(?:: ([^\n]+))? -->\n).*?(<!-- end -->)", re.S)
_TIMING = re.compile(r"[Ss]econds|a second|minutes|real time|, s$")  # in the title of a column


@dataclass
class Table:
    """`method` gives the data, the split and the training budget. `digits` is for numbers below 10."""

    name: str
    method: str
    rows: Sequence[Mapping[str, Any]]
    digits: int = 3


def _hardware() -> str:
    cpu = Path("/proc/cpuinfo")
    model = re.search(r"model name\s*: (.*)", cpu.read_text(encoding="utf-8")) if cpu.exists() else None
    return f"{os.cpu_count()} cores of {re.sub(r'[(]R[)]|[(]TM[)]', '', model[1]) if model else platform.machine()}"


def render(name: str, pattern: str = "") -> str:
    """A saved table's rows that match `pattern`, as Markdown, with its method and command."""
    saved = json.loads((RESULTS / f"{name}.json").read_text(encoding="utf-8"))
    rows = [row for row in saved["rows"] if re.search(pattern, " ".join(map(str, row.values())))]
    note = f"{saved['method']} `{saved['command']}`"
    if any(_TIMING.search(title) for title in saved["rows"][0]):
        note += f", on {saved['hardware']}"
    if len(rows) < len(saved["rows"]):
        note += f" ([every row](../benchmarks/results/{name}.json))"
    return f"{markdown_table(rows, saved['digits'])}\n\n{textwrap.fill(note + '.', 120, break_on_hyphens=False)}\n"


def save_table(table: Table, command: str) -> str:
    write_json(RESULTS / f"{table.name}.json", asdict(table) | {"command": command, "hardware": _hardware()})
    return render(table.name)


def with_tables(page: str) -> str:
    """A page with each marked table as it was last measured."""

    def fill(match: re.Match[str]) -> str:
        opening, name, pattern, closing = match.groups("")
        return opening + render(name, pattern) + closing if (RESULTS / f"{name}.json").exists() else match[0]

    return _MARKED.sub(fill, page)


def update_docs() -> None:
    for page in (ROOT / "docs").glob("*.md"):
        if (text := with_tables(page.read_text(encoding="utf-8"))) != page.read_text(encoding="utf-8"):
            write_text(page, text)
