"""The command that turns recordings into vectors."""

from argparse import Namespace
from functools import partial
from typing import TYPE_CHECKING

from ..language.defaults import DEFAULT_MODEL, ONE_LEAD_WARNING
from .options import Commands, add_command, add_recordings, add_table_output, print_json, warn_once

if TYPE_CHECKING:
    from .outcomes import Job


def embedding_job(model: str, origin: str) -> "Job":
    """A row for each recording: `origin`, which says what made it, and its vector."""
    from ..language.embedding import Embedder
    from ..language.embedding_table import EMBEDDING, MODEL

    embedder = Embedder(model)
    return lambda sources: [[{MODEL: origin, EMBEDDING: vector}] for vector in embedder(sources)]


def embed(args: Namespace) -> int:
    """Turn recordings into vectors, for search, clustering or a linear probe.

    One file's vector is printed as a JSON list. Many give a table with a row for each, in which a file that cannot be
    used has its error. Run the command again to finish an interrupted job.
    """
    from ..language.embedding_table import Origin
    from .runner import is_one_file, open_corpus, run_to_table

    corpus = open_corpus(args, vectors=True)
    if is_one_file(args, corpus):
        from ..language.embedding import Embedder

        (vector,) = Embedder(args.model)([corpus[0]])
        warn_once(args.model, ONE_LEAD_WARNING)
        print_json(vector)
        return 0
    warn_once(args.model, ONE_LEAD_WARNING)
    start = partial(embedding_job, str(args.model), str(Origin.of(args.model)))
    return run_to_table(corpus, start, args.output, args.model)


def add_commands(commands: Commands) -> None:
    parser = add_command(commands, embed)
    add_recordings(parser)
    about = f"a name, folder or Hub id (default: {DEFAULT_MODEL}, which reads one lead; base-v2 is better)"
    parser.add_argument("--model", default=DEFAULT_MODEL, help=about)
    add_table_output(parser, "a .parquet, a .csv, or a .npy whose rows are named in STEM.files.csv")
