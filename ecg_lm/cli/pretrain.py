"""The commands that tokenize a corpus, and that train a language model on one without labels."""

from argparse import Namespace
from pathlib import Path
from typing import Any

from ..processes import rank_and_count
from .options import (
    SETTINGS,
    Commands,
    add_command,
    add_corpus,
    add_json,
    add_model,
    add_overwrite,
    add_reading,
    add_settings,
    complain,
    corpus,
    given,
    positive,
    print_json,
    say_used,
)


def tokenize_corpus(args: Namespace) -> int:
    """Tokenize many recordings into Parquet shards. Run it again to finish an interrupted job.

    A file that cannot be used is named and left out, and the exit status is then 1.
    """
    from .. import training
    from ..models.loading import load_tokenizer

    options = given(args, "max_length", "shard_size", "sampling_rate", "overwrite")
    recordings = corpus(args)
    shards = training.tokenize_corpus(load_tokenizer(args.tokenizer), recordings, args.output, **options)
    if rank_and_count()[0]:
        return 0
    say_used(args.tokenizer, shards.leads())
    print(f"{len(shards):,} rows in {args.output}")
    if skipped := shards.skipped():
        complain("error", f"{len(skipped):,} of {len(recordings):,} recordings could not be used, and were left out.")
    return int(bool(skipped))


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

    options = given(args, "base", "causal", "tokenizer", "sampling_rate", "lead", "unit", "overwrite", *SETTINGS)
    report = pretraining.pretrain(args.recordings, args.output, **options)
    say_used(args.base or "a new model", report["leads"])
    if rank_and_count()[0] == 0:
        print_json(report) if args.json else print(_text(report))


def add_commands(commands: Commands) -> None:
    parser = add_command(commands, tokenize_corpus)
    add_corpus(parser)
    add_model(parser, "wave-v2", "--tokenizer")
    parser.add_argument("--output", type=Path, required=True, metavar="DIR")
    add_overwrite(parser)
    parser.add_argument("--max-length", type=positive, help="cut recordings into rows of at most so many tokens")
    parser.add_argument("--shard-size", type=positive, help="recordings a shard (default: 256)")

    parser = add_command(commands, pretrain)
    what = "files, folders and stacked arrays, or the shards that tokenize-corpus wrote"
    parser.add_argument("recordings", nargs="+", type=Path, metavar="RECORDINGS", help=what)
    parser.add_argument("--causal", action="store_true", help="predict the next token, not masked ones")
    parser.add_argument("--tokenizer", help="a new model's vocabulary (default: that of the shards, or wave-v2)")
    add_settings(parser)
    add_overwrite(parser)
    add_reading(parser)
    add_json(parser)
