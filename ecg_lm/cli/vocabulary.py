"""Commands that make tokens and vocabularies."""

from argparse import ArgumentParser, Namespace
from functools import partial
from pathlib import Path
from typing import Any

from ..errors import EcgError
from ..processes import process_state
from ..storage import atomic_file
from .options import (
    Commands,
    add_command,
    add_corpus,
    add_file,
    add_json,
    corpus,
    given,
    positive,
    print_json,
    seed,
)

CLUSTER_METHODS = ("kmeans", "spectral", "agglomerative")


def tokenize(args: Namespace) -> None:
    """Print the tokens of a recording or a file of beat times, a token group to a line."""
    import numpy as np

    from ..io.read import as_source
    from ..models.loading import load_tokenizer

    tokenizer = load_tokenizer(args.tokenizer)
    tokens = tokenizer.encode_recording(as_source(args.file, args.sampling_rate, lead=args.lead))
    names = tokenizer.convert_ids_to_tokens(tokens.ids.tolist())
    if args.json:
        print_json({"input_ids": tokens.ids, "tokens": names, "beat_index": tokens.beat_index, "peaks": tokens.peaks})
    elif names:
        print("\n".join(" ".join(line) for line in np.split(np.array(names), tokens.cuts()[1:-1])))


def train_tokenizer(args: Namespace) -> None:
    """Learn a wave or timestep vocabulary from recordings."""
    from ..tokenization.survey import surveyed
    from ..tokenization.wave import EcgWaveTokenizer
    from ..training import train_timestep_tokenizer

    if (args.output / "config.json").exists():
        raise EcgError(f"{args.output} holds a model, which needs the vocabulary that it has. Give a new folder.")
    settings = given(args, "clusters", "clustering", "segmenter")
    if args.kind == "timestep" and settings:
        raise EcgError(f"--{next(iter(settings))} is for wave vocabularies. Leave it out, or give --kind wave.")
    learn: Any = EcgWaveTokenizer.train if args.kind == "wave" else partial(surveyed, train_timestep_tokenizer)
    recordings = () if args.preset == "timing" else corpus(args)
    tokenizer = learn(recordings, **given(args, "preset"), seed=args.seed, **settings)
    if args.database:
        tokenizer.vocabulary.training["data"] = [f"{args.database} {args.split or 'training'} split"]
    if process_state().is_main_process:
        tokenizer.save_pretrained(args.output)
        print(args.output)


def bpe(args: Namespace) -> None:
    """Learn BPE merges over wave tokens, and write a plain tokenizer.json."""
    from ..models.loading import load_tokenizer
    from ..vocabulary import train_bpe

    merged = train_bpe(load_tokenizer(args.tokenizer), corpus(args), merges=args.merges)
    with atomic_file(args.output / "tokenizer.json" if args.output.is_dir() else args.output) as temporary:
        merged.save(str(temporary))
    print(args.output)


def tokenize_corpus(args: Namespace) -> None:
    """Tokenize many recordings into Parquet shards. Run it again to finish an interrupted job."""
    from .. import training
    from ..models.loading import load_tokenizer

    options = given(args, "max_length", "shard_size", "sampling_rate")
    tokenizer, recordings = load_tokenizer(args.tokenizer), corpus(args)
    shards = training.tokenize_corpus(tokenizer, recordings, args.output, **options)
    if process_state().is_main_process:
        print(f"{len(shards):,} rows in {args.output}")


def _clusters(text: str) -> int | str:
    return text if text == "elbow" else positive(text)


def _add_tokenizer(parser: ArgumentParser) -> None:
    parser.add_argument("--tokenizer", default="wave-v2", help="a name, folder or Hub id (default: %(default)s)")


def add_commands(commands: Commands) -> None:
    parser = add_command(commands, tokenize)
    add_file(parser, "a recording, or a file of beat times")
    add_json(parser)
    _add_tokenizer(parser)

    parser = add_command(commands, train_tokenizer)
    add_corpus(parser)
    parser.add_argument("--output", type=Path, required=True, metavar="DIR")
    parser.add_argument("--kind", choices=("wave", "timestep"), default="wave")
    presets = "wave: v2, or the legacy default, elp, compact or timing; timestep: default, paper or one_lead"
    parser.add_argument("--preset", help=presets)
    parser.add_argument("--clusters", type=_clusters, help="for each wave: a number, or elbow")
    parser.add_argument("--clustering", choices=CLUSTER_METHODS)
    parser.add_argument("--segmenter", metavar="MODEL", help="cut waves at this model's boundaries, such as waves")
    parser.add_argument("--seed", type=seed, default=0)

    parser = add_command(commands, bpe)
    add_corpus(parser)
    _add_tokenizer(parser)
    parser.add_argument("--merges", type=positive, default=8000)
    parser.add_argument("--output", type=Path, required=True, metavar="JSON")

    parser = add_command(commands, tokenize_corpus)
    add_corpus(parser)
    _add_tokenizer(parser)
    parser.add_argument("--output", type=Path, required=True, metavar="DIR")
    parser.add_argument("--max-length", type=positive, help="cut recordings into rows of so many tokens, to pretrain")
    parser.add_argument("--shard-size", type=positive, help="recordings a shard (default: 256)")
