"""What the commands share: options, finding their input, and printing."""

import json
import sys
from argparse import ArgumentParser, ArgumentTypeError, Namespace
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any, Protocol

from ..errors import EcgError
from ..processes import process_state, rank_and_count

if TYPE_CHECKING:
    from ..jobs.corpus import Corpus
    from ..jobs.runner import Outcome, StartJob
    from ..jobs.tables import TableKind

ANY_MODEL = "a shipped name, a folder, or on the Hub USER/NAME[@REVISION][/SUBFOLDER]"
UNITS = ("mV", "uV", "V", "none")
SETTINGS = ("seed", "epochs", "batch_size", "learning_rate")  # what `add_settings` gives the training loop


class Commands(Protocol):
    """What `ArgumentParser.add_subparsers` gives."""

    def add_parser(self, name: str, *, help: str, description: str) -> ArgumentParser: ...


def add_command(commands: Commands, run: Callable[[Namespace], int | None]) -> ArgumentParser:
    """A command named after its function, and described by its docstring."""
    text = run.__doc__ or ""
    parser = commands.add_parser(run.__name__.replace("_", "-"), help=text.partition("\n")[0], description=text)
    parser.set_defaults(run=run)
    return parser


def positive(text: str) -> int:
    if not text.isdecimal() or not int(text):
        raise ArgumentTypeError(f"{text!r} is not a whole number above zero")
    return int(text)


def seed(text: str) -> int:
    if not text.isdecimal() or int(text) >= 2**31:
        raise ArgumentTypeError(f"{text!r} is not a whole number from 0 to {2**31 - 1}")
    return int(text)


def add_reading(parser: ArgumentParser) -> None:
    parser.add_argument("--sampling-rate", type=float, metavar="HZ", help="for input that states none")
    about = "names or numbers from 0, such as II or I,II,V2 (default: every ECG lead that the model reads)"
    parser.add_argument("--lead", help=about)
    about = "of the values, where a file states none or a wrong one; none goes on without their size"
    parser.add_argument("--unit", choices=UNITS, help=about)


def add_model(parser: ArgumentParser, default: str, option: str = "--model") -> None:
    parser.add_argument(option, default=default, help=f"{ANY_MODEL} (default: {default})")


def add_overwrite(parser: ArgumentParser) -> None:
    about = "replace what is there, even if it is not this command's own earlier output"
    parser.add_argument("--overwrite", action="store_true", help=about)


def add_file(parser: ArgumentParser, what: str = "a recording") -> None:
    parser.add_argument("file", type=Path, metavar="FILE", help=what)
    add_reading(parser)


def add_recordings(parser: ArgumentParser) -> None:
    """The options that `open_corpus` reads."""
    parser.add_argument("files", nargs="+", type=Path, metavar="FILE", help="recordings, folders or stacked arrays")
    add_reading(parser)


def add_table_output(parser: ArgumentParser, what: str = "a .csv or a .parquet") -> None:
    parser.add_argument("--output", type=Path, metavar="TABLE", help=f"{what} (default: print)")
    add_overwrite(parser)


def add_json(parser: ArgumentParser) -> None:
    parser.add_argument("--json", action="store_true", help="print JSON in place of text")


def add_data(parser: ArgumentParser) -> None:
    parser.add_argument("--data", metavar="DIR", help="where the databases are (default: $ECG_LM_DATA)")
    parser.add_argument("--download", action="store_true", help="fetch missing databases from PhysioNet")


def add_corpus(parser: ArgumentParser) -> None:
    parser.add_argument("files", nargs="*", type=Path, metavar="FILE", help="recordings, folders or stacked arrays")
    parser.add_argument("--database", metavar="NAME", help="a public database in place of files, such as mitdb")
    parser.add_argument("--split", help="of the database (default: its training split)")
    add_data(parser)
    add_reading(parser)


def add_training(parser: ArgumentParser) -> None:
    parser.add_argument("--output", type=Path, required=True, metavar="DIR", help="an interrupted run resumes there")
    parser.add_argument("--seed", type=seed, default=0)
    parser.add_argument("--epochs", type=positive, help="passes over the training data")


def given(args: Namespace, *names: str) -> dict[str, Any]:
    """Those of the named options that the user set."""
    return {name: getattr(args, name) for name in names if getattr(args, name) is not None}


def column_names(lists: Iterable[str] | None) -> list[str] | None:
    """Of an option that may be repeated, and may hold commas."""
    return [name.strip() for names in lists or () for name in names.split(",")] or None


def files_in(paths: Iterable[Path]) -> list[Path]:
    """Each file as it is, and each folder's recordings."""
    from ..jobs import corpus

    return corpus.files_in(paths)


def corpus_of(args: Namespace, paths: Iterable[Path]) -> "Corpus":
    """The recordings in some files and folders, read as the options of `add_reading` say."""
    from ..jobs.corpus import Corpus

    return Corpus(paths, args.sampling_rate, args.lead, args.unit)


