"""Commands for cards, the Hub and ONNX."""

from argparse import Namespace
from pathlib import Path
from typing import Any

from ..errors import EcgError
from ..storage import MODEL_FILES, matching, resolve_folder, shipped_folders
from .options import ANY_MODEL, Commands, add_command, add_data, add_overwrite


def _is_database(source: str) -> bool:
    from ..data import DATABASES

    return source in DATABASES and not matching(Path(source), MODEL_FILES)


def _saved_rows(source: str) -> Any:
    """The rows in a folder from `save_to_disk`, or of Parquet files named by their split. None for a model."""
    import datasets

    from ..jobs.tables import is_result_table

    folder = Path(source)
    if source in shipped_folders() or matching(folder, MODEL_FILES):
        return None
    if (folder / "dataset_dict.json").exists() or (folder / "state.json").exists():
        return datasets.load_from_disk(source)
    splits: dict[str, list[str]] = {}
    for file in matching(folder, ["[!.]*.parquet"]):
        if is_result_table(file):
            raise EcgError(f"{file} holds results by the names of your files, and is no data set. Move it elsewhere.")
        splits.setdefault(file.stem.partition("-")[0], []).append(str(file))
    return datasets.DatasetDict.from_parquet(splits) if splits else None


def card(args: Namespace) -> None:
    """Print the card that push would give a model, a vocabulary or a public database."""
    from ..hub.cards import dataset_card, folder_card

    name = args.name or Path(args.source).name
    if _is_database(args.source):
        print(dataset_card(name, [args.source]), end="")
    else:
        print(folder_card(Path(resolve_folder(args.source)), name), end="")


def push(args: Namespace) -> None:
    """Upload a model, a vocabulary or a data set to the Hub, with a generated card.

    It lists what it sends. Everything is private unless you give --public.
    """
    from ..data import load_database
    from ..hub import push_checkpoint, push_dataset

    options = {"private": not args.public, "license": args.license}
    if (rows := _saved_rows(args.source)) is not None:
        print(push_dataset(rows, args.repo_id, **options))
    elif _is_database(args.source):
        rows = load_database(args.source, args.data, download=args.download)
        print(push_dataset(rows, args.repo_id, databases=[args.source], **options))
    else:
        print(push_checkpoint(args.source, args.repo_id, **options))


def export(args: Namespace) -> None:
    """Write a model as ONNX, for any batch size and length, after checking it in onnxruntime."""
    from ..hub import export_onnx

    target = args.output / "model.onnx" if args.output.is_dir() or not args.output.suffix else args.output
    difference = export_onnx(args.model, target, overwrite=args.overwrite)
    print(f"{target} (onnxruntime is within {difference:.1g} of torch)")


def add_commands(commands: Commands) -> None:
    source = "a saved folder, a shipped name, or a public database's name"
    parser = add_command(commands, push)
    parser.add_argument("source", metavar="SOURCE", help=source)
    parser.add_argument("repo_id", metavar="USER/NAME", help="the repository on the Hub")
    visibility = parser.add_mutually_exclusive_group()
    visibility.add_argument("--private", action="store_true", help="only you can see it (the default)")
    visibility.add_argument("--public", action="store_true", help="everyone can see it")
    parser.add_argument("--license", metavar="ID", help="such as mit or cc-by-4.0 (default: none for your own work)")
    add_data(parser)

    parser = add_command(commands, export)
    parser.add_argument("model", metavar="MODEL", help=ANY_MODEL)
    parser.add_argument("--output", type=Path, required=True, metavar="ONNX", help="a file, or a folder for model.onnx")
    add_overwrite(parser)

    parser = add_command(commands, card)
    parser.add_argument("source", metavar="SOURCE", help=source)
    parser.add_argument("--name", metavar="USER/NAME", help="the repository that the card's example loads")
