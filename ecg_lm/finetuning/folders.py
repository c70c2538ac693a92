"""Folders without a `labels.csv`: a folder for each class, `metadata.csv`, and headers or annotations with labels."""

import json
import re
import warnings
from collections.abc import Sequence
from pathlib import Path

from ..data.hospitals import SOURCES, header_facts
from ..errors import EcgError, EcgWarning, Problems
from ..io.annotations import BEAT_SUFFIXES
from ..io.label_table import Chosen, FileFinder, Title, candidates
from ..io.read import open_source
from ..io.tables import CUT_OUT_BEATS
from ..quiet import say
from ..training.saving import progress_folder
from .splitting import SIDE_NAMES
from .tables import Table, file_table, text_table

_METADATA = ("metadata.csv", "metadata.jsonl")
_ANNOTATED = (".hea", ".edf", ".bdf", *BEAT_SUFFIXES)
# The folders that the Challenges' downloads have, which are no classes.
_CHALLENGE_FOLDER = re.compile(rf"(?i)g\d+|\d\d+|wfdb.*|training_.*|{'|'.join(SOURCES)}")
_DIAGNOSES = "dx"


def _relative(paths: Sequence[Path], files: FileFinder) -> list[str]:
    return [path.relative_to(files.folder).as_posix() for path in paths]


def _with_sides(table: Table, names: Sequence[str]) -> Table:
    """With the split that folders such as `train/` and `test/` give, if every file is in one."""
    tops = [name.partition("/")[0] for name in names]
    if candidates(table.titles, "split") or len(set(tops)) < 2 or not all(top.lower() in SIDE_NAMES for top in tops):
        return table
    return table.with_columns({"split": tops})


def _class_parts(name: str) -> list[str]:
    """The folders above a file, without a first one that names a side."""
    folders = name.split("/")[:-1]
    return folders[1:] if folders and folders[0].lower() in SIDE_NAMES else folders


def _is_other_folder(path: Path) -> bool:
    """A hidden one, or the output of an earlier run."""
    return path.name.startswith((".", "__")) or (path / "config.json").exists() or progress_folder(path).exists()


def _with_folder_classes(table: Table, names: Sequence[str], problems: Problems) -> Table:
    """Each file's class is the name of its folder."""
    folder = table.files.folder
    problems.add(
        "Put each recording straight into its class's folder, or give a table with --labels:",
        *(f"{name} is not" for name in names if len(_class_parts(name)) != 1),
    )
    used = {(folder / name).parent for name in names}
    siblings = {path for parent in {path.parent for path in used if path != folder} for path in parent.iterdir()}
    filled = {above for path in used for above in (path, *path.parents)}
    empty = [path for path in sorted(siblings - filled) if path.is_dir() and not _is_other_folder(path)]
    problems.add(
        "Each folder is a class. Fill or remove these:",
        *(f"{name} holds no recordings" for name in _relative(empty, table.files)),
    )
    problems.raise_any()
    say("Each recording's class is the name of its folder.")
    return table.with_columns({"label": [[_class_parts(name)[0]] for name in names]})


def _has_diagnoses(path: Path) -> bool:
    return path.suffix == ".hea" and bool(re.search(rb"(?im)^#\s*dx\s*:", path.read_bytes()))


def _with_header_facts(table: Table, paths: Sequence[Path], problems: Problems) -> Table:
    """The diagnoses, age and sex of Challenge headers."""
    lacking = [path for path in paths if not _has_diagnoses(path)]
    problems.add("Give these a #Dx line, or remove them:", *_relative(lacking, table.files))
    problems.raise_any()
    say("The labels are the diagnoses in each header's #Dx line.")
    facts = [header_facts(path.with_suffix("")) for path in paths]
    label = _DIAGNOSES if table.chosen.get("label") == [_DIAGNOSES] else "label"
    keys = {label: "statements", "snomed_codes": "snomed_codes", "age": "age", "sex": "sex"}
    return table.with_columns({title: [row[key] for row in facts] for title, key in keys.items()})