def open_corpus(args: Namespace, kind: "TableKind", tables: Sequence[Path] = ()) -> "Corpus":
    """The recordings that the options of `add_recordings` name, once any `--output` is known to be safe.

    `tables` are further inputs, which may lie among the recordings. So may an earlier run's output, as with `*.csv`.
    """
    from ..jobs.tables import table_files

    earlier = filter(kind.is_ours, table_files(args.output)) if args.output else ()
    others = {path.name: path.resolve() for path in (*tables, *earlier)}
    files = [file for file in files_in(args.files) if file.name not in others or file.resolve() != others[file.name]]
    if not files:
        raise EcgError(f"{args.files[0]} is a table, not a recording. Give the recordings.")
    if args.output:
        kind.check(args.output, [*files, *tables], args.overwrite)
    return corpus_of(args, files)


def is_one_file(args: Namespace, corpus: "Corpus") -> bool:
    """Whether the user named a single recording and no `--output`, so that its result is simply printed."""
    return args.output is None and len(corpus) == 1 and not corpus.has_stacks and not args.files[0].is_dir()


def corpus(args: Namespace) -> Any:
    """The recordings that the options of `add_corpus` name."""
    if bool(args.files) == bool(args.database):
        raise EcgError("Give either files and folders, or --database NAME.")
    if args.files:
        return corpus_of(args, args.files)
    if args.lead or args.unit:
        raise EcgError("--lead and --unit are for files. A database's rows are read whole, in their own unit.")
    split = args.split or {"mitdb": "ds1"}.get(args.database, "train")
    return fetch_database(args, args.database, split)


def fetch_database(args: Namespace, name: str, split: str | None = None) -> Any:
    """As the options of `add_data` say. Of several processes, the first downloads and reads it for the others."""
    from ..data import load_database

    with process_state().main_process_first():
        return load_database(name, args.data, split=split, download=args.download)


def printable(text: object) -> str:
    """Text from a file cannot steer the terminal."""
    return "".join(c if c.isprintable() or c == "\n" else ascii(c)[1:-1] for c in str(text))


def complain(kind: str, message: object) -> None:
    from tqdm.auto import tqdm

    tqdm.write(f"{kind}: {printable(message)}", file=sys.stderr)


def say_used(model: object, leads: Iterable[str | None] = ()) -> None:
    """Name the model or vocabulary, and the leads that it read, on standard error. Of several processes, one speaks."""
    names = [name or "unnamed" for name in dict.fromkeys(leads)]
    if rank_and_count()[0] == 0:
        on_leads = f" on lead{'s' * (len(names) > 1)} {', '.join(names)}" if names else ""
        complain("note", f"Used {model}{on_leads}.")


class Teller:
    """Prints each outcome's warnings and error, and keeps count of the failures and of the leads that were read."""

    def __init__(self) -> None:
        self.failed = 0
        self.leads: dict[str, None] = {}

    def __call__(self, outcome: "Outcome") -> None:
        for note in outcome.warnings:
            complain("warning", outcome.name.before(note))
        if outcome.error:
            complain("error", outcome.name.before(outcome.error))
            self.failed += 1
        else:
            self.leads.update(dict.fromkeys(outcome.leads))


def run_to_table(
    args: Namespace,
    corpus: "Corpus",
    start: "StartJob",
    models: Sequence[str],
    tables: Sequence[Path] = (),
    per_worker: int | None = None,
    **options: object,
) -> int:
    """Write or print a job's table, and return the exit status. All that changes its rows must be an argument.

    `per_worker` is as for `write_results`, and the `options` are as for `identity`.
    """
    from ..jobs.identity import identity
    from ..jobs.runner import write_results

    tell = Teller()
    job = identity(tables, models, command=args.run.__name__, **options)
    failed = write_results(corpus, start, args.output, job, tell, per_worker)
    if failed == len(corpus):
        raise EcgError("No recording could be used, so no table was written. Mend what the errors above name.")
    say_used(", ".join(models), tell.leads)
    if args.output and rank_and_count()[0] == 0:
        print(f"{len(corpus) - failed:,} of {len(corpus):,} recordings in {args.output}")
    if failed:
        complain("error", f"{failed:,} of {len(corpus):,} recordings could not be used. The error column says why.")
    return int(failed > 0)


def print_json(value: object) -> None:
    print(json.dumps(value, default=lambda item: item.tolist()))


def add_settings(parser: ArgumentParser) -> None:
    add_training(parser)
    parser.add_argument("--batch-size", type=positive, help="over all processes together")
    parser.add_argument("--learning-rate", type=float, help="the highest of the schedule")
    parser.add_argument("--base", metavar="MODEL", help=f"the start: {ANY_MODEL}")


def show_metrics(metrics: dict[str, Any], as_json: bool = False) -> None:
    from ..hub.figures import figure_tables

    if rank_and_count()[0] == 0:
        print_json(metrics) if as_json else print(figure_tables(metrics))
