"""`analyze`, `measure` and `summarize`: what the shipped checkpoints find in a file, a folder or a cohort."""

import io
import sys
from argparse import ArgumentParser, Namespace
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import redirect_stdout
from dataclasses import asdict
from functools import cached_property, partial
from itertools import chain
from operator import methodcaller
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

from ..errors import EcgError
from ..processes import in_processes, rank_and_count
from .options import (
    Commands,
    add_command,
    add_file,
    add_json,
    add_overwrite,
    add_recordings,
    add_table_output,
    complain,
    files_in,
    given,
    open_corpus,
    positive,
    print_json,
    printable,
    run_to_table,
    say_used,
)

if TYPE_CHECKING:
    from ..analysis.analyzer import Analyzer
    from ..analysis.cohort import MeasuringJob
    from ..analysis.result import Analysis
    from ..tokenization.batching import Attempt

# Each output's option, and the ending of its files when a folder is analysed.
_ENDINGS = {"report": ".html", "csv": ".beats.csv", "annotations": ".ecglm", "plot": ".png"}
_MODEL_OPTIONS = ("beats", "episodes", "rhythm", "max_bpm")
_FILES_A_WORKER, _MEASURED_A_WORKER = 10, 100  # fewer do not repay its start
_FEWEST_PARTS, _LARGEST_PART = 16, 64  # a folder is analysed and printed in parts, of at most so many files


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


def _check_targets(jobs: list[tuple[Path, dict[str, Path]]], overwrite: bool) -> None:
    """Refuse the whole run if any of its outputs would lose something."""
    from ..report import writing

    kinds = {"report": writing.REPORT, "csv": writing.BEATS, "annotations": writing.ANNOTATIONS, "plot": writing.PLOT}
    by_place = {path.resolve(): path for path, _ in jobs}
    for path, targets in jobs:
        for name, target in targets.items():
            kinds[name].check(target, [path, by_place.get(target.resolve())], overwrite)


def _is_own_table(path: Path) -> bool:
    """Whether a file of a folder is the table of beats that an earlier run left there."""
    if not path.name.endswith(_ENDINGS["csv"]):
        return False
    from ..report.writing import BEATS

    return BEATS.is_ours(path)


def analyzer_for(args: Namespace) -> "Analyzer":
    """The `Analyzer` that the options ask for."""
    from ..analysis.analyzer import Analyzer

    return Analyzer(**{name: value for name in _MODEL_OPTIONS if (value := getattr(args, name, None)) is not None})


class _Result(NamedTuple):
    """A file's summary or error. The text is made with it, so that the process that prints need not import torch."""

    summary: dict[str, Any]
    text: str = ""


class _FileAnalyzer:
    """Analyses some files and writes their outputs. It can be sent to another process."""

    def __init__(self, args: Namespace) -> None:
        self.args = args

    @cached_property
    def analyzer(self) -> "Analyzer":
        return analyzer_for(self.args)

    def __call__(self, jobs: list[tuple[Path, dict[str, Path]]]) -> list[_Result]:
        from ..tokenization.batching import attempts

        steps = self.analyzer.steps  # a model that cannot be loaded is no fault of these files
        opening = partial(steps.open, **given(self.args, "sampling_rate", "lead", "unit", "age"))
        analyses = attempts(steps._replace(open=opening), [path for path, _ in jobs])
        return [self._result(analysed, *job) for analysed, job in zip(analyses, jobs, strict=True)]

    def _result(self, analysed: "Attempt", path: Path, targets: dict[str, Path]) -> _Result:
        from ..report.text import summary_text

        summed_up = analysed.then(methodcaller("summary"))
        notes = list(summed_up.notes)
        written = summed_up.then(lambda _: self._write(analysed.value, path, targets, notes))
        if written.error:
            return _Result({"file": str(path), "error": str(written.error)})
        summary = {"file": str(path)} | summed_up.value | {"warnings": list(written.notes)}
        return _Result(summary, "" if self.args.json else summary_text(summary))

    def _write(self, analysis: "Analysis", path: Path, targets: dict[str, Path], notes: list[str]) -> None:
        from .. import report

        writers: dict[str, Callable[..., None]] = {
            "report": partial(report.write_report, title=path.name, notes=notes),
            "csv": report.write_beats,
            "annotations": report.write_annotations,
            "plot": partial(report.write_plot, title=path.name),
        }
        for kind, target in targets.items():
            writers[kind](analysis, target, overwrite=self.args.overwrite)


