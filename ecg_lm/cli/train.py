"""Commands that train and score models. Each also runs under `accelerate launch -m ecg_lm`."""

import inspect
from argparse import ArgumentParser, Namespace
from pathlib import Path
from typing import Any

from ..errors import EcgError
from ..processes import process_state
from ..recipes import RECIPES, load_recipe
from ..storage import resolve_folder, write_json
from .options import Commands, add_command, add_data, add_json, add_reading, add_training, given, positive, print_json

TASKS = ("recordings", "regression", "beats", "episodes", "waves")
_SETTINGS = ("seed", "epochs", "batch_size", "learning_rate")


def _show(metrics: dict[str, Any], as_json: bool = False) -> None:
    from ..hub.cards import figure_tables

    if process_state().is_main_process:
        print_json(metrics) if as_json else print(figure_tables(metrics))


def _fetch(args: Namespace) -> None:
    from ..data import load_database

    if args.download:
        with process_state().main_process_first():
            for name in RECIPES[args.recipe].databases.split():
                load_database(name, args.data, download=True)


def train(args: Namespace) -> None:
    """Rebuild a shipped checkpoint from the public databases, and score it on their test splits."""
    recipe = load_recipe(args.recipe)
    budget = given(args, "epochs", "steps")
    if unknown := set(budget) - set(inspect.signature(recipe.train).parameters):
        raise EcgError(f"The {args.recipe} recipe has no --{unknown.pop()}. Leave it out.")
    if args.output.is_file():
        raise EcgError(f"{args.output} is a file. Give a folder to save into.")
    if recipe.evaluate is None and process_state().num_processes > 1:
        raise EcgError(f"The {args.recipe} recipe trains no network. Run it as one process.")
    _fetch(args)
    recipe.train(args.output, args.data, args.seed, **budget)
    if recipe.evaluate:
        metrics = recipe.evaluate(str(args.output.absolute()), args.data)
        if process_state().is_main_process:
            write_json(args.output / "metrics.json", metrics)
        _show(metrics)


def evaluate(args: Namespace) -> None:
    """Score a checkpoint on the test splits of a recipe."""
    score = load_recipe(args.recipe).evaluate
    if score is None:
        raise EcgError(f"{args.recipe} is not a model. `python -m benchmarks` measures it.")
    _fetch(args)
    _show(score(resolve_folder(args.model or args.recipe), args.data), args.json)


def finetune(args: Namespace) -> None:
    """Train a model on your own labelled recordings, split by patient."""
    from .. import finetuning

    names = ("labels", "task", "base", "architecture", "tokenizer", "sampling_rate", "lead", "patience", *_SETTINGS)
    columns = ("file_column", "label_column", "patient_column", "split_column")
    options = given(args, *names, *columns, "annotations", "folds", "head_learning_rate")
    _show(finetuning.finetune(args.folder, args.output, **options), args.json)


def pretrain(args: Namespace) -> None:
    """Train a language model on the shards that tokenize-corpus wrote."""
    from ..recipes.legacy.language import pretrain_on_shards

    history = pretrain_on_shards(args.shards, args.output, args.causal, args.base, **given(args, *_SETTINGS))
    if process_state().is_main_process:
        print("\n".join(f"epoch {entry['epoch']}: loss {entry['loss']:.4f}" for entry in history))


def _add_settings(parser: ArgumentParser) -> None:
    add_training(parser)
    parser.add_argument("--batch-size", type=positive, help="over all processes together")
    parser.add_argument("--learning-rate", type=float)
    parser.add_argument("--base", metavar="MODEL", help="the checkpoint to start from")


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
    _add_settings(parser)
    parser.add_argument("--head-learning-rate", type=float, help="(default: the learning rate)")
    parser.add_argument("--architecture", help="start from scratch with this model family, such as cnn")
    parser.add_argument("--tokenizer", help="from scratch, use this vocabulary in place of learning one")
    parser.add_argument("--patience", type=positive, help="epochs without a better validation score")
    add_reading(parser)
    add_json(parser)

    parser = add_command(commands, pretrain)
    parser.add_argument("shards", type=Path, metavar="SHARDS")
    parser.add_argument("--causal", action="store_true", help="predict the next token, not masked beats")
    _add_settings(parser)

    parser = add_command(commands, train)
    parser.add_argument("recipe", choices=RECIPES)
    add_training(parser)
    parser.add_argument("--steps", type=positive, help="for waves, in place of epochs")
    add_data(parser)

    parser = add_command(commands, evaluate)
    parser.add_argument("recipe", choices=RECIPES)
    parser.add_argument("--model", help="a folder or Hub id (default: the shipped checkpoint)")
    add_data(parser)
    add_json(parser)
