"""Commands for cards, the Hub and ONNX."""

from argparse import Namespace
from pathlib import Path
from typing import Any

from ..errors import EcgError
from ..storage import resolve_folder, shipped_folders
from .options import Commands, add_command, add_data


def _is_database(source: str) -> bool:
    from ..data import DATABASES

    return source in DATABASES and not Path(source, "tokenizer_config.json").exists()


def _saved_rows(source: str) -> Any:
    """The rows in a folder from `save_to_disk`, or of Parquet files named by their split; else None."""
    import datasets

    folder = Path(source)
    if (folder / "dataset_dict.json").exists() or (folder / "state.json").exists():
        return datasets.load_from_disk(source)
    if source in shipped_folders():
        return None
    splits: dict[str, list[str]] = {}
    for file in sorted(folder.glob("[!.]*.parquet")):
        splits.setdefault(file.stem.partition("-")[0], []).append(str(file))
    return datasets.DatasetDict.from_parquet(splits) if splits else None


def card(args: Namespace) -> None:
    """Print the card that push would give a model, a vocabulary or a public database."""
    from ..hub.cards import dataset_card, folder_card

    name = args.name or Path(args.source).name
    if _is_database(args.source):
        print(dataset_card(name, [args.source]), end="")
    elif (folder := Path(resolve_folder(args.source))).is_dir():
        print(folder_card(folder, name), end="")
    else:
        raise EcgError(f"There is no folder {args.source}. Give a saved folder or a shipped name.")


def push(args: Namespace) -> None:
    """Upload a model, a vocabulary or a data set to the Hub, with a generated card.

    A data set is private unless you give --public. A model or vocabulary is public unless you give --private.
    """
    from ..data import load_database
    from ..hub import push_checkpoint, push_dataset

    rows = _saved_rows(args.source)
    public = _is_database(args.source)
    if rows is None and not public:
        print(push_checkpoint(args.source, args.repo_id, private=args.private))
        return
    rows = load_database(args.source, args.data, download=args.download) if rows is None else rows
    print(push_dataset(rows, args.repo_id, private=not args.public, databases=[args.source] if public else []))


def export(args: Namespace) -> None:
    """Write a model as ONNX, for any batch size and length, after checking it in onnxruntime."""
    from ..hub import export_onnx

    target = args.output / "model.onnx" if args.output.is_dir() or not args.output.suffix else args.output
    if target.exists() and target.suffix != ".onnx":
        raise EcgError(f"Writing {target} would overwrite another kind of file. Give a name that ends in .onnx.")
    difference = export_onnx(args.model, target)
    print(f"{target} (onnxruntime is within {difference:.1g} of torch)")


def add_commands(commands: Commands) -> None:
    source = "a saved folder, a shipped name, or a public database's name"
    parser = add_command(commands, push)
    parser.add_argument("source", metavar="SOURCE", help=source)
    parser.add_argument("repo_id", metavar="USER/NAME", help="the repository on the Hub")
    visibility = parser.add_mutually_exclusive_group()
    visibility.add_argument("--private", action="store_true", help="only you can see it")
    visibility.add_argument("--public", action="store_true", help="everyone can see it")
    add_data(parser)

    parser = add_command(commands, export)
    parser.add_argument("model", metavar="MODEL", help="a name, folder or Hub id")
    parser.add_argument("--output", type=Path, required=True, metavar="ONNX", help="a file, or a folder for model.onnx")

    parser = add_command(commands, card)
    parser.add_argument("source", metavar="SOURCE", help=source)
    parser.add_argument("--name", metavar="USER/NAME", help="the repository that the card's example loads")
