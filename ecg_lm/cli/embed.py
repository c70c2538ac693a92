"""The commands that turn recordings into vectors, and that find recordings by words or by another recording."""

import os
from argparse import Namespace
from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING

from ..errors import EcgError
from ..storage import shipped_folders
from .options import (
    Commands,
    Teller,
    add_command,
    add_json,
    add_model,
    add_overwrite,
    add_reading,
    add_recordings,
    add_table_output,
    corpus_of,
    files_in,
    is_one_file,
    open_corpus,
    positive,
    print_json,
    printable,
    run_to_table,
    say_used,
)

if TYPE_CHECKING:
    import numpy as np

    from ..analysis.embedding import Embedded
    from ..io.recording import Recording, Source
    from ..jobs.corpus import Corpus, Name
    from ..jobs.embeddings import Embeddings
    from ..jobs.runner import Prepared
    from ..jobs.tables import Row

EMBEDDER, TEXT_MODEL = "base-v2", "text"

Scorer = Callable[["np.ndarray"], "np.ndarray"]  # from `(recordings, size)` to `(recordings,)`


class _Embedding:
    """The job that gives each recording a row: its vector, and what made it."""

    def __init__(self, model: str) -> None:
        from ..analysis.embedding import Embedder
        from ..jobs.embeddings import Origin

        self.embedder, self.origin = Embedder(model), str(Origin.of(model))

    def prepare(self, source: "Source", name: "Name") -> "Prepared":
        from ..jobs.runner import Prepared
        from ..pipelines.inputs import leads_read

        source = self.embedder.read(source)
        return Prepared(source, leads_read=leads_read(source, self.embedder.tokenizer))

    def run(self, batch: "list[Prepared]") -> "list[Embedded]":
        return self.embedder.run_batch([prepared.source for prepared in batch])

    def finish(self, output: "Embedded") -> "Sequence[Row]":
        from ..jobs.embeddings import EMBEDDING, MODEL

        return [{MODEL: self.origin, EMBEDDING: self.embedder.checked(output)}]


def _one_vector(corpus: "Corpus", model: str) -> "tuple[np.ndarray, list[str]]":
    """With the leads that the model read."""
    job = _Embedding(model)
    prepared = job.prepare(corpus[0], corpus.names[0])
    return job.embedder.checked(job.run([prepared])[0]), prepared.leads


def embed(args: Namespace) -> int:
    """Turn recordings into vectors, for search, clustering or a linear probe.

    One file's vector is printed as a JSON list. Many give a table with a row for each, in which a file that cannot be
    used has its error. Run the command again to finish an interrupted job.
    """
    from ..jobs.embeddings import EMBEDDINGS

    corpus = open_corpus(args, EMBEDDINGS)
    if not is_one_file(args, corpus):
        return run_to_table(args, corpus, partial(_Embedding, args.model), [args.model], name=args.model)
    vector, leads = _one_vector(corpus, args.model)
    print_json(vector)
    say_used(args.model, leads)
    return 0


def _words_and_paths(args: Namespace) -> tuple[str, list[Path]]:
    words, paths = ("", args.inputs) if args.like else (args.inputs[0], args.inputs[1:])
    if not paths or os.path.isfile(words):
        raise EcgError(
            'Give words and then recordings, as in `search "atrial flutter" recordings`, or use --like FILE.'
        )
    if args.report:
        from ..report.writing import MATCHES

        if args.report.suffix.lower() not in (".html", ".htm"):
            raise EcgError(f"The report is a web page. Give a name that ends in .html, not {args.report}.")
        MATCHES.check(args.report, [*files_in(map(Path, paths)), args.like], args.overwrite)
    return words, list(map(Path, paths))


def _saved(paths: list[Path]) -> "Embeddings | None":
    from ..jobs.embeddings import load_embeddings
    from ..jobs.tables import is_result_table

    tables = list(filter(is_result_table, paths))
    if tables and len(paths) > 1:
        raise EcgError(f"{tables[0]} is a table of embeddings, which cannot be mixed with more. Give it alone.")
    return load_embeddings(tables[0]) if tables else None


