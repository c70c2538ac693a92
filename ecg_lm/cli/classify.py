"""The command that scores recordings with a classifier."""

from argparse import ArgumentParser, ArgumentTypeError, Namespace
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING

from ..errors import EcgError
from .options import (
    Commands,
    Teller,
    add_command,
    add_json,
    add_model,
    add_recordings,
    add_table_output,
    complain,
    is_one_file,
    open_corpus,
    print_json,
    printable,
    run_to_table,
    say_used,
)

if TYPE_CHECKING:
    from ..jobs.classification import RecordingScores, WindowLabels
    from ..jobs.corpus import Corpus, Name
    from ..jobs.runner import Prepared, StartJob

DEFAULT_MODEL = "statements"
_MOST_LISTED = 12  # a model with more labels has only its likeliest printed
_LIKELIEST = 5


def _pictures(args: Namespace, corpus: "Corpus") -> "dict[Name, Path]":
    """Each recording's picture, checked. Files of one name in several folders are told apart by a digest."""
    from ..jobs.identity import digest
    from ..outputs import check_file
    from ..pipelines.windows import is_night_figure

    if len(corpus) > 1:
        folder = args.plot or args.output.with_name(f"{args.output.stem}-plots")
        pictures = {name: folder / f"{Path(name.file).stem}-{digest([name])[:6]}.png" for name in corpus.names}
    elif args.plot and args.plot.suffix.lower() not in (".png", ".pdf", ".svg"):
        raise EcgError(f"{args.plot} does not name a picture. Give a name that ends in .png, .pdf or .svg.")
    else:
        pictures = {corpus.names[0]: args.plot or args.output.with_suffix(".png")}
    for name, path in pictures.items():
        check_file(path, "picture of windows", is_night_figure, inputs=[name.file], overwrite=args.overwrite)
    return pictures


def _start(args: Namespace, corpus: "Corpus") -> "Callable[[], RecordingScores | WindowLabels]":
    """What makes the job for the model's kind."""
    from ..jobs.classification import RecordingScores, WindowLabels, labels_windows
    from .covariate_table import read_covariate_table

    if labels_windows(args.model):
        if args.covariate or args.covariates or args.horizon:
            raise EcgError(f"{args.model} labels windows, and reads no covariates and no horizon. Give none.")
        return partial(WindowLabels, args.model, _pictures(args, corpus) if args.plot or args.output else {})
    if args.plot:
        raise EcgError(f"--plot draws the labels of windows, but {args.model} scores whole recordings. Leave it out.")
    each = read_covariate_table(args.covariates, corpus.names) if args.covariates else {}
    return partial(RecordingScores, args.model, dict(args.covariate), each, args.horizon)


def _print_windows(prepared: "Prepared", as_json: bool) -> None:
    source, windows, _ = prepared
    if as_json:
        print_json(windows)
        return
    for window in windows:
        answer = "too few beats" if window["label"] is None else f"{window['score']:.3f}  {window['label']}"
        print(printable(f"{window['start'] / source.sampling_rate:7.0f} s  {answer}"))


def _print_scores(job: "RecordingScores", prepared: "Prepared", as_json: bool) -> None:
    """Of many labels, those at their thresholds and the likeliest. PTB-XL's codes get their words."""
    from ..analysis.statements import TEXTS

    results = job.pipeline.postprocess(job.run([prepared])[0])
    predicted = job.row(results).get("predicted")
    shown = results
    if len(results) > _MOST_LISTED and isinstance(predicted, str) and not as_json:
        found = predicted.split("|")
        shown = [entry for rank, entry in enumerate(results) if rank < _LIKELIEST or entry["label"] in found]
    if chances := job.chances(results):  # of a survival model
        shown = results = [results[0] | {"horizon": time, "chance": chance} for time, chance in chances.items()]
    if as_json:
        print_json(results)
    elif chances:
        print(printable(f"{results[0]['score']:.3f}  log hazard of {results[0]['label']}"))
        for time, chance in chances.items():
            print(f"{chance:.3f}  chance by {time:g}")
    else:
        words = TEXTS if len(results) > _MOST_LISTED and all(entry["label"] in TEXTS for entry in results) else {}
        for entry in shown:
            print(printable(f"{entry['score']:.3f}  {entry['label']:7} {words.get(entry['label'], '')}".rstrip()))
    if len(shown) < len(results):
        complain("note", f"These are {len(shown)} of {len(results)} labels; --json gives all.")
    if getattr(job.pipeline.model.config, "thresholds", None):
        complain("note", f"At the model's thresholds: {predicted or 'none of its labels'}.")


def _print_rows(corpus: "Corpus", start: "StartJob", model: str) -> int:
    """A line of JSON for each row of the table."""
    from ..jobs.runner import each_outcome

    tell = Teller()
    for outcome in each_outcome(corpus, start):
        tell(outcome)
        notes = {"warning": " ".join(outcome.warnings), "error": outcome.error}
        for row in outcome.rows or [{}]:
            name = {key: value for key, value in outcome.name._asdict().items() if value is not None}
            print_json(name | dict(row) | {key: text for key, text in notes.items() if text})
    say_used(model, tell.leads)
    return int(tell.failed > 0)


def classify(args: Namespace) -> int:
    """Score recordings with any classifier of recordings or of windows, such as one that you fine-tuned.

    One file's scores are printed. Many give a table with a row for each recording or window, in which a file that
    cannot be used has its error. Run the command again to finish an interrupted job.
    """
    from ..jobs.classification import ANSWERS, RecordingScores

    tables = [args.covariates] if args.covariates else []
    corpus = open_corpus(args, ANSWERS, tables)
    start = _start(args, corpus)
    if is_one_file(args, corpus):
        job = start()
        prepared = job.prepare(corpus[0], corpus.names[0])
        if isinstance(job, RecordingScores):
            _print_scores(job, prepared, args.json)
        else:
            _print_windows(prepared, args.json)
        say_used(args.model, prepared.leads)
        return 0
    if args.json and not args.output:
        return _print_rows(corpus, start, args.model)
    options = {"covariates": args.covariate, "plot": args.plot, "horizons": args.horizon or None}
    return run_to_table(args, corpus, start, [args.model], tables, **options)


def _named_value(text: str) -> tuple[str, str]:
    name, _, value = text.partition("=")
    if not (name and value):
        raise ArgumentTypeError(f"{text!r} is not NAME=VALUE, such as age=63")
    return name, value


def add_classifier(parser: ArgumentParser) -> None:
    """The model, and its covariates."""
    add_model(parser, DEFAULT_MODEL)
    about = "for a model that reads it, such as age=63; repeat it for several"
    parser.add_argument("--covariate", type=_named_value, action="append", default=[], metavar="NAME=VALUE", help=about)
    parser.add_argument("--covariates", type=Path, metavar="TABLE", help="with a row for each file or id")


def add_commands(commands: Commands) -> None:
    parser = add_command(commands, classify)
    add_recordings(parser)
    add_classifier(parser)
    add_table_output(parser)
    about = "for a survival model, give the event's chance by then; repeat it for several"
    parser.add_argument("--horizon", type=float, action="append", default=[], metavar="TIME", help=about)
    about = "for windows, a picture of the labels, or a folder for many (default: beside --output)"
    parser.add_argument("--plot", type=Path, metavar="PATH", help=about)
    add_json(parser)