def _results(args: Namespace, files: list[Path]) -> Iterator[_Result]:
    """A few files are done here, where a long one shares its blocks among the cores; many are shared among them."""
    from ..signal.threads import thread_count

    work = _FileAnalyzer(args)
    jobs = list(zip(files, _targets(args, files), strict=True))
    if jobs[0][1]:
        _check_targets(jobs, args.overwrite)
    size = min(_LARGEST_PART, -(-len(jobs) // _FEWEST_PARTS))
    parts = [jobs[first : first + size] for first in range(0, len(jobs), size)]
    workers = min(thread_count(), len(files) // _FILES_A_WORKER)
    return chain.from_iterable(in_processes(work, parts, workers) if workers > 1 else map(work, parts))


def analyze(args: Namespace) -> int:
    """Find the beats, episodes, Holter figures and intervals of a recording, or of each one in a folder.

    For a folder, each output option names a folder, and --json prints a list.
    """
    from tqdm.auto import tqdm

    files = [p for p in files_in([args.file]) if p == args.file or not _is_own_table(p)]
    if not files:
        raise EcgError(f"{args.file} holds only this command's own output. Give a folder of recordings.")
    several, results = args.file.is_dir(), []
    progress = tqdm(
        _results(args, files), total=len(files), unit="file", leave=False, disable=None if several else True
    )
    for (result, text), path in zip(progress, files, strict=True):
        results.append(result)
        for note in result.get("warnings", ()):
            complain("warning", note if path.name in note else f"{path.name}: {note}")
        if cause := result.get("error"):
            complain("error", cause if path.name in cause else f"{path}: {cause}")
        elif not args.json:
            tqdm.write(printable(f"{path}\n{text}"), end="\n\n" if several else "\n")
    if models := dict.fromkeys(name for result in results for name in result.get("models", ())):
        say_used(", ".join(models), [lead for result in results for lead in result.get("leads", ())])
    failed = sum("error" in result for result in results)
    if args.json and (several or not failed):
        print_json(results if several else results[0])
    if several and failed:
        complain("error", f"{failed} of {len(results)} files could not be analysed.")
    return int(failed > 0)


def _measuring_job(args: Namespace) -> "MeasuringJob":
    from ..analysis.cohort import MeasuringJob

    return MeasuringJob(analyzer_for(args), args.age)


def _draw_cohort(args: Namespace, table: Path | io.StringIO) -> None:
    import pandas as pd

    from ..report import write_cohort

    if isinstance(table, Path) and table.suffix.lower() == ".parquet":
        rows = pd.read_parquet(table)
    else:
        rows = pd.read_csv(
            table, dtype={"file": str, "record": str}, keep_default_na=False, na_values="", low_memory=False
        )
    title = args.files[0].absolute().name if len(args.files) == 1 else "Cohort"
    write_cohort(rows, args.report, title, overwrite=args.overwrite)


def measure(args: Namespace) -> int:
    """Write a table with a row of measures for each recording: rate, intervals, axes, amplitudes, findings and HRV.

    A file that cannot be used has its error in its row. Run the command again to finish an interrupted job.
    """
    from ..analysis.cohort import MEASURES

    corpus = open_corpus(args, MEASURES)
    if args.report:
        from ..report.writing import COHORT

        if args.output and args.output.resolve() == args.report.resolve():
            raise EcgError("Two outputs have the same name. Give each its own.")
        COHORT.check(args.report, {name.file for name in corpus.names}, args.overwrite)
    models = [args.beats or "beats-v2", args.episodes or "episodes", "waves", "statements"]
    run = partial(
        run_to_table,
        args,
        corpus,
        partial(_measuring_job, args),
        models,
        per_worker=_MEASURED_A_WORKER,
        **given(args, "max_bpm", "age"),
    )
    if not args.report:
        return run()
    with redirect_stdout(io.StringIO()) as printed:  # without --output, this is the table
        status = run()
    sys.stdout.write(printed.getvalue())
    if rank_and_count()[0] == 0:
        _draw_cohort(args, args.output or io.StringIO(printed.getvalue()))
    return status


def summarize(args: Namespace) -> None:
    """List the few strips of a long recording that are worth a person's time."""
    from .. import applications
    from ..analysis.analyzer import SURPRISE_MODEL
    from ..report.text import clock

    analysis = analyzer_for(args)(args.file, args.sampling_rate, args.lead, unit=args.unit)
    strips = applications.summarize(analysis, args.count, args.seconds)
    rate, lead = analysis.lead.sampling_rate, None if analysis.events.timing_only else analysis.lead.leads[0]
    say_used(", ".join([*analysis.analyzer.names(), SURPRISE_MODEL]), [each.leads[0] for each in analysis.used])
    if args.json:
        times = [{"start_s": round(s.start / rate, 3), "end_s": round(s.stop / rate, 3)} for s in strips]
        print_json([at | asdict(s) | {"lead": lead} for at, s in zip(times, strips, strict=True)])
        return
    print(f"    Time  Score  Reason ({'beat times' if lead is None else f'lead {printable(lead)}'})")
    for strip in strips:
        print(f"{clock(strip.start / rate):>8}  {strip.score:5.2f}  {strip.reason}")


def add_models(parser: ArgumentParser) -> None:
    parser.add_argument("--beats", metavar="MODEL", help="another beat classifier (default: beats-v2)")
    parser.add_argument("--episodes", metavar="MODEL", help="a fine-tuned episode model")
    parser.add_argument("--max-bpm", type=float, metavar="BPM", help="for small animals: the fastest rate, up to 900")


def _add_age(parser: ArgumentParser) -> None:
    about = "in place of the file's; under 16, what rests on adult limits is withheld"
    parser.add_argument("--age", type=float, metavar="YEARS", help=about)


def add_commands(commands: Commands) -> None:
    parser = add_command(commands, analyze)
    add_file(parser, "a recording or a file of beat times, or a folder of them")
    add_json(parser)
    parser.add_argument("--report", type=Path, metavar="HTML", help="write a self-contained page")
    parser.add_argument("--csv", type=Path, metavar="CSV", help="write a row for each beat")
    parser.add_argument("--annotations", type=Path, metavar="RECORD.EXT", help="write WFDB annotations")
    parser.add_argument("--plot", type=Path, metavar="PNG", help="draw the first ten seconds, or the twelve-lead sheet")
    add_overwrite(parser)
    parser.add_argument("--rhythm", metavar="MODEL", help="a rhythm classifier, to name the rhythm and find AF")
    add_models(parser)
    _add_age(parser)

    parser = add_command(commands, measure)
    add_recordings(parser)
    add_table_output(parser)
    parser.add_argument("--report", type=Path, metavar="HTML", help="draw the cohort on one page")
    add_models(parser)
    _add_age(parser)

    parser = add_command(commands, summarize)
    add_file(parser, "a recording")
    add_json(parser)
    add_models(parser)
    parser.add_argument("--count", type=positive, default=10, help="the most strips (default: 10)")
    parser.add_argument("--seconds", type=float, default=10.0, help="a strip's length (default: 10)")
