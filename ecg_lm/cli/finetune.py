"""The command that trains a model on a user's labels."""

from argparse import Namespace
from pathlib import Path

from .options import SETTINGS, Commands, add_command, add_json, add_reading, add_settings, given, positive, show_metrics

TASKS = ("recordings", "regression", "beats", "episodes", "waves")


def finetune(args: Namespace) -> None:
    """Train a model on your own labelled recordings, split by patient."""
    from .. import finetuning

    names = ("labels", "task", "base", "architecture", "tokenizer", "sampling_rate", "lead", "patience", *SETTINGS)
    columns = ("file_column", "label_column", "patient_column", "split_column")
    options = given(args, *names, *columns, "annotations", "folds", "head_learning_rate")
    show_metrics(finetuning.finetune(args.folder, args.output, **options), args.json)


def add_commands(commands: Commands) -> None:
    parser = add_command(commands, finetune)
    parser.add_argument("folder", type=Path, metavar="FOLDER", help="the recordings, or their label table")
    parser.add_argument(
        "--labels", type=Path, metavar="TABLE", help="file, label, patient (default: FOLDER/labels.csv)"
    )
    parser.add_argument("--task", choices=TASKS, help="what is labelled (default: recordings)")
    parser.add_argument("--file-column", metavar="NAME", help="where the table's titles do not tell")
    parser.add_argument("--label-column", metavar="NAME", action="append", help="repeat it for several labels")
    parser.add_argument("--patient-column", metavar="NAME", help="'' for none")
    parser.add_argument("--split-column", metavar="NAME", help="of splits or folds; '' for none")
    parser.add_argument("--annotations", metavar="EXT", help="read beats, episodes or waves from these WFDB files")
    parser.add_argument("--folds", type=positive, metavar="N", help="cross-validate, testing every patient once")
    add_settings(parser)
    parser.add_argument("--head-learning-rate", type=float, help="(default: the learning rate)")
    parser.add_argument("--architecture", help="start from scratch with this model family, such as cnn")
    parser.add_argument("--tokenizer", help="from scratch, use this vocabulary in place of learning one")
    parser.add_argument("--patience", type=positive, help="epochs without a better validation score")
    add_reading(parser)
    add_json(parser)
