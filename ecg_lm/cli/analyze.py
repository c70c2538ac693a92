"""`analyze` and `summarize`: what the shipped checkpoints find in a file or a folder."""

import warnings
from argparse import Namespace
from collections import Counter
from dataclasses import asdict
from pathlib import Path
from typing import Any

from ..errors import EcgError, EcgWarning
from .options import add_command, add_file, add_json, check_target, complain, files_in, positive, print_json, printable

# Each output's option, and the ending of its files when a folder is analysed.
_ENDINGS = {"report": ".html", "csv": ".beats.csv", "annotations": ".ecglm", "plot": ".png"}


def _targets(args: Namespace, files: list[Path]) -> list[dict[str, Path]]:
    """Where each file's outputs go. A folder's mirror its layout."""
    chosen = {name: getattr(args, name) for name in _ENDINGS if getattr(args, name)}
    if not args.file.is_dir():
        if len({path.resolve() for path in chosen.values()}) < len(chosen):
            raise EcgError("Two outputs have the same name. Give each its own.")
        return [chosen]
    if taken := [path for path in chosen.values() if path.is_file()]:
        raise EcgError(f"{taken[0]} is a file. For a folder of recordings, give a folder to write into.")
    stems = Counter(path.with_suffix("") for path in files)
    names = [(p if stems[p.with_suffix("")] > 1 else p.with_suffix("")).relative_to(args.file) for p in files]
    return [{kind: folder / f"{name}{_ENDINGS[kind]}" for kind, folder in chosen.items()} for name in names]


def _analyze_file(analyzer: Any, path: Path, targets: dict[str, Path], args: Namespace) -> dict[str, Any]:
    from .. import report

    for target in targets.values():
        check_target(target, path)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", EcgWarning)
        analysis = analyzer(path, args.sampling_rate, args.lead)
        summary = analysis.summary()
    notes = list(dict.fromkeys(str(note.message) for note in caught if issubclass(note.category, EcgWarning)))
    for note in notes:
        complain("warning", note if path.name in note else f"{path.name}: {note}")
    writers = {"csv": report.write_beats, "annotations": report.write_annotations, "plot": report.write_plot}
    for kind, target in targets.items():
        if kind == "report":
            report.write_report(analysis, target, title=path.name, notes=notes)
        else:
            writers[kind](analysis, target)
    return {"file": str(path)} | summary | {"warnings": notes}


def analyze(args: Namespace) -> int:
    """Find the beats, rhythm, AF episodes and intervals of a recording, or of each one in a folder.

    For a folder, each output option names a folder, and --json prints a list.
    """
    from tqdm.auto import tqdm

    from .. import applications
    from ..report.text import summary_text

    files = [p for p in files_in([args.file]) if p == args.file or not p.name.endswith(_ENDINGS["csv"])]
    if not files:
        raise EcgError(f"{args.file} holds only this command's own output. Give a folder of recordings.")
    jobs, several = list(zip(files, _targets(args, files), strict=True)), args.file.is_dir()
    analyzer, results = applications.Analyzer(args.beats, args.rhythm), []
    for path, targets in tqdm(jobs, unit="file", leave=False, disable=None if several else True):
        try:
            results.append(_analyze_file(analyzer, path, targets, args))
        except (EcgError, OSError, MemoryError) as error:
            cause = str(error) or "There is too little memory for it."
            complain("error", cause if path.name in cause else f"{path}: {cause}")
            results.append({"file": str(path), "error": cause})
            continue
        if not args.json:
            tqdm.write(printable(f"{path}\n{summary_text(results[-1])}") + "\n" * several)
    failed = sum("error" in result for result in results)
    if args.json and (several or not failed):
        print_json(results if several else results[0])
    if several and failed:
        complain("error", f"{failed} of {len(results)} files could not be analysed.")
    return int(failed > 0)


def summarize(args: Namespace) -> None:
    """List the few strips of a long recording that are worth a person's time."""
    from .. import applications
    from ..report.text import clock

    analysis = applications.Analyzer()(args.file, args.sampling_rate, args.lead)
    strips, rate = applications.summarize(analysis, args.count, args.seconds), analysis.lead.sampling_rate
    if args.json:
        times = [{"start_s": round(s.start / rate, 3), "end_s": round(s.stop / rate, 3)} for s in strips]
        print_json([at | asdict(s) | {"lead": analysis.lead.leads[0]} for at, s in zip(times, strips, strict=True)])
        return
    print(f"    Time  Score  Reason (lead {printable(analysis.lead.leads[0])})")
    for strip in strips:
        print(f"{clock(strip.start / rate):>8}  {strip.score:5.2f}  {strip.reason}")


def add_commands(commands: Any) -> None:
    parser = add_command(commands, analyze)
    add_file(parser, "a recording, or a folder of them")
    add_json(parser)
    parser.add_argument("--report", type=Path, metavar="HTML", help="write a self-contained page")
    parser.add_argument("--csv", type=Path, metavar="CSV", help="write a row for each beat")
    parser.add_argument("--annotations", type=Path, metavar="RECORD.EXT", help="write WFDB annotations")
    parser.add_argument("--plot", type=Path, metavar="PNG", help="draw the first ten seconds with their tokens")
    parser.add_argument("--beats", default="beats", metavar="MODEL", help="a fine-tuned beat classifier")
    parser.add_argument("--rhythm", default="rhythm", metavar="MODEL", help="a fine-tuned rhythm classifier")

    parser = add_command(commands, summarize)
    add_file(parser)
    add_json(parser)
    parser.add_argument("--count", type=positive, default=10, help="the most strips (default: 10)")
    parser.add_argument("--seconds", type=float, default=10.0, help="a strip's length (default: 10)")
