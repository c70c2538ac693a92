"""What a writer may replace, checked before any work.

An input is never an output. A writer replaces its own earlier output of the same kind, moves an earlier model or
vocabulary aside, and refuses anything else unless it is told to overwrite.
"""

import itertools
import json
import os
import tempfile
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path

from .errors import EcgError
from .io.read import files_of
from .quiet import say
from .storage import MODEL_FILES, PathLike, atomic_folder, matching

# Training leaves these beside a model. They may name patients, or were made for one folder, so they are never pushed.
_LOCAL_FILES = (
    "README.md",
    "modeling_ecg.py",
    "tokenization_ecg.py",
    "predictions.csv",
    "splits.csv",
    "nights.csv",
    "agreement.png",
    "kaplan_meier.png",
    "explanation.png",
)
# What `evaluate` writes. Its metrics.json is known by the key `SCORED_MODEL`.
_SCORE_FILES = (
    *("metrics.json", "predictions.csv", "splits.csv", "nights.csv"),
    *("agreement.png", "calibration.png", "confusion_matrix.png", "kaplan_meier.png", "subgroup-[0-9]*.png"),
)
SCORED_MODEL = "scored_model"
_WEIGHTS = ("model*.safetensors", "adapter_model.safetensors")
_OVERWRITE = "Choose another name, or give --overwrite (overwrite=True in Python)."


def _check_writable(path: Path, folder: Path) -> None:
    """`folder` will hold the output, and may not exist yet."""
    nearest = next(each for each in (folder.absolute(), *folder.absolute().parents) if os.path.lexists(each))
    try:
        tempfile.TemporaryFile(dir=nearest).close()
    except OSError as error:
        raise EcgError(f"{path} cannot be written in {nearest} ({error.strerror}). Choose another place.") from error


def _check_no_input(existing: list[Path], inputs: Iterable[PathLike]) -> None:
    """Files are compared, not names, so that a link or another spelling is no way round."""
    outputs = {(status.st_dev, status.st_ino): path for path in existing for status in [path.stat()]}
    for source in map(Path, inputs):
        for file in [source] if source.is_dir() else [source, *files_of(source)]:
            status = file.stat() if file.exists() else None
            if status and (output := outputs.get((status.st_dev, status.st_ino))):
                raise EcgError(f"{output} is an input, so it cannot be an output too. Choose another name.")


def check_file(
    path: PathLike,
    what: str,
    is_ours: Callable[[Path], bool],
    *,
    inputs: Iterable[PathLike] = (),
    overwrite: bool = False,
) -> None:
    """Refuse to write a file where that would lose something, or where it cannot be written.

    Args:
        path: The file that is to be written.
        what: Its kind, such as "table of answers".
        is_ours: Tells by its content whether a file is one of that kind that this package wrote.
        inputs: What the work reads. A recording stands for all of its files.
        overwrite: Replace any other file too, unless it is an input.
    """
    target = Path(path)
    if target.exists() and not target.is_file():
        raise EcgError(f"{target} is {'a folder' if target.is_dir() else 'no ordinary file'}. Give a file's name.")
    _check_writable(target, target.parent)
    if not target.exists():
        return
    _check_no_input([target], inputs)
    if not (overwrite or target.stat().st_size == 0 or is_ours(target)):
        raise EcgError(f"{target} exists, and is no {what} that ecg-lm wrote. {_OVERWRITE}")


def _has_key(path: Path, key: str) -> bool:
    try:
        saved = json.loads(path.read_bytes())
    except (OSError, ValueError):
        return False
    return isinstance(saved, dict) and key in saved


def _holds_ours(folder: Path) -> bool:
    """Whether the model in a folder, or the vocabulary if it has no model, was saved by this package."""
    path = folder / ("config.json" if (folder / "config.json").exists() else "vocabulary.json")
    return _has_key(path, "format_version")


def _check_folder(folder: Path, files: Iterable[str], inputs: Iterable[PathLike], may_replace: bool) -> None:
    """`files` are the patterns of those that will be written."""
    if folder.exists() and not folder.is_dir():
        raise EcgError(f"{folder} is a file. Give a folder to save into.")
    _check_writable(folder, folder)
    if not folder.exists():
        return
    in_the_way = matching(folder, files)
    _check_no_input([folder, *in_the_way], inputs)
    if in_the_way and not may_replace:
        names = ", ".join(file.name for file in in_the_way)
        raise EcgError(f"Saving into {folder} would replace files that ecg-lm did not write: {names}. {_OVERWRITE}")


def check_folder(path: PathLike, *, inputs: Iterable[PathLike] = (), overwrite: bool = False) -> None:
    """Refuse to save a model or a vocabulary where that would lose something, or where it cannot be written.

    The folder may hold other files, as long as saving would replace none of them. `inputs` may name folders too.
    """
    _check_folder(Path(path), (*MODEL_FILES, *_LOCAL_FILES), inputs, overwrite or _holds_ours(Path(path)))


def check_scores_folder(
    path: PathLike, model: PathLike, *, inputs: Iterable[PathLike] = (), overwrite: bool = False
) -> None:
    """As `check_folder`, for a model's scores on new data. They never go into its folder, or into another model's."""
    folder = Path(path)
    if folder.resolve().is_relative_to(Path(model).resolve()) or matching(folder, _WEIGHTS):
        raise EcgError(f"{folder} is in a model's folder, which scoring must not change. Choose another name.")
    _check_folder(folder, _SCORE_FILES, inputs, overwrite or _has_key(folder / "metrics.json", SCORED_MODEL))


@contextmanager
def replacing_scores(path: PathLike) -> Iterator[Path]:
    """As `atomic_folder`. The files of an earlier run go, so that none of its figures passes for a new one."""
    with atomic_folder(path) as temporary:
        yield temporary
        if _has_key(Path(path, "metrics.json"), SCORED_MODEL):
            for file in matching(Path(path), _SCORE_FILES):
                file.unlink()


def keep_earlier(path: PathLike) -> None:
    """Move the model or vocabulary that a folder holds, with its card and scores, into `earlier-N` inside it."""
    folder = Path(path)
    if not _holds_ours(folder):
        return
    kind = "a model" if (folder / "config.json").exists() else "a vocabulary"
    kept = next(each for number in itertools.count(1) if not (each := folder / f"earlier-{number}").exists())
    kept.mkdir()
    for file in matching(folder, (*MODEL_FILES, *_LOCAL_FILES)):
        os.replace(file, kept / file.name)
    say(f"{folder} held {kind} already. That one is kept in {kept}.")