def _embedded(corpus: "Corpus", model: str, tell: Teller) -> "Embeddings":
    """The vectors of the recordings that can be used."""
    import numpy as np

    from ..jobs.embeddings import EMBEDDING, Embeddings, Origin
    from ..jobs.runner import each_outcome

    names, vectors = [], []
    for outcome in each_outcome(corpus, partial(_Embedding, model)):
        tell(outcome)
        if outcome.rows:
            names.append(outcome.name)
            vectors.append(outcome.rows[0][EMBEDDING])
    if not names:
        raise EcgError("No recording could be used. Mend what the errors above name.")
    return Embeddings(names, np.array(vectors), Origin.of(model))


def _by_words(prompt: str, name: str, text_folder: str | None) -> Scorer:
    """How likely a recording is to have what the words say."""
    from transformers import AutoModel

    from ..models.loading import load_pair
    from ..models.modeling_text import EcgTextModel
    from ..models.prompts import Prompts, check_length

    check_length(prompt)
    model = load_pair(name, AutoModel)[0]
    if not isinstance(model, EcgTextModel):
        raise EcgError(f"{name} knows no words. Use `text`, or one fine-tuned with --task text.")
    model.text_folder = text_folder
    prompts = Prompts(model, [prompt])
    return lambda vectors: prompts(vectors)[:, 0]


def _by_example(example: "Corpus", model: str, tell: Teller) -> Scorer:
    """The cosine with one recording's vector."""
    import numpy as np

    if len(example) > 1:
        raise EcgError(f"--like takes one recording, not {len(example):,}. Give a file that holds one.")
    wanted, leads = _one_vector(example, model)
    tell.leads.update(dict.fromkeys(leads))
    return lambda vectors: vectors @ wanted / (np.linalg.norm(vectors, axis=1) * np.linalg.norm(wanted))


def _signal(name: "Name", args: Namespace) -> "Recording | str":
    from ..io.recording import Recording

    try:
        corpus = corpus_of(args, [Path(name.file)])
        source = corpus[corpus.names.index(name)]
    except ValueError as error:
        return f"It cannot be drawn: {error}"
    return source if isinstance(source, Recording) else "It holds beat times alone, so there is nothing to draw."


def search(args: Namespace) -> int:
    """List the recordings that best match some words, or that are most like one recording.

    In place of the recordings it takes a table that `embed` wrote, so that an archive is embedded once. For words,
    that is `embed --model text`.
    """
    import numpy as np

    words, paths = _words_and_paths(args)
    saved, tell = _saved(paths), Teller()
    tables_own = args.like and saved and saved.origin.name in shipped_folders() and saved.origin.name
    model = args.model or tables_own or TEXT_MODEL
    if saved:
        saved.check_model(model)
    if args.like:
        score = _by_example(corpus_of(args, [args.like]), model, tell)
    else:
        score = _by_words(words, model, args.text_model)
    archive = saved or _embedded(corpus_of(args, paths), model, tell)
    scores = score(archive.vectors)
    best = [(archive.names[row], float(scores[row])) for row in np.argsort(-scores, kind="stable")[: args.top]]
    if args.report:
        from ..report.pages import Match, write_matches

        matches = [Match(str(name), value, _signal(name, args)) for name, value in best]
        write_matches(args.report, words or f"Like {args.like}", matches, overwrite=args.overwrite)
    if args.json:
        print_json([name._asdict() | {"score": value} for name, value in best])
    else:
        print("\n".join(f"{value:.3f}  {printable(name)}" for name, value in best))
    say_used(model, tell.leads)
    return int(tell.failed > 0)


def add_commands(commands: Commands) -> None:
    parser = add_command(commands, embed)
    add_recordings(parser)
    add_model(parser, EMBEDDER)
    add_table_output(parser, "a .parquet, a .csv, or a .npy whose rows are named in STEM.files.csv")

    parser = add_command(commands, search)
    what = "the words, unless --like is given; then files, folders and stacked arrays, or one table of embeddings"
    parser.add_argument("inputs", nargs="+", metavar="WORDS_AND_RECORDINGS", help=what)
    parser.add_argument("--like", type=Path, metavar="FILE", help="find the recordings most like this one")
    parser.add_argument("--top", type=positive, default=10, metavar="N", help="how many to list (default: 10)")
    parser.add_argument("--report", type=Path, metavar="HTML", help="draw them on one page")
    add_overwrite(parser)
    about = f"a name, folder or Hub id (default: {TEXT_MODEL}, or with --like the shipped model that made the table)"
    parser.add_argument("--model", help=about)
    parser.add_argument("--text-model", metavar="DIR", help="a copy of the text model, in place of the Hub's")
    add_reading(parser)
    add_json(parser)
