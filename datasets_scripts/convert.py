"""Get a public database, or segments cut from several, convert it to Parquet, and push it if asked.

Usage: python datasets_scripts/convert.py NAME OUTPUT [--data DIR] [--download] [--overwrite] [--push USER/NAME]
"""

import argparse
import json
import sys
from pathlib import Path
from typing import Any

from datasets import DatasetDict

from ecg_lm import EcgError, data
from ecg_lm.hub import push_dataset
from ecg_lm.outputs import check_file
from ecg_lm.storage import atomic_folder, write_json

# Each loader of segments, and the databases that it cuts them from.
SEGMENTS: dict[str, tuple[Any, list[str]]] = {
    "af-segments": (lambda folder: data.load_af_segments("afdb", folder), ["afdb"]),
    "mitdb-af-segments": (lambda folder: data.load_af_segments("mitdb", folder), ["mitdb"]),
    "rhythm-segments": (data.load_rhythm_segments, ["mitdb", "vfdb", "ptbxl"]),
    "af-onset": (data.load_af_onset_windows, ["afpdb", "afdb"]),
}
SPLITS = ("train", "validation", "test", "ds1", "ds2", "paced")
WRITTEN = ".converted.json"  # the name and size of each file that this script wrote in a folder


def is_ours(path: Path) -> bool:
    try:
        return json.loads(path.with_name(WRITTEN).read_bytes()).get(path.name) == path.stat().st_size
    except (OSError, ValueError):
        return False


def convert(args: argparse.Namespace) -> None:
    files = [args.output / f"{name}.parquet" for name in SPLITS]
    for file in files:
        check_file(file, "converted split", is_ours, overwrite=args.overwrite)
    cut, sources = SEGMENTS.get(args.name, (None, [args.name]))
    splits = [data.load_database(name, args.data, download=args.download) for name in sources][-1]
    if cut:
        rows = cut(args.data)
        splits = DatasetDict({name: rows.filter(name.__eq__, input_columns="split") for name in rows.unique("split")})
    earlier = [file for file in files if is_ours(file)]
    with atomic_folder(args.output) as folder:
        for name, rows in splits.items():
            rows.to_parquet(folder / f"{name}.parquet")
        write_json(folder / WRITTEN, {file.name: file.stat().st_size for file in folder.iterdir()})
    for file in earlier:  # it would be loaded as a split of this database
        if file.stem not in splits:
            file.unlink()
    if args.push:
        print(push_dataset(splits, args.push, private=not args.public, databases=sources))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("name", choices=[*data.DATABASES, *SEGMENTS])
    parser.add_argument("output", type=Path, help="a folder for a Parquet file of each split")
    parser.add_argument("--data", help="where the databases are (default: $ECG_LM_DATA)")
    parser.add_argument("--download", action="store_true", help="fetch missing databases from PhysioNet")
    parser.add_argument("--overwrite", action="store_true", help="replace files that this script did not write")
    parser.add_argument("--push", metavar="USER/NAME", help="a Hub repository, private unless --public")
    parser.add_argument("--public", action="store_true")
    try:
        convert(parser.parse_args())
    except EcgError as error:
        sys.exit(f"error: {error}")
