"""The command that trains a language model on unlabelled recordings."""

from argparse import Namespace
from pathlib import Path

from ..processes import process_state
from .options import SETTINGS, Commands, add_command, add_settings, given


def pretrain(args: Namespace) -> None:
    """Train a language model on the shards that tokenize-corpus wrote."""
    from ..recipes.legacy.language import pretrain_on_shards

    history = pretrain_on_shards(args.shards, args.output, args.causal, args.base, **given(args, *SETTINGS))
    if process_state().is_main_process:
        print("\n".join(f"epoch {entry['epoch']}: loss {entry['loss']:.4f}" for entry in history))


def add_commands(commands: Commands) -> None:
    parser = add_command(commands, pretrain)
    parser.add_argument("shards", type=Path, metavar="SHARDS")
    parser.add_argument("--causal", action="store_true", help="predict the next token, not masked beats")
    add_settings(parser)