def _refuse_cut_out_beats(paths: Sequence[Path]) -> None:
    """Of all that the reader may say of a file, only this explains why its folder has no table."""
    for path in paths:
        try:
            with warnings.catch_warnings(action="ignore", category=EcgWarning):
                open_source(path)
        except EcgError as error:
            if CUT_OUT_BEATS in str(error):
                raise


def labelled_files(files: FileFinder, chosen: Chosen, problems: Problems) -> Table:
    """For recordings that are sorted into a folder for each class, or whose headers hold their diagnoses."""
    names = _relative(files.recordings, files)
    classes = {part for name in names for part in _class_parts(name)}
    headers = [path for path in files.recordings if path.suffix == ".hea"]
    sorted_by_hand = len(classes) > 1 and not all(map(_CHALLENGE_FOLDER.fullmatch, classes))
    wants_headers = not sorted_by_hand or chosen.get("label") in ([_DIAGNOSES], ["snomed_codes"])
    if wants_headers and any(map(_has_diagnoses, headers)):
        names = _relative(headers, files)
        return _with_header_facts(_with_sides(file_table(names, files, chosen), names), headers, problems)
    if not classes:
        _refuse_cut_out_beats(files.recordings[:1])
        raise EcgError(
            f"There is no label table {files.folder / 'labels.csv'}. Give one with --labels, with the columns file, "
            "label and patient; or put each class's recordings into a folder of its own."
        )
    return _with_folder_classes(_with_sides(file_table(names, files, chosen), names), names, problems)


def is_hypnogram(path: Path) -> bool:
    return "hypnogram" in path.stem.lower()


def annotated_files(files: FileFinder, chosen: Chosen) -> Table:
    """The records that may have their labels in annotations."""
    paths = [path for path in files.recordings if path.suffix.lower() in _ANNOTATED and not is_hypnogram(path)]
    names = _relative(paths, files)
    return _with_sides(file_table(names, files, chosen), names)


def metadata_files(folder: Path) -> list[Path]:
    """In the folder itself, or else in those just below it."""
    own = [folder / name for name in _METADATA if (folder / name).is_file()]
    return own[:1] or sorted(path for name in _METADATA for path in folder.glob(f"[!.]*/{name}"))


def _metadata_rows(path: Path, files: FileFinder, chosen: Chosen, problems: Problems) -> list[dict[Title, object]]:
    if path.suffix == ".csv":
        table = text_table(path, files, chosen, problems)
        return [dict(zip(table.titles, row, strict=True)) for row in zip(*map(table.values, table.titles), strict=True)]
    try:
        return [dict(json.loads(line)) for line in path.read_text(encoding="utf-8-sig").splitlines() if line.strip()]
    except (TypeError, ValueError) as error:
        raise EcgError(f"{path} cannot be read ({error}). Give one JSON object a line.") from error


def metadata_table(paths: Sequence[Path], files: FileFinder, chosen: Chosen, problems: Problems) -> Table:
    """As the folder loaders of `datasets` take them: `file_name` is counted from the folder of its own table."""
    rows, names = [], []
    for path in paths:
        own = _metadata_rows(path, files, chosen, problems)
        if not all(row.get("file_name") for row in own):
            raise EcgError(f"{path} has rows without a file_name. Give each its file, or give a table with --labels.")
        rows += own
        names += _relative([path.parent / str(row.pop("file_name")) for row in own], files)
    titles = dict.fromkeys(title for row in rows for title in row if title != "file")
    table = file_table(names, files, chosen).with_columns({title: [row.get(title) for row in rows] for title in titles})
    table = _with_sides(table.with_columns({"file_name": names}), names)
    if chosen.get("label") or candidates(table.titles, "label") or not any(map(_class_parts, names)):
        return table
    return _with_folder_classes(table, names, problems)
