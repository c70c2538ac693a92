"""The command that trains a language model on unlabelled recordings."""

from argparse import Namespace
from pathlib import Path
from typing import Any

from ..processes import process_state
from .options import SETTINGS, Commands, add_command, add_json, add_reading, add_settings, given, print_json


def _text(report: dict[str, Any]) -> str:
    held = report["held_out"]
    lines = [f"epoch {entry['epoch']}: loss {entry['loss']:.4f}" for entry in report["history"]]
    lines.append(
        f"Loss on {held['recordings']:,} held-out recordings: {held['loss_before']:.4f} before, "
        f"{held['loss_after']:.4f} after."
    )
    if report["skipped"]:
        lines.append(f"Skipped {len(report['skipped']):,} of the recordings, which could not be used.")
    return "\n".join(lines)


def pretrain(args: Namespace) -> None:
    """Train a language model on recordings without labels, or adapt one to them."""
    from .. import pretraining

    options = given(args, "base", "causal", "tokenizer", "sampling_rate", "lead", *SETTINGS)
    report = pretraining.pretrain(args.recordings, args.output, **options)
    if process_state().is_main_process:
        print_json(report) if args.json else print(_text(report))


def add_commands(commands: Commands) -> None:
    parser = add_command(commands, pretrain)
    what = "files, folders and stacked arrays, or the shards that tokenize-corpus wrote"
    parser.add_argument("recordings", nargs="+", type=Path, metavar="RECORDINGS", help=what)
    parser.add_argument("--causal", action="store_true", help="predict the next token, not masked ones")
    parser.add_argument("--tokenizer", help="without --base, the new model's vocabulary (default: wave-v2)")
    add_settings(parser)
    add_reading(parser)
    add_json(parser)
