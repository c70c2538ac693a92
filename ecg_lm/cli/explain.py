"""The command that says and draws why a model gave its answer."""

from argparse import Namespace
from pathlib import Path
from typing import TYPE_CHECKING, Any

from ..errors import EcgError
from .classify import DEFAULT_MODEL, add_classifier
from .options import (
    Commands,
    add_command,
    add_file,
    add_overwrite,
    complain,
    corpus_of,
    files_in,
    given,
    printable,
    say_used,
)

if TYPE_CHECKING:
    from ..jobs.corpus import Corpus


def _covariates(args: Namespace, corpus: "Corpus") -> dict[str, Any] | list[dict[str, Any]]:
    """Those of the command line; or with a table, each recording's row over them."""
    from ..models.covariates import covariate_values, saved_covariates
    from ..models.loading import load_config
    from .covariate_table import read_covariate_table

    if not args.covariates:
        return dict(args.covariate)
    if not (wanted := saved_covariates(load_config(args.model))):
        raise EcgError(f"{args.model} reads no covariates. Give none.")
    shared, rows = covariate_values(wanted, dict(args.covariate)), read_covariate_table(args.covariates, corpus.names)
    return [shared | covariate_values(wanted, rows.get(name, {})) for name in corpus.names]


def explain(args: Namespace) -> int:
    """Say and draw which leads and waves made a model's answer, as against a normal ECG.

    For a folder or a stacked array, it gives the mean over the recordings.
    """
    from ..analysis.explaining import run
    from ..analysis.statements import TEXTS
    from ..report.explanation import EXPLANATION, write_explanation

    table = args.covariates and args.covariates.resolve()
    corpus = corpus_of(args, [file for file in files_in([args.file]) if file.resolve() != table])
    if args.output:
        EXPLANATION.check(args.output, [*corpus.files, args.covariates], args.overwrite)
    options = given(args, "sampling_rate", "lead", "unit")
    found = run.explain(corpus.files, args.model, args.label, covariates=_covariates(args, corpus), **options)
    say_used(args.model, found.leads_read)
    if args.output:
        title = f"{args.file.absolute().name}, by the model {Path(args.model).absolute().name}"
        if args.model == DEFAULT_MODEL and found.label in TEXTS:
            title += f". {found.label}: {TEXTS[found.label]}"
        write_explanation(found, args.output, title, overwrite=args.overwrite)
    print(printable(found))
    if found.left_out:
        complain("error", f"{len(found.left_out):,} of {len(corpus):,} recordings could not be used. See above.")
    return int(bool(found.left_out))


def add_commands(commands: Commands) -> None:
    parser = add_command(commands, explain)
    add_file(parser, "a recording, a folder or a stacked array")
    add_classifier(parser)
    parser.add_argument("--label", help="the class or value to explain (default: the model's most unusual answer)")
    parser.add_argument("--output", type=Path, metavar="PICTURE", help="a .png, .pdf or .svg (default: only print)")
    add_overwrite(parser)
