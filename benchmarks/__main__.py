"""Run benchmarks, save their tables in `benchmarks/results`, and write them into the docs."""

import argparse
import re
import warnings
from importlib import import_module
from pathlib import Path

from ecg_lm import EcgWarning

from .tables import save_table, update_docs

_BENCHMARK = re.compile(r"^def ([a-z]\w*)\(\) -> Iterator\[Table\]", re.M)
# A benchmark's name, and its module. The source is searched, since some modules need the peers to be imported.
BENCHMARKS = {
    name: path.stem
    for path in sorted(Path(__file__).parent.glob("*.py"))
    for name in _BENCHMARK.findall(path.read_text(encoding="utf-8"))
}

parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
parser.add_argument("names", nargs="*", metavar="NAME", help=f"{', '.join(BENCHMARKS)}; none only rewrites the docs")
names = parser.parse_args().names
if unknown := set(names) - set(BENCHMARKS):
    parser.error(f"unknown benchmark {', '.join(unknown)}; choose from {', '.join(BENCHMARKS)}")
warnings.simplefilter("ignore", EcgWarning)
for name in names:
    for table in getattr(import_module(f"benchmarks.{BENCHMARKS[name]}"), name)():
        print(save_table(table, f"python -m benchmarks {name}"), flush=True)
update_docs()
