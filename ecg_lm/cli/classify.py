"""The command that scores recordings with a classifier."""

from argparse import ArgumentTypeError, Namespace
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING

from ..errors import EcgError
from .options import Commands, add_command, add_json, add_recordings, add_table_output, complain, print_json, printable

if TYPE_CHECKING:
    from ..io.corpus import Name
    from .classify_job import ClassifyJob
    from .covariate_table import Covariates


def named_value(text: str) -> tuple[str, str]:
    name, _, value = text.partition("=")
    if not (name and value):
        raise ArgumentTypeError(f"{text!r} is not NAME=VALUE, such as age=63")
    return name, value


def _picture_place(args: Namespace, several: bool) -> Path | None:
    """A picture's name for one recording, or a folder's for several."""
    if args.plot or not args.output:
        if args.plot and not several and args.plot.suffix.lower() not in (".png", ".pdf", ".svg"):
            raise EcgError(f"{args.plot} does not name a picture. Give a name that ends in .png, .pdf or .svg.")
        return args.plot
    return args.output.with_name(f"{args.output.stem}-plots") if several else args.output.with_suffix(".png")


def _start_job(
    model: str, shared: "Covariates", each: "dict[Name, Covariates] | None", pictures: Path | None, several: bool
) -> "ClassifyJob":
    """Only a process that calls this imports torch. One that just hands files to workers does not."""
    from .classify_job import ClassifyJob

    return ClassifyJob(model, shared, each, pictures, several)


def classify(args: Namespace) -> int:
    """Score recordings with any classifier of recordings or of windows, such as one that you fine-tuned.

    One file's scores are printed. Many give a table with a row for each recording or window, in which a file that
    cannot be used has its error. Run the command again to finish an interrupted job.
    """
    from .covariate_table import NamingCorpus, read_covariate_table
    from .runner import each_outcome, is_one_file, open_corpus, run_to_table

    corpus = NamingCorpus(open_corpus(args), args.covariates)
    if args.output and args.covariates and args.output.resolve() == args.covariates.resolve():
        raise EcgError(f"Writing {args.output} would overwrite the covariates. Choose another name.")
    each = read_covariate_table(args.covariates, corpus.names) if args.covariates else None
    several = len(corpus) > 1
    start = partial(_start_job, args.model, dict(args.covariate), each, _picture_place(args, several), several)
    if is_one_file(args, corpus):
        job, source = start(), corpus[0]
        results = job.results(source)
        print_json(results) if args.json else print(printable(job.as_text(results, source)))
        if note := job.threshold_note(results):
            complain("note", note)
        return 0
    if args.output or not args.json:
        return run_to_table(corpus, start, args.output, args.model, start.args[1:])
    failed = False
    for name, rows, _, error in each_outcome(corpus, start):
        for row in rows or [{"error": error}]:
            print_json({key: value for key, value in name._asdict().items() if value is not None} | dict(row))
        failed |= error is not None
    return int(failed)


def add_commands(commands: Commands) -> None:
    parser = add_command(commands, classify)
    add_recordings(parser)
    parser.add_argument("--model", default="rhythm", help="a name, folder or Hub id (default: rhythm)")
    add_table_output(parser)
    about = "for a model that reads it, such as age=63; repeat it for several"
    parser.add_argument("--covariate", type=named_value, action="append", default=[], metavar="NAME=VALUE", help=about)
    parser.add_argument("--covariates", type=Path, metavar="TABLE", help="with a row for each file or id")
    about = "for windows, a picture of the labels, or a folder for many (default: beside --output)"
    parser.add_argument("--plot", type=Path, metavar="PATH", help=about)
    add_json(parser)
