"""The command that trains a model on a user's labels."""

from argparse import ArgumentParser, ArgumentTypeError, Namespace
from pathlib import Path

from ..errors import EcgError
from .options import (
    SETTINGS,
    Commands,
    add_command,
    add_data,
    add_json,
    add_overwrite,
    add_reading,
    add_settings,
    column_names,
    fetch_database,
    given,
    positive,
    show_metrics,
)

TASKS = ("recordings", "regression", "survival", "beats", "episodes", "waves", "windows", "text")
LABEL_OPTIONS = (
    *("labels", "file_column", "label_column", "time_column", "horizon", "patient_column", "annotations"),
    *("text_model", "sampling_rate", "lead", "unit"),
)


def sensitivity(text: str) -> tuple[str, float]:
    """`0.9`, or `af=0.9` for one class."""
    name, _, share = text.rpartition("=")
    try:
        return name, float(share)
    except ValueError:
        raise ArgumentTypeError(f"{text!r} is neither a share, such as 0.9, nor CLASS=SHARE") from None


def finetune(args: Namespace) -> None:
    """Train a model on your own labelled recordings or beat times, split by patient.

    It reads every ECG lead of each recording, unless --lead names some or the start reads only one.
    """
    from .. import finetuning

    options = given(args, *LABEL_OPTIONS, *SETTINGS, "task", "base", "architecture", "tokenizer", "split_column")
    options |= given(args, "folds", "min_patients", "window_seconds", "context_seconds")
    options |= given(args, "patience", "head_learning_rate", "overwrite")
    options["covariates"] = column_names(args.covariates)
    if wanted := dict(args.sensitivity or ()):
        if "" in wanted and len(wanted) > 1:
            raise EcgError("Give --sensitivity once for every class, or as CLASS=SHARE for each of some.")
        options["sensitivity"] = wanted.get("", wanted)
    if bool(args.folder) == bool(args.database):
        raise EcgError("Give either DATA, or --database NAME.")
    data = args.folder or fetch_database(args, args.database)
    options["skip_bad"] = args.skip_bad or bool(args.database and args.task != "text")
    show_metrics(finetuning.finetune(data, args.output, **options), args.json)


def add_labels(parser: ArgumentParser) -> None:
    """The `LABEL_OPTIONS`, which say where the labels are and how the recordings are read."""
    parser.add_argument("--labels", type=Path, metavar="TABLE", help="file, label, patient (default: DATA/labels.csv)")
    parser.add_argument("--file-column", metavar="NAME", help="where the table's titles do not tell")
    parser.add_argument("--label-column", metavar="NAME", action="append", help="repeat it for several labels")
    parser.add_argument("--time-column", metavar="NAME", help="for survival: until the event or the follow-up's end")
    parser.add_argument("--horizon", type=float, metavar="TIME", help="for survival: judge the event's chance by then")
    parser.add_argument("--patient-column", metavar="NAME", help="'' for none: people are then guessed")
    parser.add_argument("--annotations", metavar="EXT", help="read the labels from these WFDB files, such as atr")
    parser.add_argument("--text-model", metavar="DIR", help="for text, a copy of the text model, in place of the Hub's")
    add_reading(parser)


def add_commands(commands: Commands) -> None:
    parser = add_command(commands, finetune)
    about = "a folder, a label table, a stacked array, or a data set's folder or Hub id"
    parser.add_argument("folder", nargs="?", metavar="DATA", help=about)
    parser.add_argument("--database", metavar="NAME", help="a public database in place of DATA, such as cinc2021")
    add_data(parser)
    about = "name and leave out the recordings that cannot be used, as --database does"
    parser.add_argument("--skip-bad", action="store_true", help=about)
    parser.add_argument("--task", choices=TASKS, help="what is labelled (default: recordings)")
    add_labels(parser)
    parser.add_argument("--split-column", metavar="NAME", help="of splits or folds; '' for none")
    parser.add_argument("--folds", type=positive, metavar="N", help="cross-validate, testing every patient once")
    about = "columns that the model reads too, such as age,sex"
    parser.add_argument("--covariates", "--covariate", metavar="NAMES", action="extend", nargs="+", help=about)
    parser.add_argument("--min-patients", type=positive, metavar="N", help="leave out rarer labels (default: 3)")
    about = "set the thresholds for this, such as 0.9 or af=0.9 (default: for the best F1)"
    parser.add_argument("--sensitivity", type=sensitivity, metavar="SHARE", action="append", help=about)
    parser.add_argument("--window-seconds", type=float, metavar="S", help="(default: as labelled, or else 30)")
    about = "how far before and after a window to read (default: chosen on validation)"
    parser.add_argument("--context-seconds", type=float, metavar="S", help=about)
    add_settings(parser)
    parser.add_argument("--head-learning-rate", type=float, help="(default: the learning rate)")
    parser.add_argument("--architecture", help="start from scratch with this model family, such as cnn")
    parser.add_argument("--tokenizer", help="from scratch, the vocabulary (default: wave-v2, for a wave family)")
    parser.add_argument("--patience", type=positive, help="epochs without a better validation score")
    add_overwrite(parser)
    add_json(parser)
