"""What the commands share: options, finding their input, and printing."""

import json
import os
import sys
from argparse import ArgumentParser, ArgumentTypeError, Namespace
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import TYPE_CHECKING, Any, Protocol

from ..errors import EcgError
from ..processes import process_state
from ..tokenization.defaults import KeptDefault

if TYPE_CHECKING:
    from ..io.recording import Recording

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
    parser.add_argument("--sampling-rate", type=float, metavar="HZ", help="for files that state none")
    parser.add_argument("--lead", help="a name, or a number from 0 (default: every ECG lead that the model reads)")
    add_unit(parser)


def add_unit(parser: ArgumentParser) -> None:
    about = "of the values, where a file states none or a wrong one; none goes on without their size"
    parser.add_argument("--unit", choices=UNITS, help=about)


def add_overwrite(parser: ArgumentParser) -> None:
    about = "replace what is there, even if it is not this command's own earlier output"
    parser.add_argument("--overwrite", action="store_true", help=about)


def add_file(parser: ArgumentParser, what: str = "a recording") -> None:
    parser.add_argument("file", type=Path, metavar="FILE", help=what)
    add_reading(parser)


def add_recordings(parser: ArgumentParser) -> None:
    """The options that `runner.open_corpus` reads."""
    parser.add_argument("files", nargs="+", type=Path, metavar="FILE", help="recordings, folders or stacked arrays")
    add_reading(parser)


def add_table_output(parser: ArgumentParser, what: str = "a .csv or a .parquet") -> None:
    parser.add_argument("--output", type=Path, metavar="TABLE", help=f"{what} (default: print)")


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


def read(args: Namespace, path: Path | None = None) -> "Recording":
    from ..io.read import as_recording

    return as_recording(path or args.file, args.sampling_rate, lead=args.lead)


def files_in(paths: Iterable[Path]) -> list[Path]:
    """Each file as it is, and each folder's recordings."""
    from ..io import corpus

    return corpus.files_in(paths)


def corpus(args: Namespace) -> Any:
    """The recordings that the options of `add_corpus` name."""
    if bool(args.files) == bool(args.database):
        raise EcgError("Give either files and folders, or --database NAME.")
    if args.files:
        from ..io.corpus import Corpus

        return Corpus(args.files, args.sampling_rate, args.lead)
    from ..data import load_database

    if args.lead:
        raise EcgError("--lead is for files. A database's rows are read by their preferred lead.")
    split = args.split or {"mitdb": "ds1"}.get(args.database, "train")
    return load_database(args.database, args.data, split=split, download=args.download)


def check_target(target: Path, source: Path) -> None:
    """Refuse to write over a recording, or over a part or the reference annotations of a WFDB record."""
    from ..io.formats.wfdb_files import named_files

    header = source if source.suffix == ".hea" else source.with_name(source.name.removesuffix(".dat") + ".hea")
    inputs = {source.resolve(), *(header.with_name(name).resolve() for name in named_files(header))}
    if target.resolve() in inputs or (target.exists() and target.suffix in (".hea", ".dat", ".atr")):
        raise EcgError(f"Writing {target} would overwrite a recording's own file. Choose another name.")
    if target.is_dir():
        raise EcgError(f"{target} is a folder. For one recording, give a file's name.")


def printable(text: object) -> str:
    """Text from a file cannot steer the terminal."""
    return "".join(c if c.isprintable() or c == "\n" else ascii(c)[1:-1] for c in str(text))


def complain(kind: str, message: object) -> None:
    from tqdm.auto import tqdm

    tqdm.write(f"{kind}: {printable(message)}", file=sys.stderr)


def say_used(model: object, leads: Iterable[str | None] = ()) -> None:
    """Name the model or vocabulary, and the leads that it read, on standard error. Of several processes, one speaks."""
    names = [name or "unnamed" for name in dict.fromkeys(leads)]
    if os.environ.get("RANK", "0") == "0":
        on_leads = f" on lead{'s' * (len(names) > 1)} {', '.join(names)}" if names else ""
        complain("note", f"Used {model}{on_leads}.")


def warn_once(name: str, message: str) -> None:
    """Warn if `name` is a default that the user did not choose. Of several processes, the first speaks."""
    if isinstance(name, KeptDefault) and os.environ.get("RANK", "0") == "0":
        complain("warning", message)


def print_json(value: object) -> None:
    print(json.dumps(value, default=lambda item: item.tolist()))


def add_settings(parser: ArgumentParser) -> None:
    add_training(parser)
    parser.add_argument("--batch-size", type=positive, help="over all processes together")
    parser.add_argument("--learning-rate", type=float, help="the highest of the schedule")
    parser.add_argument("--base", metavar="MODEL", help="the checkpoint to start from")


def show_metrics(metrics: dict[str, Any], as_json: bool = False) -> None:
    from ..hub.figures import figure_tables

    if process_state().is_main_process:
        print_json(metrics) if as_json else print(figure_tables(metrics))
