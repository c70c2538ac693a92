"""The command that scores recordings with a classifier."""

from argparse import Namespace

from .options import (
    Commands,
    add_command,
    add_file,
    add_json,
    print_json,
    printable,
    read,
)


def classify(args: Namespace) -> None:
    """Score a recording with any recording classifier, such as one that you fine-tuned."""
    from ..pipelines import CLASSIFICATION, load_pipeline

    scores = load_pipeline(CLASSIFICATION, args.model)(read(args))
    if args.json:
        print_json(scores)
    else:
        print("\n".join(f"{entry['score']:.3f}  {printable(entry['label'])}" for entry in scores))


def add_commands(commands: Commands) -> None:
    parser = add_command(commands, classify)
    add_file(parser)
    parser.add_argument("--model", default="rhythm", help="a name, folder or Hub id (default: rhythm)")
    add_json(parser)
