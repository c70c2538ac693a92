"""The command that finds recordings by words, or by another recording."""

import os
from argparse import Namespace
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING

from ..errors import EcgError
from .embed import embedding_job
from .options import Commands, add_command, add_json, add_reading, positive, print_json, printable

if TYPE_CHECKING:
    import numpy as np

    from ..io.corpus import Name
    from ..io.recording import Recording
    from ..language.embedding_table import Embeddings

DEFAULT_MODEL = "text"


def _saved(paths: list[Path]) -> "Embeddings | None":
    from ..language.embedding_table import is_embedding_table, load_embeddings

    tables = [path for path in paths if is_embedding_table(path)]
    if tables and len(paths) > 1:
        raise EcgError(f"{tables[0]} is a table of embeddings, which cannot be mixed with more. Give it alone.")
    return load_embeddings(tables[0]) if tables else None


def _embedded(paths: list[Path], args: Namespace) -> tuple["Embeddings", int]:
    """The recordings' vectors, and how many could not be used."""
    import numpy as np

    from ..io.corpus import Corpus
    from ..language.embedding_table import EMBEDDING, Embeddings, Origin
    from .runner import each_outcome

    corpus, origin = Corpus(paths, args.sampling_rate, args.lead), Origin.of(args.model)
    outcomes = [o for o in each_outcome(corpus, partial(embedding_job, args.model, str(origin))) if o.rows]
    if not outcomes:
        raise EcgError("No recording could be used. Mend what the errors above name.")
    vectors = np.stack([np.asarray(outcome.rows[0][EMBEDDING]) for outcome in outcomes])
    return Embeddings([outcome.name for outcome in outcomes], vectors, origin), len(corpus) - len(outcomes)


def _by_words(prompt: str, args: Namespace) -> tuple[Callable[["np.ndarray"], "np.ndarray"], list[str]]:
    """What scores vectors, and any warnings about the prompt."""
    from transformers import AutoModel

    from ..models.loading import load_pair
    from ..models.text.modeling_text import EcgTextModel
    from ..models.text.prompts import Prompts

    model = load_pair(args.model, AutoModel)[0]
    if not isinstance(model, EcgTextModel):
        raise EcgError(f"{args.model} knows no words. Use `text`, or one fine-tuned with --task text.")
    model.text_folder = args.text_model
    prompts = Prompts(model, [prompt])
    prompts.warn()
    return lambda vectors: prompts(vectors)[:, 0], prompts.doubts


def _by_example(args: Namespace) -> Callable[["np.ndarray"], "np.ndarray"]:
    """The cosine with the vector of `--like`."""
    import numpy as np

    from ..io.read import as_source
    from ..language.embedding import Embedder

    (wanted,) = Embedder(args.model)([as_source(args.like, args.sampling_rate, lead=args.lead)])
    return lambda vectors: vectors @ wanted / (np.linalg.norm(vectors, axis=1) * np.linalg.norm(wanted))


def _signal(name: "Name", args: Namespace) -> "Recording | str":
    from ..io.corpus import Corpus
    from ..io.recording import Recording

    try:
        corpus = Corpus([name.file], args.sampling_rate, args.lead)
        source = corpus[corpus.names.index(name)]
    except ValueError as error:
        return f"It cannot be drawn: {error}"
    return source if isinstance(source, Recording) else "It holds beat times alone, so there is nothing to draw."


def _words_and_paths(args: Namespace) -> tuple[str, list[Path]]:
    words, paths = ("", args.inputs) if args.like else (args.inputs[0], args.inputs[1:])
    if not paths or os.path.isfile(words):
        raise EcgError(
            'Give words and then recordings, as in `search "atrial flutter" recordings`, or use --like FILE.'
        )
    if args.report and args.report.suffix.lower() not in (".html", ".htm"):
        raise EcgError(f"The report is a web page. Give a name that ends in .html, not {args.report}.")
    return words, list(map(Path, paths))


def search(args: Namespace) -> int:
    """List the recordings that best match some words, or that are most like one recording.

    In place of the recordings it takes a table that `embed --model text` wrote, so that an archive is embedded once.
    """
    import numpy as np

    words, paths = _words_and_paths(args)
    if saved := _saved(paths):
        saved.check_model(args.model)
    score, doubts = (_by_example(args), []) if args.like else _by_words(words, args)
    archive, failed = (saved, 0) if saved else _embedded(paths, args)
    scores = score(archive.vectors)
    best = [(archive.names[row], float(scores[row])) for row in np.argsort(-scores, kind="stable")[: args.top]]
    if args.report:
        from ..report.matches import Match, write_matches

        matches = [Match(str(name), value, _signal(name, args)) for name, value in best]
        write_matches(args.report, words or f"Like {args.like}", matches, doubts)
    if args.json:
        print_json([name._asdict() | {"score": value} for name, value in best])
    else:
        print("\n".join(f"{value:.3f}  {printable(name)}" for name, value in best))
    return int(failed > 0)


def add_commands(commands: Commands) -> None:
    parser = add_command(commands, search)
    what = "the words, unless --like is given; then files, folders and stacked arrays, or one table of embeddings"
    parser.add_argument("inputs", nargs="+", metavar="WORDS_AND_RECORDINGS", help=what)
    parser.add_argument("--like", type=Path, metavar="FILE", help="find the recordings most like this one")
    parser.add_argument("--top", type=positive, default=10, metavar="N", help="how many to list (default: 10)")
    parser.add_argument("--report", type=Path, metavar="HTML", help="draw them on one page")
    parser.add_argument("--model", default=DEFAULT_MODEL, help=f"a name, folder or Hub id (default: {DEFAULT_MODEL})")
    parser.add_argument("--text-model", metavar="DIR", help="a copy of the text model, in place of the Hub's")
    add_reading(parser)
    add_json(parser)
