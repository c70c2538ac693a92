"""The command that rebuilds the shipped checkpoints. It also runs under `accelerate launch -m ecg_lm`."""

from argparse import Namespace

from ..errors import EcgError
from ..processes import process_state
from ..recipes import RECIPES, load_recipe
from ..storage import write_json
from .options import (
    Commands,
    add_command,
    add_data,
    add_overwrite,
    add_training,
    fetch_database,
    given,
    positive,
    show_metrics,
)


def fetch_databases(args: Namespace) -> None:
    if args.download:
        for name in RECIPES[args.recipe].databases.split():
            fetch_database(args, name)


def train(args: Namespace) -> None:
    """Rebuild a shipped checkpoint from the public databases, and score it on their test splits."""
    from ..recipes.run import run_recipe

    recipe = load_recipe(args.recipe)
    if recipe.evaluate is None and process_state().num_processes > 1:
        raise EcgError(f"The {args.recipe} recipe trains no network. Run it as one process.")
    fetch_databases(args)
    run_recipe(
        args.recipe, args.output, args.data, args.seed, overwrite=args.overwrite, **given(args, "epochs", "steps")
    )
    if recipe.evaluate:
        metrics = recipe.evaluate(str(args.output.absolute()), args.data)
        if process_state().is_main_process:
            write_json(args.output / "metrics.json", metrics)
        show_metrics(metrics)


def add_commands(commands: Commands) -> None:
    parser = add_command(commands, train)
    parser.add_argument("recipe", choices=RECIPES)
    add_training(parser)
    add_overwrite(parser)
    parser.add_argument("--steps", type=positive, help="for waves, in place of epochs")
    add_data(parser)
