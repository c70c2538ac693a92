"""The numbers that were set by hand, in the code that screens a signal or overrules the models.

`python -m benchmarks.hand_set [CHECKOUT]` lists each one, of this checkout or of another such as release 0.3's.
"""

import ast
import sys
from collections import Counter
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

from .tables import ROOT, Table

# The modules that do each job, under `ecg_lm`. Release 0.3's are listed too, so that both are counted alike.
# After a colon, only that function counts, with all that it uses.
JOBS = {
    "Episodes and beat labels": (
        "pipelines/track", "pipelines/episodes", "pipelines/beats", "analysis/reading", "analysis/rhythm",
        "pipelines/episode_rules", "pipelines/beat_rules", "signal/conduction", "signal/drift", "signal/flutter_waves",
        "analysis/af_episodes", "analysis/pauses", "analysis/timed", "analysis/verdict",
    ),
    "Patterns and faults in beat times": ("signal/rhythm", "signal/beat_cleaning", "signal/patterns"),
    "The screen": (
        "signal/faults", "signal/dead_lines", "signal/interference", "signal/sharp_points", "signal/pacing",
        "io/evidence:looks_like_pulse",
        *(f"signal/screening/{name}" for name in ("screen", "cells", "spikes", "bursts", "pulses", "dead_lines")),
    ),
    "The quality of each second": ("signal/quality",),
    "Electrodes": ("signal/electrodes", "signal/cables", "pipelines/electrodes", "signal/screening/lead_order"),
    "Twelve-lead statements": (
        "analysis/agreement", "analysis/statements", "analysis/twelve_leads",
        "twelve_leads/criteria", "twelve_leads/statements", "twelve_leads/reading",
    ),
}  # fmt: skip
# The constants that are clinical definitions, or the geometry of the leads. Their sources stand beside them.
_DEFINITIONS = {
    "ASYSTOLE_SECONDS", "FASTEST_ORDINARY_RR", "FEWEST_BEATS", "FEWEST_GROUPS", "PATTERNS", "NORMAL_BPM", "SLOW_BPM",
    "FAST_BPM", "LONG_PR_MS", "SURELY_LONG_PR_MS", "LONG_QTC_MS", "SURELY_LONG_QTC_MS", "WIDE_QRS_MS", "LEFT_AXIS_DEG",
    "RIGHT_AXIS_DEG", "EXTREME_AXIS_DEG", "SOKOLOW_LYON_MV", "TALL_R_MV", "LIMBS", "LIMB_VECTORS", "FROM_CABLES",
    "ADULT_YEARS", "SHORT_PR_MS",
}  # fmt: skip
# These lay out what a trained network sees, as any model's config does. They are counted apart.
NETWORKS = "The inputs of two small networks"
_NETWORK_MODULES = ("signal/sharp_points", "pipelines/electrodes")
# Outside a named constant these are arithmetic: one, a pair, a half, and changes of unit. So is a whole 1 inside one.
_ARITHMETIC = {1, 2, 0.5, 60, 360, 1000}
_NEGLIGIBLE = 1e-6  # a smaller number only guards a division
_LAYOUT_CALLS = {"lru_cache", "empty", "zeros", "ones", "full", "reshape", "range"}


class Number(NamedTuple):
    job: str
    place: str
    name: str
    value: float


def _constant_names(node: ast.AST) -> list[str]:
    """The names in capitals that a statement sets."""
    targets = node.targets if isinstance(node, ast.Assign) else [node.target] if isinstance(node, ast.AnnAssign) else []
    names = [each.id for target in targets for each in ast.walk(target) if isinstance(each, ast.Name)]
    return [name for name in names if name.isupper()]


def _deciding_parts(node: ast.AST) -> list[ast.AST]:
    """A node's children, but for indices, shapes, axes, powers, digits to round to, messages and enumerations."""
    if isinstance(node, ast.Subscript):
        return [node.value]
    if isinstance(node, ast.BinOp) and isinstance(node.op, ast.Pow):
        return [node.left]
    if isinstance(node, ast.JoinedStr) or (isinstance(node, ast.keyword) and node.arg in ("axis", "stacklevel")):
        return []
    if isinstance(node, ast.ClassDef) and any("Enum" in ast.unparse(base) for base in node.bases):
        return []
    if isinstance(node, ast.Call):
        name = ast.unparse(node.func).rpartition(".")[2]
        if name in _LAYOUT_CALLS or name == "round":
            return [node.func, *node.args[: name == "round"]]
    return list(ast.iter_child_nodes(node))


def _literals(node: ast.AST, name: str = "") -> Iterator[tuple[int, str, float]]:
    """The line, the constant's name if it has one, and the value of each number that decides something."""
    if isinstance(node, ast.Constant):
        value = node.value
        is_arithmetic = isinstance(value, bool) or (repr(value) == "1" if name else value in _ARITHMETIC)
        if isinstance(value, int | float) and value >= _NEGLIGIBLE and not is_arithmetic:
            yield node.lineno, name, value
    elif isinstance(node, ast.Assign | ast.AnnAssign) and node.value and (names := _constant_names(node)):
        parts = node.value.elts if len(names) > 1 and isinstance(node.value, ast.Tuple) else [node.value]
        for own, part in zip(names, parts, strict=False):
            if own.lstrip("_") not in _DEFINITIONS:
                yield from _literals(part, own)
    elif isinstance(node, ast.AnnAssign) and isinstance(node.value, ast.Constant):  # a field's default
        yield from _literals(node.value, ast.unparse(node.target))
    else:
        for child in _deciding_parts(node):
            yield from _literals(child, name)


def _used_by(function: str, statements: list[ast.stmt]) -> list[ast.stmt]:
    """A function, and the functions and constants of its module that it leads to."""
    defined = {name: each for each in statements for name in _constant_names(each) or [getattr(each, "name", "")]}
    used = [defined[function]] if function in defined else []
    for statement in used:
        names = {each.id for each in ast.walk(statement) if isinstance(each, ast.Name)}
        used += {defined[name] for name in names & defined.keys()}.difference(used)
    return sorted(used, key=lambda statement: statement.lineno)


def numbers(checkout: Path) -> Iterator[Number]:
    for job, entries in JOBS.items():
        for module, _, function in (entry.partition(":") for entry in entries):
            if not (path := checkout / "ecg_lm" / f"{module}.py").exists():
                continue
            statements = ast.parse(path.read_text(encoding="utf-8")).body
            for statement in _used_by(function, statements) if function else statements:
                for line, name, value in _literals(statement):
                    yield Number(NETWORKS if module in _NETWORK_MODULES else job, f"{module}.py:{line}", name, value)


def _counts(found: list[Number]) -> dict[str, int]:
    counts = Counter(each.job for each in found)
    rules = {job: counts[job] for job in JOBS}
    return rules | {"All rules": sum(rules.values()), NETWORKS: counts[NETWORKS]}


def hand_set() -> Iterator[Table]:
    yield Table(
        "hand-set",
        "The numbers in the code that screens a signal or overrules the models, without clinical definitions, "
        "arithmetic and layout. `python -m benchmarks.hand_set` lists each one.",
        [{"Job": job, "Numbers": count} for job, count in _counts(list(numbers(ROOT))).items()],
    )


if __name__ == "__main__":
    listed = list(numbers(Path(sys.argv[1]) if sys.argv[1:] else ROOT))
    for number in listed:
        print(f"{number.place:36}{number.name:28}{number.value:g}")
    print(*(f"{count:4} {job}" for job, count in _counts(listed).items()), sep="\n")
