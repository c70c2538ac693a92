"""The command that turns recordings into vectors."""

from argparse import Namespace

from .options import (
    Commands,
    add_command,
    add_file,
    print_json,
    read,
)


def embed(args: Namespace) -> None:
    """Print a recording's embedding from the masked language model, as a JSON list."""
    from .. import applications

    print_json(applications.embed(read(args), model=args.model))


def add_commands(commands: Commands) -> None:
    parser = add_command(commands, embed)
    add_file(parser)
    parser.add_argument("--model", default="lm", help="a name, folder or Hub id (default: lm)")
