"""A cohort on one page: how each measure is spread, what was found, and what was left out."""

import re
from collections import defaultdict
from typing import TYPE_CHECKING, Any

import numpy as np

from ..analysis.cohort import COLUMNS, SEPARATOR
from ..analysis.events import EPISODE_NAMES
from ..analysis.statements import TEXTS
from ..errors import EcgError
from ..io.leads import STANDARD_LEADS
from ..jobs.tables import ERROR, FILE, RECORD, WARNING
from ..storage import PathLike, write_text
from .text import HRV_NAMES, INTERVAL_NAMES, RHYTHM_NAMES, SHORT_NAMES, capital
from .writing import COHORT, render

if TYPE_CHECKING:
    import pandas as pd

_BINS, _COMMONEST, _NAMED = 24, 15, 5  # of a histogram; findings in a table; files beside a reason
_NUMBER = re.compile(r"(?<!\w)\d[\d,.]*")
_UNITS = {"bpm": " bpm", "ms": " ms", "deg": "°", "s": " s", "percent": "%", "ms2": " ms²"}
_DRAWN = {
    "heart_rate_bpm": "Heart rate",
    **INTERVAL_NAMES,
    **{f"{wave.lower()}_axis_deg": f"{wave} axis" for wave in ("P", "QRS", "T")},
    "duration_s": "Duration",
    "judged_percent": "Time judged",
    "quality_score": "Quality",
    "lowest_rate_bpm": "Lowest rate",
    "highest_rate_bpm": "Highest rate",
    "ventricular_beats": "V beats",
    "supraventricular_beats": "S beats",
    "pauses": "Pauses",
    "longest_pause_s": "Longest pause",
    **{f"{kind}_burden_percent": f"{name} burden" for kind, name in SHORT_NAMES.items()},
    **{column: name for column, (name, _) in HRV_NAMES.items() if column in COLUMNS},
    "lf_hf_ratio": "LF/HF",
}


def _spread(column: "pd.Series") -> dict[str, Any] | None:
    """The quartiles and the histogram of what is known of a column; None if nothing is."""
    values = column.dropna().to_numpy(float)
    if not len(values):
        return None
    return {
        "known": len(values),
        "quartiles": np.percentile(values, [25, 50, 75]),
        "low": values.min(),
        "high": values.max(),
        "counts": np.histogram(values, _BINS)[0],
    }


def _commonest(column: "pd.Series", names: dict[str, str]) -> list[tuple[str, int]]:
    counts = column.dropna().astype(str).str.split(SEPARATOR).explode().value_counts().head(_COMMONEST)
    return [(capital(names.get(label, label)), count) for label, count in counts.items()]


def _reasons(table: "pd.DataFrame", column: str) -> list[tuple[str, list[str]]]:
    """Each message and whom it concerns, the commonest first. Those that differ only in their figures count as one."""
    texts: dict[str, str] = {}
    concerned = defaultdict(list)
    for index, row in table[table[column].notna()].iterrows():
        file = row[FILE] if isinstance(row[FILE], str) else f"row {index}"
        text = row[column].removeprefix(f"{file}: ")
        kind = _NUMBER.sub("", text.replace(file, ""))
        texts.setdefault(kind, text)
        concerned[kind].append(f"{file}, record {row[RECORD]}" if isinstance(row.get(RECORD), str) else file)
    return sorted(((texts[kind], names) for kind, names in concerned.items()), key=lambda reason: -len(reason[1]))


def write_cohort(table: "pd.DataFrame", path: PathLike, title: str = "Cohort", *, overwrite: bool = False) -> None:
    """Write a table of `measure` as one page: each measure's spread, the commonest findings, and what was left out."""
    COHORT.check(path, (), overwrite)
    if missing := [name for name in (FILE, *COLUMNS, WARNING, ERROR) if name not in table]:
        raise EcgError(f"The table has no column {missing[0]}. Give one that `measure` made, with all its columns.")
    used = table[table[ERROR].isna()]
    spreads = [(name, _UNITS.get(key.rpartition("_")[2], ""), _spread(used[key])) for key, name in _DRAWN.items()]
    amplitudes = {lead: [_spread(used[f"{lead}_{wave}_mv"]) for wave in ("r", "s", "st")] for lead in STANDARD_LEADS}
    page = render(
        "cohort.html",
        mark=COHORT.mark,
        title=title,
        total=len(table),
        used=len(used),
        warned=int(used[WARNING].notna().sum()),
        stated=int(used["statements"].notna().sum()),
        spreads=[(name, unit, spread) for name, unit, spread in spreads if spread],
        amplitudes={lead: waves for lead, waves in amplitudes.items() if any(waves)},
        rhythms=_commonest(used["rhythm"], RHYTHM_NAMES),
        episodes=_commonest(used["episodes"], EPISODE_NAMES),
        statements=_commonest(used["statements"], TEXTS),
        errors=_reasons(table, ERROR),
        warnings=_reasons(used, WARNING),
        named=_NAMED,
    )
    write_text(path, page)
