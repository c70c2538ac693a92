"""Commands that rebuild and score the shipped checkpoints. Each also runs under `accelerate launch -m ecg_lm`."""

from argparse import Namespace

from ..errors import EcgError
from ..processes import process_state
from ..recipes import RECIPES, load_recipe
from ..storage import resolve_folder, write_json
from .options import (
    Commands,
    add_command,
    add_data,
    add_json,
    add_overwrite,
    add_training,
    given,
    positive,
    show_metrics,
)


def _fetch(args: Namespace) -> None:
    from ..data import load_database

    if args.download:
        with process_state().main_process_first():
            for name in RECIPES[args.recipe].databases.split():
                load_database(name, args.data, download=True)


def train(args: Namespace) -> None:
    """Rebuild a shipped checkpoint from the public databases, and score it on their test splits."""
    from ..recipes.run import run_recipe

    recipe = load_recipe(args.recipe)
    if recipe.evaluate is None and process_state().num_processes > 1:
        raise EcgError(f"The {args.recipe} recipe trains no network. Run it as one process.")
    _fetch(args)
    run_recipe(
        args.recipe, args.output, args.data, args.seed, overwrite=args.overwrite, **given(args, "epochs", "steps")
    )
    if recipe.evaluate:
        metrics = recipe.evaluate(str(args.output.absolute()), args.data)
        if process_state().is_main_process:
            write_json(args.output / "metrics.json", metrics)
        show_metrics(metrics)


def evaluate(args: Namespace) -> None:
    """Score a checkpoint on the test splits of a recipe."""
    score = load_recipe(args.recipe).evaluate
    if score is None:
        raise EcgError(f"{args.recipe} is not a model. `python -m benchmarks` measures it.")
    _fetch(args)
    show_metrics(score(resolve_folder(args.model or args.recipe), args.data), args.json)


def add_commands(commands: Commands) -> None:
    parser = add_command(commands, train)
    parser.add_argument("recipe", choices=RECIPES)
    add_training(parser)
    add_overwrite(parser)
    parser.add_argument("--steps", type=positive, help="for waves, in place of epochs")
    add_data(parser)

    parser = add_command(commands, evaluate)
    parser.add_argument("recipe", choices=RECIPES)
    parser.add_argument("--model", help="a folder or Hub id (default: the shipped checkpoint)")
    add_data(parser)
    add_json(parser)
