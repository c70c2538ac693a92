"""The command that scores a saved model: on a user's labels, or on the test splits of its recipe."""

from argparse import Namespace
from pathlib import Path

from ..errors import EcgError
from ..recipes import RECIPES, load_recipe
from ..storage import resolve_folder
from .finetune import LABEL_OPTIONS, add_labels
from .options import (
    ANY_MODEL,
    Commands,
    add_command,
    add_data,
    add_json,
    add_overwrite,
    column_names,
    given,
    show_metrics,
)
from .train import fetch_databases

_OF_OWN_DATA = (*LABEL_OPTIONS, "by", "output")


def evaluate(args: Namespace) -> None:
    """Score a saved model on labelled data, with its own leads and thresholds. Nothing in the model changes.

    With a recipe's name and no DATA, its checkpoint is scored on the test splits of the public databases.
    """
    if args.folder is not None:
        from .. import finetuning

        if args.model or args.data or args.download:
            raise EcgError("--model, --data and --download are for a recipe's test. With DATA, give the model first.")
        options = given(args, *_OF_OWN_DATA, "overwrite")
        options["by"] = column_names(args.by)
        show_metrics(finetuning.evaluate(args.recipe, args.folder, **options), args.json)
        return
    if args.recipe not in RECIPES or given(args, *_OF_OWN_DATA):
        raise EcgError(
            f"Give the labelled data too: `ecg-lm evaluate {args.recipe} DATA`. "
            f"Or give a recipe's name alone: {', '.join(RECIPES)}."
        )
    score = load_recipe(args.recipe).evaluate
    if score is None:
        raise EcgError(f"{args.recipe} is not a model. `python -m benchmarks` measures it.")
    fetch_databases(args)
    show_metrics(score(resolve_folder(args.model or args.recipe), args.data), args.json)


def add_commands(commands: Commands) -> None:
    parser = add_command(commands, evaluate)
    parser.add_argument("recipe", metavar="MODEL", help=ANY_MODEL)
    parser.add_argument("folder", metavar="DATA", nargs="?", help="labelled recordings, as for finetune")
    add_labels(parser)
    about = "repeat the scores for each value of these columns, such as sex,site"
    parser.add_argument("--by", metavar="NAMES", action="append", help=about)
    parser.add_argument("--output", type=Path, metavar="DIR", help="for the scores, predictions and figures")
    add_overwrite(parser)
    add_json(parser)
    parser.add_argument("--model", help="without DATA, a folder or Hub id in place of the recipe's checkpoint")
    add_data(parser)
